"""Penalised curves on real data: held-out log loss, placebos and speed."""

import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import placebo
from designs import parser
from joblib import Parallel, delayed
from map_holdout import SETS, TRIALS, log_loss, losses

import statsmodels_spatialbinary as sb

CURVED = {
    "pcod": ["np.log(depth)"],
    "hemlock": ["MIN", "MAX", "SUP", "WIP", "AET", "DEF"],
    "forested_wa": [
        *("elevation", "eastness", "northness", "roughness", "dew_temp"),
        *("precip_annual", "temp_annual_mean", "temp_annual_min", "temp_annual_max"),
        *("temp_january_min", "vapor_min", "vapor_max"),
    ],
    "swiss_trees": ["ddeg", "slope", "precyy", "tavecc"],
}
VILLAGES = ["gambia", "liberia", "loaloa"]
PLACEBO = ["gambia", "hemlock", "forested_wa", "bighorn_6000"]


def terms(names, form):
    return " + ".join(map(form.format, names))


def every_seventh(data, name, form):
    """Return the log loss of the map and of the mean at rows 3, 10, 17 and so on."""
    response, _, coords, options = SETS[name]
    held = np.arange(len(data)) % 7 == 3
    formula = f"{response} ~ {terms(CURVED[name], form)}"
    fit = sb.ibee(formula, data[~held], coords, **options).fit("none")
    chances = fit.krige(data[held])["mean"], fit.predict(data[held])
    return [log_loss(data.loc[held, response], 1, p).mean().round(4) for p in chances]


def in_blocks(data, name, right):
    """Return the log loss of `cross_validate` in blocks, for each of four seeds."""
    left, _, coords, options = SETS[name]
    if name in TRIALS:
        left = f"{left} + I({TRIALS[name]} - {left})"
    fit = sb.ibee(f"{left} ~ {right}", data, coords, **options).fit("none")
    splits = (fit.cross_validate(method="blocks", rng=seed) for seed in range(4))
    return [split.loc["kriging", "log_loss"] for split in splits]


def placebo_tests(data, name, draws):
    response, coords = placebo.SETS[name]
    options, rows = {"lonlat": name in placebo.DEGREES}, []
    warnings.simplefilter("ignore")
    for field in draws.T:
        some = data.assign(placebo=field)
        fit = sb.ibee(f"{response} ~ s(placebo)", some, coords, **options).fit(n_jobs=1)
        rows.append(fit.smooth_terms())
    return pd.concat(rows)


def seconds(task):
    times = []
    for _ in range(3):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return min(times)


def main():
    arguments = parser(__doc__, 100)
    default = Path(__file__).resolve().parents[3] / "shared" / "data"
    arguments.add_argument("--data", type=Path, default=default)
    parts = ["holdout", "blocks", "placebo", "speed"]
    arguments.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = arguments.parse_args()
    warnings.simplefilter("ignore")
    for name in CURVED if "holdout" in options.parts else ():
        data = placebo.read(options.data, name)
        for form in ("{}", "s({})"):
            print(name, form.format("x"), *every_seventh(data, name, form), flush=True)
    for name in VILLAGES if "blocks" in options.parts else ():
        data, names = placebo.read(options.data, name), SETS[name][1].split(" + ")
        for form in ("{}", "s({})"):
            right = terms(names, form)
            found = in_blocks(data, name, right), losses(data, name, "blocks", right)
            print(name, form.format("x"), *(f"{np.mean(v):.3f}" for v in found))
    for name in PLACEBO if "placebo" in options.parts else ():
        data = placebo.read(options.data, name)
        draws = np.array_split(placebo.fields(data, name, options.datasets), 4, axis=1)
        calls = (delayed(placebo_tests)(data, name, x) for x in draws)
        table = pd.concat(Parallel(options.jobs)(calls))
        rates = (100 * (table.drop(columns="edf") < 0.05).mean()).round(1).to_dict()
        print(name, rates, f"edf {table['edf'].mean():.1f}", flush=True)
    if "speed" in options.parts:
        data, coords = placebo.read(options.data, "hemlock"), SETS["hemlock"][2]
        for form in ("{}", "s({})"):
            formula = f"TSCA ~ {terms(CURVED['hemlock'], form)}"

            def fit(formula=formula):
                return sb.ibee(formula, data, coords).fit()

            check = seconds(lambda: fit().check())
            print(form.format("x"), f"{seconds(fit):.2f} s; with check {check:.1f} s")


if __name__ == "__main__":
    main()
