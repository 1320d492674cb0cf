"""
CPU time and memory of maps, on simulated data and one core.

Times are also given in units of B, statsmodels' probit GLM on as many rows as are
predicted. Name a case: krige, aggregate or observed. Each needs its own process, as
the peak memory is the process's. The path of bighorn.csv times maps of that instead.
"""

import resource
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

import statsmodels_spatialbinary as sb

XY = ["x", "y"]
PROBIT = sm.families.Binomial(sm.families.links.Probit())
CORR = sb.Nested(sb.Exponential(sill=0.4, range=10), sb.Exponential(sill=0.3, range=60))


def landscape(side):
    """Return a square of simulated cells."""
    cells = pd.DataFrame(np.indices((side, side)).reshape(2, -1).T * 1.0, columns=XY)
    cells["a"] = np.random.default_rng(0).normal(size=len(cells))
    mean = special.ndtr(0.5 * cells["a"].to_numpy() - 0.3)
    return cells.assign(event=sb.simulate(mean, cells[XY], CORR, rng=1)[:, 0])


def seconds(call):
    start = time.process_time()
    call()
    return time.process_time() - start


def report(name, call, unit):
    spent, peak = seconds(call), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{name}: {spent:.1f} s, {spent / unit:.1f} B, {peak / 2**20:.2f} GB so far")


def bighorn(path):
    """Time first maps of real cells, each from a fresh fit."""
    cells, formula = pd.read_csv(path), "forest ~ elev + I(elev**2) + slope + northness"
    glm = sm.GLM.from_formula(formula, cells, family=PROBIT)
    unit = min(seconds(sm.GLM(glm.endog, glm.exog, PROBIT).fit) for _ in range(5))
    print(f"B = {unit:.2f} s")
    few = cells.sample(2000, random_state=0)
    for name, seen, use in [
        ("100 rows from all", cells, lambda fit: fit.krige(cells[:100], n_jobs=1)),
        (
            "leave one out",
            cells,
            lambda fit: fit.cross_validate(method="loo", n_jobs=1),
        ),
        ("all from 2,000", few, lambda fit: fit.aggregate(cells, n_jobs=1)),
    ]:
        report(name, partial(use, sb.ibee(formula, seen, XY).fit(n_jobs=1)), unit)


def main(case):
    if case.endswith(".csv"):
        return bighorn(case)
    cells = landscape(600 if case == "krige" else 1000)
    exog = sm.add_constant(cells[["a"]])
    unit = seconds(lambda: sm.GLM(cells["event"], exog, PROBIT).fit())
    print(f"B = {unit:.2f} s")
    seen = cells if case == "observed" else cells.sample(5000, random_state=0)

    def fresh():
        return sb.iee("event ~ a", seen, XY).fit(n_jobs=1)

    fit = fresh()
    if case == "krige":
        report("krige", lambda: fit.krige(cells, n_jobs=1), unit)
        fit, options = fresh(), {"interval": 0.9, "exceed": 0.2, "n_jobs": 1}
        report("with intervals", lambda: fit.krige(cells, **options), unit)
    elif case == "aggregate":
        zones = cells["x"] // 100 * 10 + cells["y"] // 100
        report("100 zones", lambda: fit.aggregate(cells, zones, n_jobs=1), unit)
    else:
        for name in ("first 1,000 cells", "another 1,000"):
            report(name, lambda: fit.krige(cells.sample(1000), n_jobs=1), unit)
    print(fit.latent_corr)


if __name__ == "__main__":
    main(sys.argv[1])
