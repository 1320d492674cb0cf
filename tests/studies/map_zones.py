"""
Shares of forest in 16 zones of real maps, estimated from about 600 of their cells.

The zones are four strips of equal count, each cut in four. Arguments: the folder of
the data, the number of samples, and how many times as likely a forest cell is to be
sampled as another; by default 1.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import statsmodels_spatialbinary as sb

SAMPLED = 600
MAPS = {
    "bighorn.csv": "forest ~ elev + I(elev**2) + slope + northness",
    "plum_island.csv.gz": "forest ~ elev + slope",
}


def quarter(values):
    return pd.qcut(values.rank(method="first"), 4, labels=False)


def sample(cells, ratio, seed):
    chance = np.where(cells["forest"], ratio, 1.0)
    chance *= SAMPLED / chance.sum()
    chosen = np.random.default_rng(seed).random(len(cells)) < chance
    return cells.assign(w=1 / chance)[chosen]


def main(folder, count, ratio=1):
    warnings.simplefilter("ignore")
    for name, formula in MAPS.items():
        cells = pd.read_csv(Path(folder) / name)
        if "forest" not in cells:
            cells["forest"] = (cells["lu1999"] == 1).astype(int)
        strip = quarter(cells["x"])
        cells["zone"] = 4 * strip + cells.groupby(strip)["y"].transform(quarter)
        truth, tables = cells.groupby("zone")["forest"].mean(), []
        for seed in range(int(count)):
            seen = sample(cells, float(ratio), seed)
            fit = sb.ibee(formula, seen, ["x", "y"], weights="w").fit(n_jobs=1)
            table = fit.aggregate(cells, "zone", kind="response", n_jobs=1)
            share = (seen["forest"] * seen["w"]).groupby(seen["zone"]).sum()
            share /= seen.groupby("zone")["w"].sum()
            tables.append(table.assign(truth=truth, share=share))
        rows = pd.concat(tables)
        covered = rows["truth"].between(rows["lower"], rows["upper"])
        errors = rows[["estimate", "share"]].sub(rows["truth"], axis=0)
        ours, direct = np.sqrt((errors**2).mean())
        overall = errors["estimate"].to_numpy().reshape(len(tables), -1).mean(axis=1)
        print(
            f"{name}: {covered.sum()} of {len(rows)} covered; root mean square error "
            f"{ours:.4f}, of sample shares {direct:.4f}; se {rows['se'].mean():.4f}; "
            f"error of the overall share: mean {overall.mean():+.4f}, mean absolute "
            f"{np.abs(overall).mean():.4f}",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
