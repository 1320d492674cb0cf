"""Rasters are read as their metadata say, and maps go back where they belong."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import XY, lattice_data

import statsmodels_spatialbinary as sb
from statsmodels_spatialbinary.inputs.raster import decode

xr = pytest.importorskip("xarray")
rioxarray = pytest.importorskip("rioxarray")
geopandas = pytest.importorskip("geopandas")
pytestmark = pytest.mark.filterwarnings("ignore:Use `@` matmul")

CELLS = lattice_data().assign(
    x=lambda d: 5e5 + 30 * d["x"],
    y=lambda d: 4e6 - 30 * d["y"],
    elev=lambda d: (800 + 200 * d["a"]).round().astype("int16"),
    event=lambda d: d["event"].astype("uint8"),
    cover=lambda d: (d.index % 3).astype("uint8"),
)
RASTER = (
    CELLS.set_index(["y", "x"])[["event", "elev", "cover"]]
    .to_xarray()
    .sortby("y", ascending=False)
    .rio.write_crs(32633)
)
HOLE = (RASTER["x"] < 5e5 + 100) & (RASTER["y"] > 4e6 - 80)
KEPT = CELLS[~((CELLS["x"] < 5e5 + 100) & (CELLS["y"] > 4e6 - 80))]
KNOWN = sb.Exponential(sill=0.7, range=60)


def fit(data, coords=XY, right="elev + C(cover)", corr=KNOWN, **options):
    return sb.iee(f"event ~ {right}", data, coords, corr=corr, **options).fit("none")


def coded(name, code, key="_FillValue", dtype=None):
    layer = RASTER[name].astype(dtype or RASTER[name].dtype)
    return RASTER.assign({name: layer.where(~HOLE, code).assign_attrs({key: code})})


def packed():
    layer = ((RASTER["elev"] - 500) * 4).where(~HOLE, -1)
    attrs = {"_FillValue": -1, "scale_factor": 0.25, "add_offset": 500}
    return RASTER.assign(elev=layer.assign_attrs(attrs))


def points(frame):
    shapes = geopandas.points_from_xy(frame["x"], frame["y"], crs=32633)
    return geopandas.GeoDataFrame(frame.drop(columns=XY), geometry=shapes)


@pytest.mark.parametrize(
    "data",
    [
        coded("elev", -9999),
        coded("elev", -3.4e38, "missing_value", "float32"),
        coded("event", 255),
        coded("cover", 255).expand_dims("band"),
        packed().transpose("x", "y").sortby("y"),
        dict(packed().data_vars),
    ],
)
def test_layers_are_decoded(data, recwarn):
    res = fit(data, None)
    pd.testing.assert_series_equal(res.params, fit(KEPT).params)
    again = res.predict(data).reindex(res.fittedvalues.index)
    np.testing.assert_allclose(again, res.fittedvalues)
    assert res.n_dropped == 12
    assert not recwarn


def test_decoding_is_lazy_and_changes_nothing():
    dask = pytest.importorskip("dask")
    data = packed().expand_dims("band").chunk(5)
    before = data.copy(deep=True)

    def refuse(*args, **options):
        raise AssertionError("a layer was loaded")

    with dask.config.set(scheduler=refuse):
        decode(coded("elev", -9999).chunk(5), ["elev"], XY, [])
    raster = decode(data, ["elev"], XY, [])
    assert raster.layers["elev"].chunks
    np.testing.assert_array_equal(raster.layers["elev"], RASTER["elev"].where(~HOLE))
    twice = decode(raster.layers, ["elev"], XY, [])
    np.testing.assert_array_equal(twice.layers["elev"], raster.layers["elev"])
    xr.testing.assert_identical(data, before)


def test_a_geographic_crs_means_degrees():
    def degrees(data):
        return {"x": 20 + (data["x"] - 5e5) / 1500, "y": 65 + (data["y"] - 4e6) / 1500}

    raster = RASTER.assign_coords(degrees(RASTER)).rio.write_crs(4326)
    corr = sb.Exponential(sill=0.7, range=3)
    table = fit(CELLS.assign(**degrees(CELLS)), corr=corr, lonlat=True)
    for coords in (XY, XY[::-1], None):
        res = fit(raster, coords, corr=corr)
        np.testing.assert_allclose(res.krige(raster), table.krige(raster), atol=1e-6)
    with pytest.raises(ValueError, match="projected CRS"):
        fit(RASTER, lonlat=True)


def test_extra_dimensions(read_survey):
    bands = RASTER.assign(elev=xr.concat([RASTER["elev"]] * 3, "band"))
    for call in (fit, fit(RASTER).predict, fit(points(CELLS), None).krige):
        with pytest.raises(ValueError, match="'elev' has the extra dimension 'band'"):
            call(bands)
    years = RASTER.assign(event=RASTER["event"].expand_dims(year=[2001, 2005]))
    with pytest.raises(ValueError, match="time='year'"):
        fit(years)
    inputs = read_survey(years, "event ~ elev", time="year").inputs
    np.testing.assert_array_equal(inputs.time, np.repeat([2001, 2005], 288))
    inputs = read_survey(years, "event ~ elev", replicates="year").inputs
    assert inputs.levels["replicates"] == [2001, 2005]


@pytest.mark.parametrize(
    "move",
    [
        lambda layer: layer.assign_coords(x=layer["x"] + 15),
        lambda layer: layer.assign_coords(x=layer["x"] + 1e-6 * (layer["x"] == 5e5)),
        lambda layer: layer.assign_coords(x=5e5 + 1.5 * (layer["x"] - 5e5)),
        lambda layer: layer.assign_coords(x=layer["x"] + 3e4),
        lambda layer: layer.rename(x="lon", y="lat"),
    ],
)
def test_layers_on_other_grids(move):
    layers = [RASTER["event"], move(RASTER["elev"])]
    with pytest.raises(ValueError, match="reproject_match"):
        fit(xr.merge(layers, join="outer", compat="override"), right="elev")


def test_many_lost_cells_are_reported_but_an_outline_is_not(recwarn):
    west = RASTER["x"] < 5e5 + 300
    fit(RASTER.where(west))
    fit(RASTER.assign(event=RASTER["event"].where(RASTER["x"] % 60 == 20)))
    assert not recwarn
    with pytest.warns(sb.DataWarning, match=r"128 are lost .* 'elev' \(128\)"):
        fit(RASTER.assign(elev=RASTER["elev"].where(west)))


@pytest.mark.parametrize("fitted_to", ["raster", "plots"])
def test_from_geotiff_to_geotiff(fitted_to, tmp_path):
    layers = {}
    for name, layer in coded("elev", -9999).data_vars.items():
        layer.rio.to_raster(tmp_path / f"{name}.tif")
        layers[name] = rioxarray.open_rasterio(tmp_path / f"{name}.tif")
    data, plots = xr.Dataset(layers), fitted_to == "plots"
    res = fit(points(KEPT).to_crs(4326), None) if plots else fit(data)
    res = pickle.loads(pickle.dumps(res))
    like = {"like": data} if plots else {}
    res.to_xarray(res.predict(data), **like).rio.to_raster(tmp_path / "one.tif")
    res.to_xarray(res.krige(data), **like).rio.to_raster(tmp_path / "all.tif")
    for name in ("all", "one"):
        back = rioxarray.open_rasterio(tmp_path / f"{name}.tif")
        assert back.rio.crs == data.rio.crs
        assert back.rio.transform() == data.rio.transform()
        assert np.isnan(back.rio.nodata)
        np.testing.assert_array_equal(back[0].isnull(), HOLE.T)
    cell = KEPT.iloc[[100]]
    value = back.sel(x=cell["x"].item(), y=cell["y"].item()).item()
    assert value == pytest.approx(res.predict(cell).item())


@pytest.mark.parametrize("coords", [XY, XY[::-1]])
def test_new_places_are_reprojected(coords):
    res, some = fit(RASTER, coords), CELLS[:9].assign(x=CELLS["x"][:9] + 11)
    moved = points(some).to_crs(4326).assign(x=0.0, y=0.0)
    np.testing.assert_allclose(res.krige(moved), res.krige(some), atol=1e-6)
    other = RASTER.rio.write_crs(32633).rio.reproject(32632).isel(x=[8, 9], y=[7, 8])
    frame = other.to_dataframe(["y", "x"]).reset_index()
    frame = points(frame).set_crs(32632, allow_override=True)
    np.testing.assert_allclose(res.krige(other), res.krige(frame), atol=1e-6)


def test_values_are_never_put_on_a_grid_that_is_not_theirs():
    res, shifted = fit(RASTER), RASTER.assign_coords(x=RASTER["x"] + 7)
    with pytest.raises(ValueError, match="not cells of like"):
        res.to_xarray(res.predict(shifted), like=RASTER)
    with pytest.raises(ValueError, match="indexed by the dimensions"):
        res.to_xarray(res.predict(CELLS))
    with pytest.warns(sb.DataWarning, match="like="):
        assert res.to_xarray(res.predict(shifted)).rio.crs is None
    years = pd.concat({1: res.fittedvalues, 2: 1 - res.fittedvalues}, names=["year"])
    np.testing.assert_allclose(res.to_xarray(years).sum("year"), 1)
    whole = res.to_xarray()
    res.remove_data()
    flipped = res.to_xarray(res.predict(RASTER), like=RASTER["elev"].sortby("y").T)
    np.testing.assert_allclose(flipped.T[::-1], whole)


def test_heights_are_not_dropped_silently():
    shapes = geopandas.points_from_xy(CELLS["x"], CELLS["y"], CELLS["elev"])
    with pytest.warns(sb.DataWarning, match="heights"):
        sb.iee("event ~ a", geopandas.GeoDataFrame(CELLS, geometry=shapes))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_layer_is_unpacked_once(dtype, lazy):
    stored = (10 * (RASTER["elev"] - 500) + 3).where(~HOLE, -32768).astype(dtype)
    attrs = {"_FillValue": -32768, "scale_factor": 0.1, "add_offset": 499.7}

    def decoded(layer):
        data = RASTER.assign(elev=layer.assign_attrs(attrs))
        return decode(data.chunk(7) if lazy else data, ["elev"], XY, []).layers["elev"]

    right = RASTER["elev"].where(~HOLE)
    with pytest.warns(sb.DataWarning, match="packed still"):
        np.testing.assert_allclose(decoded(stored), right, atol=1e-3)
    with pytest.warns(sb.DataWarning, match="unpacked already"):
        np.testing.assert_allclose(decoded(stored * 0.1 + 499.7), right, atol=1e-3)
    with pytest.warns(sb.DataWarning, match="Both are applied"):
        np.testing.assert_allclose(
            decoded(stored.where(~HOLE) + 1 / 3), right + 1 / 30, atol=1e-3
        )


def test_a_resampled_layer_in_single_precision_is_still_packed():
    layer = (RASTER["elev"] + 5000.4).astype("float32").assign_attrs(scale_factor=1e-4)
    with pytest.warns(sb.DataWarning, match="Both are applied"):
        found = decode(RASTER.assign(elev=layer), ["elev"], XY, []).layers["elev"]
    np.testing.assert_allclose(found, layer / 1e4, rtol=1e-6)


@pytest.mark.parametrize("attrs", [{"_FillValue": 0}, {"scale_factor": 0.01}])
def test_an_indicator_ignores_what_it_inherited(attrs):
    data = RASTER.assign(event=RASTER["event"].assign_attrs(attrs))
    with pytest.warns(sb.DataWarning, match="only 0 and 1"):
        pd.testing.assert_series_equal(fit(data).params, fit(RASTER).params)


def test_split_bands_keep_their_nodata():
    stack = coded("elev", -9999).astype("int16").to_dataarray("band")
    data = stack.drop_attrs().assign_attrs(_FillValue=-9999).to_dataset("band")
    with pytest.warns(sb.DataWarning, match="every layer"):
        pd.testing.assert_series_equal(fit(data).params, fit(KEPT).params)


def test_a_transform_stands_in_for_coordinates():
    bare = RASTER.rio.write_transform().drop_vars(XY)
    res = fit(RASTER)
    pd.testing.assert_frame_equal(res.krige(bare), res.krige(RASTER))


def test_a_rotated_raster_needs_the_places_of_its_cells(tmp_path):
    affine = pytest.importorskip("affine").Affine
    turn = affine.translation(5e5, 4e6) * affine.rotation(-20) * affine.scale(25, -25)
    layer = RASTER["elev"].drop_vars(XY).rio.write_transform(turn)
    layer.rio.to_raster(tmp_path / "turned.tif")
    data = rioxarray.open_rasterio(tmp_path / "turned.tif").to_dataset(name="elev")
    res = fit(points(CELLS).to_crs(4326), None, "elev", None)
    assert res.predict(data).notna().all()
    with pytest.raises(ValueError, match="rotated"):
        res.krige(data)
    frame = data.squeeze("band").to_dataframe().reset_index(drop=True)
    right = res.krige(points(frame.assign(x=frame["xc"], y=frame["yc"])))
    np.testing.assert_allclose(res.krige(data, coords=["xc", "yc"]), right, atol=1e-6)


def test_degrees_may_be_flat_on_request():
    lines = {"x": (RASTER["x"] - 5e5) / 3e3, "y": 60 + (RASTER["y"] - 4e6) / 3e3}
    data = RASTER.assign_coords(lines).rio.write_crs(4326)
    frame, corr = (
        data.to_dataframe().reset_index(),
        sb.Exponential(sill=0.5, range=0.03),
    )
    with pytest.warns(sb.DataWarning, match="flat lengths"):
        res = fit(data, corr=corr, lonlat=False)
    right = fit(frame, corr=corr).krige(frame)
    shapes = geopandas.points_from_xy(frame["x"], frame["y"], crs=4326)
    for new in (data, geopandas.GeoDataFrame(frame, geometry=shapes)):
        np.testing.assert_allclose(res.krige(new), right, atol=1e-6)
    with pytest.warns(sb.DataWarning, match="block_size is 0.05 km"):
        sb.ibee("event ~ elev", data, block_size=0.05)


def test_a_dimension_in_the_formula_is_fitted():
    other = RASTER.assign(event=RASTER["event"].copy(data=RASTER["event"][::-1]))
    data = xr.concat([RASTER, other], pd.Index([2001, 2005], name="year"))
    with pytest.warns(sb.DataWarning, match="Pass time="):
        res = fit(data, right="elev + C(year)")
        right = fit(data.to_dataframe().reset_index(), right="elev + C(year)")
    pd.testing.assert_series_equal(res.params, right.params)


def test_an_array_follows_the_raster_that_it_was_predicted_for():
    res, turned = fit(RASTER), RASTER.sortby("y")
    found = res.to_xarray(res.predict(turned).to_numpy(), like=turned)
    np.testing.assert_allclose(found, res.to_xarray().sortby("y"))


def test_a_packed_file_needs_no_warning_however_it_is_opened(tmp_path, recwarn):
    packed()["elev"].rio.to_raster(tmp_path / "elev.tif")
    for options in ({}, {"masked": True}, {"mask_and_scale": True}):
        layer = rioxarray.open_rasterio(tmp_path / "elev.tif", **options)
        for one in (layer, layer.rio.reproject_match(RASTER)):
            res = fit(xr.Dataset({**RASTER.data_vars, "elev": one}))
            pd.testing.assert_series_equal(res.params, fit(KEPT).params)
    assert not [x for x in recwarn if x.category is sb.DataWarning]


def test_categories_made_in_the_formula_may_be_absent_from_new_data():
    res = fit(RASTER, right="cover.astype('category')")
    found = res.predict(CELLS[CELLS["cover"] == 2])
    np.testing.assert_allclose(found, CELLS["event"][CELLS["cover"] == 2].mean())
