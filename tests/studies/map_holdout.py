"""
Held-out log loss of `krige` on real data, in random folds and in blocks.

Arguments: the folder of the data, a file for the losses, and any names of data
sets. Given ``--against`` and the file of another run, it prints paired differences.
Their standard errors treat what is dealt out, locations or blocks, as independent.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import statsmodels_spatialbinary as sb

XY, FOLDS = ["x", "y"], 5
# The response, the terms, the coordinates, and options.
SETS = {
    "pcod": (
        "present",
        "np.log(depth) + I(np.log(depth) ** 2)",
        ["X", "Y"],
        {"time": "year"},
    ),
    "hemlock": ("TSCA", "MIN + MAX + SUP + WIP + AET + DEF", ["lat", "long"], {}),
    "forested_wa": (
        "forested",
        "elevation + np.log(precip_annual) + temp_annual_mean",
        ["lon", "lat"],
        {"lonlat": True},
    ),
    "swiss_trees": ("swi06", "ddeg + slope + precyy + tavecc", XY, {}),
    "bighorn_6000": ("forest", "elev + I(elev**2) + slope + northness", XY, {}),
    "gambia": ("pos", "age + netuse + treated + green + phc", XY, {}),
    "liberia": ("npos", "log_elevation", ["long", "lat"], {"lonlat": True}),
    "loaloa": (
        "NO_INF",
        "ELEVATION + MAX9901",
        ["LONGITUDE", "LATITUDE"],
        {"lonlat": True},
    ),
}
TRIALS = {"liberia": "ntest", "loaloa": "NO_EXAM"}


def units(data, coords, method):
    """Number the locations, or the squares of a grid that is five long."""
    keys = data[coords] - data[coords].min()
    if method == "blocks":
        keys = keys // (keys.max().max() / 4.999)
    return keys.groupby(coords).ngroup().to_numpy()


def log_loss(y, trials, p):
    p = np.clip(p, 1e-15, 1 - 1e-15)
    return -special.xlogy(y, p) - special.xlog1py(trials - y, -p)


def losses(data, name, method, terms=None):
    """Return each unit's loss, scaled so that their mean is the log loss."""
    left, right, coords, options = SETS[name]
    right = terms or right
    y, trials = data[left], data.get(TRIALS.get(name), np.ones(len(data)))
    if name in TRIALS:
        left = f"{left} + I({TRIALS[name]} - {left})"
    unit, p = units(data, coords, method), np.empty(len(data))
    fold = (np.random.default_rng(0).permutation(unit.max() + 1) % FOLDS)[unit]
    for k in range(FOLDS):
        model = sb.ibee(f"{left} ~ {right}", data[fold != k], coords, **options)
        p[fold == k] = model.fit("none", n_jobs=1).krige(data[fold == k], n_jobs=1)[
            "mean"
        ]
    loss = log_loss(y, trials, p)
    return np.bincount(unit, loss) * (unit.max() + 1) / trials.sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("output")
    parser.add_argument("names", nargs="*", default=list(SETS))
    parser.add_argument("--against")
    asked, found = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for name in asked.names:
        data = pd.read_csv(asked.folder / f"{name}.csv")
        for method in ("random", "blocks"):
            key = f"{name} {method}"
            found[key] = loss = losses(data, name, method)
            line = f"{key:20} {loss.mean():.4f}"
            if asked.against:
                gap = loss - np.load(asked.against)[key]
                line += f" {gap.mean():+.4f} ({gap.std() / np.sqrt(len(gap)):.4f})"
            print(line, flush=True)
    np.savez(asked.output, **found)


if __name__ == "__main__":
    main()
