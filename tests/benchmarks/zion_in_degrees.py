"""
Time and peak memory of a streamed fit to Zion in degrees, and of a map with intervals.

    python tests/benchmarks/zion_in_degrees.py FOLDER_OF_THE_DATA
"""

import resource
import sys
import tempfile
import threading
import time
from pathlib import Path

import rioxarray
import xarray as xr
from rasterio.enums import Resampling

import statsmodels_spatialbinary as sb


def in_degrees(folder, output):
    """Write the land cover and the elevation on one grid, and open them lazily."""
    cover = rioxarray.open_rasterio(folder / "zion_nlcd.tif").rio.reproject(4326)
    elev = rioxarray.open_rasterio(folder / "zion_srtm.tif", masked=True)
    elev = elev.rio.reproject_match(cover, resampling=Resampling.bilinear)
    layers = {}
    for name, layer in {"cover": cover, "elev": elev}.items():
        layer.rio.to_raster(output / f"{name}.tif", tiled=True)
        layers[name] = rioxarray.open_rasterio(output / f"{name}.tif", chunks=1024)
    return xr.Dataset(layers)


def report(stage, start):
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 1e9 if sys.platform == "darwin" else 1e9 / 1024
    print(f"{stage}: {time.perf_counter() - start:.0f} s, {peak:.2f} GB", flush=True)


def main(folder):
    sb.limits.streamed_cells = 0
    with tempfile.TemporaryDirectory() as name:
        output, start = Path(name), time.perf_counter()
        park = in_degrees(Path(folder), output)
        res = sb.ibee("I(cover == 4) ~ I(elev / 1000)", park).fit()
        print(res.summary())
        report("fitted", start)
        local = res.krige(interval=0.9).to_dataarray("band")
        local.rio.to_raster(output / "map.tif", tiled=True, lock=threading.Lock())
        report("written", start)
        with rioxarray.open_rasterio(output / "map.tif", masked=True) as written:
            print(written.rio.crs, written.mean(["x", "y"]).to_numpy().round(4))


if __name__ == "__main__":
    main(*sys.argv[1:])
