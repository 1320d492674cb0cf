"""Coverage where windows suit the sites badly, and how often the fit says so."""

import warnings

import numpy as np
import pandas as pd
from designs import (
    COORDS,
    FORMULA,
    Design,
    interval_records,
    parser,
    replicate,
    summarise,
)

import statsmodels_spatialbinary as sb


def roads():
    """Return 900 points along three winding roads."""
    along = np.sort(np.random.default_rng(3).uniform(0, 150, (3, 300)))
    return np.vstack(
        [
            np.column_stack([along[0], 12 * np.sin(along[0] / 20)]),
            np.column_stack([along[1] / 2, 20 + along[1]]),
            np.column_stack([along[2], 150 - along[2] + 8 * np.cos(along[2] / 15)]),
        ]
    )


def clumps(count, size, spread):
    rng = np.random.default_rng(4)
    centres = np.repeat(rng.uniform(0, 100, (count, 2)), size, axis=0)
    return centres + rng.normal(scale=spread, size=centres.shape)


CORR = sb.Exponential(sill=0.6, range=3)
LAYOUTS = {
    "3 roads": Design(roads(), CORR),
    "4 clumps of 200": Design(clumps(4, 200, 4.0), CORR),
    "8 villages of 60": Design(clumps(8, 60, 0.0), CORR),
    "20 villages of 30": Design(clumps(20, 30, 0.0), CORR),
    "20 tight clumps of 30": Design(clumps(20, 30, 0.1), CORR),
}


def one(seed, name, models):
    design, records = LAYOUTS[name], []
    data = design.draw(seed)
    truth = dict(zip(["Intercept", "noise", "smooth"], design.beta))
    for model in models:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = getattr(sb, model)(FORMULA, data, COORDS).fit(n_jobs=1)
        warned = any(w.category is sb.InferenceWarning for w in caught)
        records += interval_records(fit, truth, model=model, warned=warned)
    return records


if __name__ == "__main__":
    arguments = parser(__doc__, 500)
    arguments.add_argument("--layouts", nargs="+", default=list(LAYOUTS))
    arguments.add_argument("--models", nargs="+", default=["ibee"])
    options = arguments.parse_args()
    for name in options.layouts:
        records = replicate(one, options, name, options.models)
        columns = [
            records.pivot_table("covers", "model", "parameter", sort=False),
            summarise(records, ["model"])["width"].unstack().add_suffix(" width"),
            records.groupby("model")[["warned", "converged"]].mean(),
        ]
        print(
            f"\n{name}\n{pd.concat(columns, axis=1).round(3).to_string()}", flush=True
        )
