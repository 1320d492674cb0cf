"""Zones hold the right rows with the right weights, checked by sums over krige."""

import numpy as np
import pandas as pd
import pytest
from helpers import XY, make_data

import statsmodels_spatialbinary as sb

xr = pytest.importorskip("xarray")
pytest.importorskip("rioxarray")
geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")
pytestmark = pytest.mark.filterwarnings("ignore:Use `@` matmul")

PLOTS = make_data(np.random.default_rng(3).uniform(0, 12, (240, 2)), 3)
KNOWN = sb.Exponential(sill=0.5, range=3)
box = shapely.box


def raster(cells, values=0.0, start=0.0, stop=12.0):
    line = start + (np.arange(cells) + 0.5) * (stop - start) / cells
    return xr.DataArray(np.zeros((cells, cells)) + values, {"y": line[::-1], "x": line})


MAP = xr.Dataset({"a": raster(6, np.random.default_rng(0).normal(size=(6, 6)))})


@pytest.fixture(scope="module")
def fit():
    return sb.iee("event ~ a", PLOTS, XY, corr=KNOWN).fit()


@pytest.fixture(scope="module")
def chance(fit):
    return fit.to_xarray(fit.krige(MAP)["mean"], like=MAP)


@pytest.fixture(scope="module")
def surveys():
    data = PLOTS.assign(year=np.tile([2000, 2004, 2010], 80))
    return sb.iee("event ~ a + year", data, XY, time="year").fit()


def total(fit, *arguments, **options):
    return fit.aggregate(*arguments, how="sum", nsim=4, **options)["estimate"]


@pytest.mark.parametrize("cells", [3, 6, 9, 18, 24])
def test_people_on_any_grid_are_shared_by_area(fit, chance, cells):
    people = raster(cells, np.random.default_rng(1).poisson(9, (cells, cells)))
    fine = np.kron(people, np.ones((72 // cells,) * 2)) * (cells / 72) ** 2
    right = float((fine.reshape(6, 12, 6, 12).sum(axis=(1, 3)) * chance).sum())
    renamed = people.rename(x="easting", y="northing").T
    for weights in (people, people.sortby("y"), people.to_series(), renamed):
        assert total(fit, MAP, weights=weights).item() == pytest.approx(right)


def test_weights_that_cannot_be_trusted_are_reported(fit):
    people = raster(18, 1.0 + np.arange(18))
    with pytest.raises(ValueError, match="another CRS"):
        total(fit, MAP.rio.write_crs(32633), weights=people.rio.write_crs(32634))
    with pytest.raises(ValueError, match="does not overlap"):
        total(fit, MAP, weights=raster(18, 1.0, 20, 30))
    with pytest.raises(ValueError, match="one line of cells"):
        total(fit, MAP.isel(y=[2]), weights=people)
    with pytest.raises(ValueError, match="dimension 'year'"):
        total(fit, MAP, weights=people.expand_dims(year=[1, 2]))
    frame = MAP.to_dataframe()
    for weights in (raster(18, 1.0), raster(18, 1.0).to_series()):
        with pytest.warns(sb.DataWarning, match="finer grid than the rows"):
            total(fit, frame, weights=weights)
    coded = people.where(people > 1, 65535)
    with pytest.warns(sb.DataWarning, match="65535"):
        total(fit, MAP, weights=coded)
    declared = total(fit, MAP, weights=coded.rio.write_nodata(65535))
    assert declared.equals(total(fit, MAP, weights=people.where(people > 1, 0)))


def test_a_total_over_nobody_is_zero(fit):
    halves = [box(0, 0, 6, 12), box(6, 0, 12, 12)]
    people = raster(6, [0, 0, 0, 1, 2, 3])
    assert not fit.aggregate(MAP, halves, people, "sum", nsim=4).iloc[0].any()
    assert fit.aggregate(MAP, halves, people, nsim=4).iloc[0].isna().all()


def test_cells_on_borders_count_once_whatever_else_is_listed(fit, chance):
    quarters = [box(x, y, x + 4, y + 4) for x in (1, 5) for y in (1, 5)]
    alone = total(fit, MAP, quarters)
    right = float(chance.sel(x=slice(1, 9), y=slice(9, 1)).sum())
    assert alone.sum() == pytest.approx(right)
    more = total(fit, MAP, [box(1, 1, 9, 9), box(0, 0, 12, 12), *quarters[::-1]])
    np.testing.assert_allclose(more, [right, chance.sum(), *alone[::-1]])


def test_invalid_polygons_are_repaired(fit, chance):
    overlapping = shapely.MultiPolygon([box(0, 0, 8, 12), box(4, 0, 12, 12)])
    assert total(fit, MAP, overlapping).item() == pytest.approx(float(chance.sum()))


def test_small_zones_take_their_share_of_cells(fit, chance):
    zones = [box(1.5, 0.5, 2.75, 1.5), box(20, 20, 21, 21)]
    with pytest.warns(sb.DataWarning) as seen:
        found = total(fit, MAP, zones)
    right = chance.sel(y=1, x=[1, 3]).to_numpy() @ [0.5 / 4, 0.75 / 4]
    np.testing.assert_allclose(found, [right, np.nan])
    assert ["by area" in str(x.message) for x in seen] == [True, False]


def test_lists_cross_their_items_and_polygons_keep_times_apart(surveys):
    cells = MAP.to_dataframe().reset_index()
    cells = cells.merge(pd.DataFrame({"year": [2000, 2010]}), how="cross")
    cells["side"] = np.where(cells["x"] < 6, "west", "east")
    chance = surveys.krige(cells)["mean"]
    right = chance.groupby([cells["side"], cells["year"]]).sum()
    sides = pd.Index(["east", "west"], name="side")
    zones = geopandas.GeoSeries([box(6, 0, 12, 12), box(0, 0, 6, 12)], sides)
    for by in (["side", "year"], zones, [zones, "year"], [cells["side"], "year"]):
        pd.testing.assert_series_equal(
            total(surveys, cells, by), right, check_names=False
        )
    assert total(surveys, cells, ["year", zones]).index.names == ["year", "side"]
    with pytest.warns(sb.DataWarning, match="once for each 'year'"):
        labelled = total(surveys, cells, cells["side"].tolist())
    np.testing.assert_allclose(labelled, right.groupby("side").sum())


def test_the_model_s_own_rows_keep_their_times():
    data = PLOTS.assign(year=np.tile([2000, 2004], 120))
    fit = sb.iee("event ~ a", data, XY, time="year", corr=KNOWN).fit()
    right = fit.krige()["mean"].groupby(data["year"]).sum()
    for by in ("year", box(0, 0, 12, 12)):
        np.testing.assert_allclose(total(fit, by=by), right)


def test_a_given_time_is_the_formula_s_too(surveys):
    cells = MAP.to_dataframe().reset_index()
    right = surveys.krige(cells.assign(year=2010))
    pd.testing.assert_frame_equal(surveys.krige(cells, time=2010), right)
    with pytest.warns(sb.DataWarning, match="differs from the column 'year'"):
        found = surveys.krige(cells.assign(year=2000), time=2010)
    pd.testing.assert_frame_equal(found, right)
    own = surveys.krige(PLOTS.assign(year=2010))
    pd.testing.assert_frame_equal(surveys.krige(time=2010), own)
    with pytest.warns(sb.DataWarning, match="outside the surveys"):
        surveys.krige(cells, time=2030)


@pytest.fixture(scope="module")
def globe():
    """A fit and a map from 170 to 194 degrees east and from 20 to 68 north."""
    data = PLOTS.assign(x=170 + 2 * PLOTS["x"], y=20 + 4 * PLOTS["y"])
    corr = sb.Exponential(sill=0.5, range=900)
    fit = sb.iee("event ~ a", data, XY, lonlat=True, corr=corr).fit()
    cells = MAP.assign_coords(x=170 + 2 * MAP["x"], y=20 + 4 * MAP["y"])
    return fit, cells.rename(x="lon", y="lat").rio.write_crs(4326)


def test_cells_in_degrees_count_by_area(globe):
    fit, cells = globe
    frame = cells.to_dataframe().reset_index().rename(columns={"lon": "x", "lat": "y"})
    band = np.sin(np.radians(frame["y"] + 4)) - np.sin(np.radians(frame["y"] - 4))
    right = np.average(fit.krige(frame)["mean"], weights=band)
    for new in (cells, frame):
        assert fit.aggregate(new, nsim=4)["estimate"].item() == pytest.approx(right)
    villages = frame.iloc[[0, -1]]
    found = fit.aggregate(villages, nsim=4)["estimate"].item()
    assert found == pytest.approx(fit.krige(villages)["mean"].mean())
    with pytest.warns(sb.DataWarning, match="area changes"):
        total(fit, cells)


def test_a_small_zone_is_found_beyond_the_date_line(globe):
    fit, cells = globe
    with pytest.warns(sb.DataWarning, match="by area"):
        found = fit.aggregate(cells, box(-177, 21, -176.5, 22), nsim=4)["estimate"]
    assert found.item() == pytest.approx(fit.krige(cells)["mean"].loc[24, 184])


@pytest.mark.parametrize("crs", [3832, 3413])
def test_a_zone_keeps_its_shape_in_its_own_projection(globe, crs):
    fit, cells = globe
    frame = cells.to_dataframe().reset_index()
    places = geopandas.GeoSeries.from_xy(frame["lon"], frame["lat"], crs=4326)
    places = places.to_crs(crs)
    zone = places.iloc[[1, 10, 32]].union_all().convex_hull.buffer(1e3, 1)
    right = fit.krige(cells)["mean"].to_numpy()[places.within(zone)].sum()
    zones = geopandas.GeoSeries([zone], crs=crs)
    assert total(fit, cells, zones, 1).item() == pytest.approx(right)


def test_any_raster_that_was_kriged_can_be_drawn(globe):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit, cells = globe
    west = cells.isel(lon=[0, 1]).rio.set_spatial_dims("lon", "lat")
    for new in (cells, west.rio.reproject(3832)):
        chance = fit.krige(new)["mean"]
        drawn = fit.plot_map(chance, data=new).axes[0]
        shown = np.ma.filled([*drawn.images, *drawn.collections][0].get_array(), np.nan)
        assert np.nansum(shown) == pytest.approx(chance.sum())
    pyplot.close("all")
