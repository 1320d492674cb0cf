"""Errors and tests in simulated surveys: many times, heavy weights, many levels."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from designs import COORDS, interval_records, lattice, parser, replicate, summarise
from scipy import optimize, special, stats

import statsmodels_spatialbinary as sb

SIDE = 64


def fields(rng, *ranges):
    """Return a field of unit variance on the lattice, for each range."""
    options = {"family": sm.families.Gaussian(), "rng": rng}
    corrs = (sb.Exponential(sill=1, range=one) for one in ranges)
    return [
        sb.simulate(0, lattice(SIDE, SIDE), corr, **options)[:, 0] for corr in corrs
    ]


def places(count, rng):
    """Return random sites, with the lattice's cell in which each lies."""
    points = rng.uniform(0, SIDE, (count, 2))
    return pd.DataFrame(points, columns=COORDS), points.astype(int) @ [SIDE, 1]


def yearly(seed, years):
    """Survey 2,400 rows at fixed sites, with a shock and an idle covariate by year."""
    rng = np.random.default_rng([seed, years])
    sites, cell = places(2400 // years, rng)
    data = sites.assign(field=fields(rng, 5)[0][cell])
    data = data.merge(pd.DataFrame({"year": range(years)}), how="cross")
    data["rain"], shock = rng.normal(size=(2, years))[:, data["year"]]
    parts = np.column_stack([data["field"], shock, rng.normal(size=len(data))])
    data["event"] = parts @ np.sqrt([0.2, 0.15, 0.65]) > 0.3
    fit = sb.iee("event ~ rain", data, COORDS, time="year").fit(n_jobs=1)
    return interval_records(fit, {"rain": 0}, years=years)


def weighted(seed, ratio):
    """Take about 400 cases, and as many controls with a weight of ``ratio``."""
    rng = np.random.default_rng([seed, ratio])
    data, cell = places(400 * (1 + ratio), rng)
    field, smooth = (one[cell] for one in fields(rng, 4, 10))
    noise, own = rng.normal(size=(2, len(data)))
    eta = special.ndtri(1 / (1 + ratio)) * np.sqrt(1.34) + 0.5 * noise + 0.3 * smooth
    event = eta + np.sqrt(0.3) * field + np.sqrt(0.7) * own > 0
    data = data.assign(noise=noise, smooth=smooth, event=event)
    data["w"] = np.where(event, 1, ratio)
    data = data[rng.random(len(data)) < 1 / data["w"]]
    fit = sb.iee("event ~ noise + smooth", data, COORDS, weights="w").fit(n_jobs=1)
    return interval_records(fit, {"noise": 0.5, "smooth": 0.3}, ratio=ratio)


def effect_for_power(levels, rows, power=0.9):
    """Return the SD of levels that a probit finds this often in independent data."""
    point = stats.chi2.isf(0.05, levels - 1)
    shift = optimize.brentq(
        lambda x: stats.ncx2.sf(point, levels - 1, x) - power, 1, 99
    )
    return np.sqrt(shift / rows / (2 / np.pi))


def factor(seed, levels, sill, real):
    """Test a factor whose levels are dealt at random to 2,000 sites."""
    rng = np.random.default_rng([seed, levels])
    data, cell = places(2000, rng)
    level, own = rng.integers(levels, size=2000), rng.normal(size=2000)
    effect = (
        real * effect_for_power(levels, 2000) * stats.zscore(rng.normal(size=levels))
    )
    z = np.sqrt(sill) * fields(rng, 4)[0][cell] + np.sqrt(1 - sill) * own
    data = data.assign(level=level, event=1 * (effect[level] + z > 0))
    fits = {
        "iee": sb.iee("event ~ C(level)", data, COORDS).fit(n_jobs=1),
        "probit": smf.probit("event ~ C(level)", data).fit(disp=0),
    }
    rows = np.eye(levels)[1:]
    return [{k: x.wald_test(rows, scalar=True).pvalue < 0.05 for k, x in fits.items()}]


def main():
    arguments = parser(__doc__, 200)
    arguments.add_argument("--parts", nargs="+", default=["time", "weights", "levels"])
    options = arguments.parse_args()
    for part, task, label, values in (
        ("time", yearly, "years", (12, 30, 60)),
        ("weights", weighted, "ratio", (5, 40, 400)),
    ):
        for value in values if part in options.parts else ():
            table = summarise(replicate(task, options, value), [label])
            print(table[["coverage", "width"]].round(3), flush=True)
    for levels in (5, 20, 40) if "levels" in options.parts else ():
        for sill, real in ((0, False), (0.5, False), (0, True)):
            rates = replicate(factor, options, levels, sill, real).mean().round(3)
            print(f"{levels} levels, {sill=}, {real=}: {rates.to_dict()}", flush=True)


if __name__ == "__main__":
    main()
