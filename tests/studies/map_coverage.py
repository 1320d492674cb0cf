"""
Do the intervals of maps cover? Simulated surveys of a 100 x 100 region.

The truth is drawn with dense NumPy alone. Each data set has 324 new places on a grid,
in nine zones. Arguments: the number of data sets, then any names of designs. The log
loss is the expectation for a new response, less that of the marginal mean.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

import statsmodels_spatialbinary as sb

XY, LEVEL, THRESHOLD = ["x", "y"], 0.9, 0.2


def exponential(sill, scale):
    return lambda d: sill * np.exp(-d / scale)


def matern(sill, scale):
    return lambda d: sill * (1 + 3**0.5 * d / scale) * np.exp(-(3**0.5) * d / scale)


def two_scales(d):
    return exponential(0.3, 3)(d) + exponential(0.3, 20)(d)


# The sites, the people examined at each, the covariance, and the model.
DESIGNS = {
    **{
        f"{count}_{sill}": (count, 1, exponential(sill, 10), sb.iee)
        for count in (100, 200, 600)
        for sill in (0, 0.15, 0.5)
    },
    "600_matern": (600, 1, matern(0.4, 10), sb.ibee),
    "600_two_scales": (600, 1, two_scales, sb.ibee),
    "2000_matern": (2000, 1, matern(0.4, 10), sb.iee),
    "2000_two_scales": (2000, 1, two_scales, sb.pairwise_probit),
    "villages": (120, 50, exponential(0.35, 15), sb.geocopula),
    "villages_matern": (120, 50, matern(0.35, 12), sb.iee),
}


def one(design, seed):
    count, people, covariance, model = DESIGNS[design]
    rng = np.random.default_rng([1, seed])
    cells = np.indices((18, 18)).reshape(2, -1).T
    points = np.vstack([rng.uniform(0, 100, (count, 2)), (cells + 0.5) * 100 / 18])
    matrix = covariance(cdist(points, points)) + 1e-9 * np.eye(len(points))
    data = pd.DataFrame(points, columns=XY)
    data["a"] = np.sin(data["x"] / 15) + 0.5 * rng.normal(size=len(data))
    field = np.linalg.cholesky(matrix) @ rng.normal(size=len(data))
    data["p"] = special.ndtr(
        (0.4 * data["a"] - 0.7 + field) / np.sqrt(1 - matrix[0, 0])
    )
    data["k"] = rng.binomial(people, data["p"])
    seen, new = data[:count], data[count:].assign(zone=cells // 6 @ [3, 1])
    left = "k" if people == 1 else f"k + I({people} - k)"
    fit = model(f"{left} ~ a", seen, XY).fit(n_jobs=1)
    places = fit.krige(new, interval=LEVEL, exceed=THRESHOLD, n_jobs=1)
    zones = fit.aggregate(new, "zone", interval=LEVEL, nsim=250, n_jobs=1)
    p, means = new["p"], (places["mean"], fit.predict(new))
    kriged, marginal = (-p * np.log(q) - (1 - p) * np.log1p(-q) for q in means)
    places = places.assign(p=p, excess=kriged - marginal)
    return places, zones.assign(p=new.groupby("zone")["p"].mean())


def coverage(tables):
    shares = [x["p"].between(x["lower"], x["upper"]).mean() for x in tables]
    error = np.std(shares, ddof=1) / np.sqrt(len(shares))
    return f"{100 * np.mean(shares):.1f} +- {100 * error:.1f}%"


def main(count, *designs):
    warnings.simplefilter("ignore")
    for design in designs or DESIGNS:
        places, zones = zip(*(one(design, seed) for seed in range(int(count))))
        rows = pd.concat(places)
        chance = rows[f"exceed_{THRESHOLD}"]
        errors = (rows["p"] > THRESHOLD) - chance
        by_tenth = errors.groupby(np.minimum(10 * chance, 9).astype(int)).mean()
        print(
            f"{design}: places {coverage(places)}, zones {coverage(zones)}, "
            f"exceedance off by at most {by_tenth.abs().max():.3f}, "
            f"log loss {rows['excess'].mean():+.4f}",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
