"""
Write saved fits to simulated rasters: one with a packed layer, and one made by tiles.

Run it with the release whose format is wanted, and never overwrite an older file.
"""

import pickle
from pathlib import Path

import numpy as np
import xarray as xr

import statsmodels_spatialbinary as sb


def raster():
    down, across = np.indices((18, 20))
    a = np.sin(down / 3) + np.cos(across * down / 7)
    event = 1 * (a + 2 * np.sin(0.7 * down**2 + 1.3 * across**2) > 0)
    packed = np.round(100 * a).astype("int16"), {"scale_factor": 0.01}
    layers = {"event": (("y", "x"), event), "a": (("y", "x"), *packed)}
    return xr.Dataset(layers, {"y": np.arange(18.0), "x": np.arange(20.0)})


def main():
    data, fits = raster(), {}
    fits["packed"] = sb.iee("event ~ a", data, ["x", "y"]).fit()
    if hasattr(sb.limits, "streamed_cells"):
        sb.limits.streamed_cells = 0
        fits["streamed"] = sb.pairwise_probit("event ~ a", data.chunk()).fit()
    records = {
        name: (fit, np.ravel(fit.predict(data)).tolist(), fit.bse.tolist())
        for name, fit in fits.items()
    }
    version = fits["packed"].format_version
    with (Path(__file__).parent / f"rasters/format_{version}.pickle").open(
        "xb"
    ) as file:
        pickle.dump(records, file, protocol=4)


if __name__ == "__main__":
    main()
