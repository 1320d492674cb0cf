"""Field data, and habits from R, give the right fit or a message."""

import pickle
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import XY, scattered_data

import statsmodels_spatialbinary as sb

DATA = scattered_data().assign(
    elev=lambda d: (800 + 200 * d["a"]).round(),
    temp=lambda d: 5 + d.index % 20,
    site=lambda d: d.index % 13,
    wet=lambda d: d["b"] > 0,
)
ROWS = DATA.index % 50 == 0


def fit(right, data=DATA, **options):
    return sb.iee(f"event ~ {right}", data, XY, eval_env=1, **options).fit("none")


def assert_same(first, second):
    np.testing.assert_allclose(first.fittedvalues, second.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize(
    ("code", "right"),
    [(x, "elev") for x in (-999, -999.9, 9999, -32768, 65535, np.finfo("f4").min, 1e20)]
    + [(-9999, x) for x in ("I(elev / 1000)", "kind:elev", "kind * elev")],
)
def test_codes_are_reported_once(code, right):
    data = DATA.assign(elev=DATA["elev"].mask(ROWS, code).astype("float32"))
    with pytest.warns(sb.DataWarning, match="'elev' has the value .* 6 rows") as caught:
        sb.iee(f"event ~ {right}", data, XY)
    assert len(caught) == 1


def test_codes_elsewhere():
    data = DATA.assign(count=DATA["count"].mask(ROWS, -9999).mask(DATA.index == 1, 999))
    with pytest.warns(sb.DataWarning, match="'count'.* 999 in 1 row and -9999 in 6"):
        sb.iee("I(count > 2) ~ a", data, XY)
    with pytest.warns(sb.DataWarning, match="offset has the value"):
        sb.iee("event ~ a", data, XY, offset="count")
    with pytest.warns(sb.DataWarning, match="response 'count'"):
        sb.variogram_gee("count ~ a", data, XY)
    with pytest.raises(ValueError, match="255.*missing values to NaN"):
        fit("a", DATA.assign(event=DATA["event"].mask(ROWS, 255)))


def test_unknown_and_mistyped_places():
    utm = DATA.assign(x=DATA["x"] * 100 + 5e5, y=DATA["y"] * 100 + 4e6)
    for data, lonlat in (
        (utm, False),
        (DATA.assign(x=DATA["x"] - 8, y=DATA["y"] + 5), True),
    ):
        data = data.assign(x=data["x"].mask(ROWS, 0), y=data["y"].mask(ROWS, 0))
        with pytest.warns(sb.DataWarning, match=r"\(0, 0\).* 6 of") as caught:
            sb.iee("event ~ a", data, XY, lonlat=lonlat)
        assert len(caught) == 1
    utm.loc[3, XY] = 5e5, 4e5
    with pytest.warns(sb.DataWarning, match=r"1 of the rows, as at \(500000, 400000\)"):
        sb.iee("event ~ a", utm, XY)


def test_lookalikes_are_not_reported(recwarn):
    data = DATA.assign(x=(DATA["x"] + 352.5) % 360 - 180, elev=np.arange(260) - 4)
    data["mask"] = 255 * DATA["wet"]
    sb.iee("event ~ elev + mask", data, XY, lonlat=True)
    villages = np.repeat(np.indices((3, 3)).reshape(2, -1).T, 30, axis=0)[:260]
    sb.iee("event ~ a", DATA, villages)
    assert not recwarn


SOUND = {
    "bighorn": ("forest", "x y"),
    "forested_ga": ("forested", "lon lat"),
    "forested_wa": ("forested", "lon lat"),
    "gambia": ("pos", "x y"),
    "hemlock": ("TSCA", "lat long"),
    "katrina": ("y1", "long lat"),
    "liberia": ("npos + I(ntest - npos)", "long lat"),
    "loaloa": ("NO_INF + I(NO_EXAM - NO_INF)", "LONGITUDE LATITUDE"),
    "malkenya": ("RDT", "Long Lat"),
    "meuse": ("lime", "x y"),
    "moose": ("presence", "x y"),
    "pcod": ("present", "X Y"),
    "pepper": ("disease", "row quadrat"),
    "plum_island": ("I(lu1999 == 2)", "x y"),
    "scotland": ("I(observed > 8)", "longitude latitude"),
    "simulated_24x24": ("y", "row col"),
    "swiss_trees": ("swi06", "x y"),
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_data_raise_no_warning(name, real, read_survey):
    data, (left, coords) = real(name), SOUND[name]
    # In katrina, days is 99999 for the businesses that did not reopen.
    names = data.select_dtypes("number").columns.drop("days", errors="ignore")
    right = " + ".join(f"Q({name!r})" for name in names)
    lonlat = coords.lower().startswith("lon")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        source = read_survey(data, f"{left} ~ {right}", coords.split(), lonlat)
    assert len(source.inputs.y) > 0.95 * len(data)


@pytest.mark.parametrize(
    ("right", "remedy"),
    [
        ("a + (1|site)", "groups="),
        ("a + (1|kind)", "groups="),
        ("a + (1 + temp | site)", "groups="),
        ("a + (0 + wet | site)", "groups="),
        ("a + (a || site)", "groups="),
        ("temp + temp^2", r"I\(temp\*\*2\)"),
        ("a + I(a^2)", r"write I\(a\*\*2\)"),
        ("(a + b)^2", r"\(a \+ b \+ c\)\*\*2"),
        ("temp + temp**2", r"I\(temp\*\*2\)"),
        ("kind * (temp - 1)**2", r"I\(\(temp - 1\)\*\*2\)"),
        ("temp**0.5", r"I\(x\*\*2\)"),
        ("poly(a, 2)", r"a \+ I\(a\*\*2\)"),
        ("s(a, b)", r"second variable.*s\(a\) \+ s\(b\)"),
        ("s(a, by=kind)", "no option by="),
        ("s(a, bs='cc')", "no option bs=.*cyclic="),
        ("s(a, 5)", r"s\(a, k=5\)"),
        ("s(a):kind", "a term of its own"),
        ("s(kind)", r"C\(x\)"),
        ("s(a, k=1)", "k in s"),
        ("s(a, cyclic=360)", "two ends"),
        ("s(a, cyclic=(0, 1))", "more than one cycle"),
        ("a + s(a)", "includes a straight line"),
        ("cr(a, df=5)", "constraints='center'"),
        ("cc(a, df=5)", "constraints='center'"),
        ("a + offset(log(temp))", "offset="),
        ("factor(site)", r"C\(site\)"),
        ("as.factor(site)", r"C\(x\)"),
        ("log(temp)", r"np.log\(temp\)"),
    ],
)
def test_formulas_from_r(right, remedy):
    s = DATA["a"]  # noqa: F841, a variable is no function
    with pytest.raises(ValueError, match=remedy):
        fit(right)


def test_python_formulas_that_resemble_r():
    s = poly = factor = offset = np.square  # noqa: F841
    data = DATA.assign(high=1 * (DATA["a"] > 1))
    for right, same in (
        ("s(a) + poly(b) + factor(x) + offset(y)", "I(a*a) + I(b*b) + I(x*x) + I(y*y)"),
        ("(a + b)**2", "a * b"),
        ("(wet | high)", "I(wet + high > 0)"),
        ("I(high ^ 1) + I(wet ^ (a > 0))", "high + I(wet != (a > 0))"),
    ):
        assert_same(fit(right, data), fit(same, data))


def test_contrasts_in_variables_are_used_and_saved():
    base, several = patsy.Treatment("yew"), {"site": patsy.Sum()}  # noqa: F841
    res = fit("C(kind, base) + C(site, several['site'])")
    assert res.params.index[1] == "C(kind, base)[T.oak]"
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(res)).predict(DATA), fit("kind + C(site)").predict()
    )


def test_periods_and_zoned_dates_as_factors():
    dates = pd.to_datetime((2000 + DATA["site"] % 3).astype(str))
    for when in (dates, dates.dt.to_period("Y"), dates.dt.tz_localize("Asia/Tokyo")):
        data = DATA.assign(when=when.mask(ROWS))
        res = pickle.loads(pickle.dumps(fit("C(when)", data)))
        assert_same(res, fit("C(site % 3)", DATA[~ROWS]))
        np.testing.assert_allclose(res.predict(data[:3])[1:], res.fittedvalues[:2])
        with pytest.raises(ValueError, match="unseen category"):
            fit("C(when)", data[DATA["site"] % 3 > 0]).predict(data)


@pytest.mark.parametrize("name", ["C", "I", "Q", "np", "scale", "center", "bs"])
def test_columns_named_like_functions(name):
    right = (
        "{0} + I({0}**2) + C(site) + np.abs(Q('b')) + scale(x) + bs(center(y), df=3)"
    )
    data = DATA.rename(columns={"a": name})
    res = sb.iee(f"I(event > 0) ~ {right.format(name)}", data, XY).fit("none")
    assert_same(res, fit(right.format("a")))
    np.testing.assert_allclose(res.predict(data), res.fittedvalues)


def test_a_series_is_a_column_or_a_row():
    res = fit("a")
    pd.testing.assert_series_equal(res.predict(DATA["a"][3:6]), res.predict(DATA[3:6]))
    np.testing.assert_allclose(res.predict(DATA.loc[3]), res.fittedvalues[3])


@pytest.mark.parametrize(
    "term",
    ["center({})", "standardize({}, ddof=1)", "bs({}, df=4)", "cr({}, df=3) - 1"],
)
def test_gaps_made_inside_stateful_transforms(term):
    right = term.format("np.log(elev)")
    res = fit(right, DATA.assign(elev=DATA["elev"].mask(ROWS, -1)))
    exog = patsy.dmatrix(right, DATA[~ROWS])
    np.testing.assert_allclose(res.model.exog, exog, atol=1e-12)


@pytest.mark.parametrize("library", ["polars", "pyarrow", "pandas"])
def test_long_labels_with_nulls_stay_apart(library):
    module = pytest.importorskip(library)
    labels = (6 * 10**17 + DATA["site"]).astype("int64[pyarrow]").mask(ROWS)
    data = DATA.assign(id=labels)
    if library == "polars":
        data = module.from_pandas(data)
    elif library == "pyarrow":
        data = module.Table.from_pandas(data).replace_schema_metadata()
    res = fit("C(id)", data)
    assert_same(res, fit("C(site)", DATA[~ROWS]))
    np.testing.assert_allclose(res.predict(data).dropna(), res.fittedvalues)
    assert_same(
        *(
            sb.IBEE(DATA["event"], DATA[["a"]], DATA[XY], blocks=x).fit("none")
            for x in (data["id"], DATA["site"].mask(ROWS))
        )
    )


@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.parametrize("right", ["1", "a", "bs(a, df=4)", "kind"])
def test_a_frame_that_changed_after_a_stock_fit(right):
    data = DATA.assign(event=DATA["event"].mask(ROWS))
    res = smf.probit(f"event ~ {right}", data).fit(disp=0)
    expected = sb.window_cov(res, XY, calibrate=False)
    data.sort_values("temp", inplace=True)
    np.testing.assert_allclose(sb.window_cov(res, XY, calibrate=False), expected)
    with pytest.raises(ValueError, match="has changed"):
        sb.window_cov(res, DATA[XY].to_numpy())
    data.reset_index(drop=True, inplace=True)
    for coords in (XY, data[XY]):
        with pytest.raises(ValueError, match="has changed"):
            sb.window_cov(res, coords)


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_an_order_that_only_the_regressors_betray():
    data = DATA.sort_values("event", ignore_index=True)
    structure = sb.PearsonBlocks(XY)
    model = smf.gee(
        "event ~ np.exp(b)",
        "site",
        data,
        family=sm.families.Binomial(),
        cov_struct=structure,
    )
    data.sort_values(["event", "temp"], inplace=True, ignore_index=True)
    with pytest.raises(ValueError, match="has changed"):
        model.fit()
