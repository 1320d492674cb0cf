"""Accuracy and coverage of ``variogram_gee`` and ``cross_ratio``."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from designs import (
    COORDS,
    FORMULA,
    covariates,
    interval_records,
    lattice,
    parser,
    replicate,
    summarise,
)
from scipy.special import expit

import statsmodels_spatialbinary as sb

BETA = {"Intercept": -0.3, "noise": 0.8, "smooth": 0.6}
CORR = sb.Exponential(sill=0.8, range=2)


def linear(coords):
    data = covariates(coords)
    return data, sm.add_constant(data[["noise", "smooth"]]) @ list(BETA.values())


def variogram(seed):
    coords = np.random.default_rng(0).uniform(0, 30, (900, 2))
    data, mean = linear(coords)
    data["event"] = sb.simulate(
        mean, coords, CORR, family=sm.families.Gaussian(), rng=seed
    )
    model = sb.variogram_gee(FORMULA, data, COORDS)
    fit, binned = model.fit(n_jobs=1), model.fit_wls()
    errors = {
        name: abs(np.log(values["range"] / CORR.range))
        for name, values in (("equations", fit.dep_params), ("least squares", binned))
    }
    return interval_records(fit, BETA | {"sill": 0.8, "range": 2, "scale": 1}, **errors)


def logistic(coords, seed):
    data, eta = linear(coords)
    data["event"] = sb.simulate(expit(eta), coords, CORR, rng=seed)
    return data


def cross_ratio(seed, alpha):
    data = logistic(lattice(32, 32), seed)
    fits = {"default": {}, "within 3": {"max_dist": 3}}
    return [
        record
        for pairs, options in fits.items()
        for record in interval_records(
            sb.cross_ratio(FORMULA, data, COORDS, **options).fit(n_jobs=1),
            BETA | ({"alpha": alpha} if options else {}),
            pairs=pairs,
        )
    ]


def limiting_alpha():
    """
    Return what alpha estimates, from a million sites with pairs within 3.

    Cross-ratios define no joint law, so the data come from a Gaussian copula with
    logistic margins. Its coefficients are exact, and alpha / d is a best fit.
    """
    copies = [logistic(lattice(32, 32), 10**6 + k) for k in range(1000)]
    data = pd.concat([d.assign(row=d["row"] + 36 * k) for k, d in enumerate(copies)])
    return sb.cross_ratio(FORMULA, data, COORDS, max_dist=3).fit("none").params["alpha"]


if __name__ == "__main__":
    options = parser(__doc__, 500).parse_args()
    results = replicate(variogram, options)
    print("variogram_gee: 900 scattered sites\n", summarise(results, []).round(3))
    print("Median absolute error in log range")
    print(results[["equations", "least squares"]].median().round(3), flush=True)
    alpha = limiting_alpha()
    print(f"\ncross_ratio: 32 x 32, alpha tends to {alpha:.3f}")
    print(summarise(replicate(cross_ratio, options, alpha), ["pairs"]).round(3))
