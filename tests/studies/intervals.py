"""Coverage and width of 95% intervals with all defaults, beside an ordinary probit."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from designs import (
    COORDS,
    DESIGNS,
    FORMULA,
    interval_records,
    over_draws,
    parser,
    summarise,
)
from scipy import special

import statsmodels_spatialbinary as sb
from statsmodels_spatialbinary.inference import default

COEFFICIENTS = ["Intercept", "noise", "smooth"]


def make(model, data, design):
    if model == "variogram_gee":
        return sb.variogram_gee(FORMULA.replace("event", "level"), data, COORDS)
    if model == "cross_ratio":  # threshold the same field at logistic margins
        exog = sm.add_constant(data[["noise", "smooth"]].to_numpy())
        field = data["level"] - exog @ np.array(design.beta)
        threshold = special.ndtri(special.expit(exog @ (1.6 * np.array(design.beta))))
        return sb.cross_ratio(FORMULA, data.assign(event=field + threshold > 0), COORDS)
    return getattr(sb, model)(FORMULA, data, COORDS)


def one(data, name, models):
    design = DESIGNS[name]
    truth, corr, dependence = dict(zip(COEFFICIENTS, design.beta)), design.corr, {}
    if type(corr) is sb.Exponential and corr.ratio == 1 and corr.sill:
        dependence = {"sill": corr.sill, "range": corr.range}
    # Simulation serves only the errors of sill and range, and takes most of the time.
    default._MOST_SIMULATED = np.inf if dependence else 0
    naive = smf.probit(FORMULA, data).fit(disp=0)
    records = interval_records(naive, truth, model="probit")
    for model in models:
        factor = 1.6 if model == "cross_ratio" else 1
        known = {key: factor * value for key, value in truth.items()} | dependence
        records += interval_records(
            make(model, data, design).fit(n_jobs=1), known, model=model
        )
    return records


def main():
    arguments = parser(__doc__, 500)
    arguments.add_argument("--designs", nargs="+", default=list(DESIGNS))
    arguments.add_argument("--models", nargs="+", default=["ibee"])
    arguments.add_argument("--records", help="a prefix for CSV files of every interval")
    options = arguments.parse_args()
    for name in options.designs:
        records = over_draws(one, DESIGNS[name], options, name, options.models)
        if options.records:
            records.to_csv(f"{options.records}{name}.csv")
        table = summarise(records, ["model"])
        coverage, width = (table[key].unstack() for key in ("coverage", "width"))
        columns = [
            (100 * coverage).round(1),
            width[COEFFICIENTS].round(2).add_suffix(" width"),
            table["converged"].unstack()["noise"].rename("converged"),
        ]
        print(f"\n{name}\n{pd.concat(columns, axis=1).to_string()}", flush=True)


if __name__ == "__main__":
    main()
