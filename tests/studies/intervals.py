"""Coverage and width of 95% intervals, with all defaults and without calibration."""

import pandas as pd
import statsmodels.formula.api as smf
from designs import (
    COORDS,
    DESIGNS,
    FORMULA,
    interval_records,
    parser,
    replicate,
    summarise,
)

import statsmodels_spatialbinary as sb

COEFFICIENTS = ["Intercept", "noise", "smooth"]


def one(seed, name, models):
    design = DESIGNS[name]
    data, truth = design.draw(seed), dict(zip(COEFFICIENTS, design.beta))
    if isinstance(design.corr, sb.Exponential) and design.corr.sill:
        truth |= {"sill": design.corr.sill, "range": design.corr.range}
    naive = smf.probit(FORMULA, data).fit(disp=0)
    records = interval_records(naive, truth, model="probit", errors="naive")
    for model in models:
        fit = getattr(sb, model)(FORMULA, data, COORDS).fit(n_jobs=1)
        published = fit.get_robustcov_results(
            window=fit.window, calibrate=False, n_jobs=1
        )
        records += interval_records(fit, truth, model=model, errors="default")
        records += interval_records(published, truth, model=model, errors="published")
    return records


def main():
    arguments = parser(__doc__, 1000)
    arguments.add_argument("--designs", nargs="+", default=list(DESIGNS))
    options = arguments.parse_args()
    for name in options.designs:
        models = ["iee", "ibee", "pairwise_probit"] + ["nngee"] * (" x " in name)
        table = summarise(replicate(one, options, name, models), ["model", "errors"])
        coverage, width = (table[key].unstack() for key in ("coverage", "width"))
        extra = [column for column in ("sill", "range") if column in coverage]
        columns = [
            coverage[COEFFICIENTS],
            coverage[COEFFICIENTS].mean(axis=1).rename("mean"),
            width[COEFFICIENTS].max(axis=1).rename("widest"),
            coverage[extra],
            table["converged"].unstack()["noise"].rename("converged"),
        ]
        print(
            f"\n{name}\n{pd.concat(columns, axis=1).round(3).to_string()}", flush=True
        )


if __name__ == "__main__":
    main()
