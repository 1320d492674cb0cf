import copy
import pickle
import pickletools
import runpy
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from dateutil import tz
from helpers import MODELS, XY, assert_same_fit, build, lattice_data, village_data

import statsmodels_spatialbinary as sb
from statsmodels_spatialbinary.base import storage, usercode

SAVED = Path(__file__).parents[1] / "saved"
LOADER = """
import pickle, sys, joblib, statsmodels.api as sm
folder = sys.argv[1]
new = pickle.load(open(folder + "/new", "rb"))
pickled = pickle.load(open(folder + "/pickled", "rb"))
for fit in (sm.load(folder + "/saved"), pickled, joblib.load(folder + "/dumped")):
    print(fit.summary(), fit.predict(new), fit.krige(new), fit.fittedvalues.sum())
"""


def test_a_fresh_interpreter_needs_none_of_the_users_code(tmp_path):
    class Cauchy(sb.Correlation):
        def shape(self, h):
            return 1 / (1 + h**2)

    def squash(x):
        return np.tanh(x)

    data = lattice_data()
    new = data[:3].copy()
    fit = sb.pairwise_probit(
        "event ~ squash(a) + center(b) + kind",
        data,
        XY,
        corr=Cauchy(),
        pair_weights=lambda d: 1 / d,
    ).fit()
    parts = fit.summary(), fit.predict(new), fit.krige(new), fit.fittedvalues.sum()
    line = " ".join(map(str, parts)) + "\n"
    data.loc[:, ["a", "b", "x"]] = 0.0
    fit.save(tmp_path / "saved")
    joblib.dump(fit, tmp_path / "dumped")
    (tmp_path / "pickled").write_bytes(pickle.dumps(fit))
    (tmp_path / "new").write_bytes(pickle.dumps(new))
    run = subprocess.run(
        [sys.executable, "-c", LOADER, tmp_path],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        check=True,
    )
    assert run.stdout == 3 * line


@pytest.mark.parametrize("name", MODELS)
def test_results_come_back_whole(name):
    data = village_data().set_index(["kind", "village"], drop=False)
    fit = build(name, data, "a + kind").fit()
    loaded = pickle.loads(pickle.dumps(fit))
    assert type(loaded) is type(fit)
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_series_equal(loaded.resid_pearson, fit.resid_pearson)
    assert_same_fit(
        loaded.get_robustcov_results("model"), fit.get_robustcov_results("model"), 1e-9
    )
    assert_same_fit(copy.deepcopy(fit.model).fit(), fit, 1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_remove_data_shrinks_the_file_and_keeps_the_table(name):
    data = lattice_data(30, 30)
    model = build(name, data, "bs(a, df=3) + kind")
    fit, other = model.fit(), model.fit("none")
    summary, size, predictions = (
        str(fit.summary()),
        len(pickle.dumps(fit)),
        fit.predict(data[:4]),
    )
    fit.remove_data()
    assert len(pickle.dumps(fit)) < size / 8
    loaded = pickle.loads(pickle.dumps(fit))
    assert str(loaded.summary()) == summary
    pd.testing.assert_series_equal(loaded.predict(data[:4]), predictions)
    assert len(loaded.wald_test_terms().table) == 3
    with pytest.raises(ValueError, match="remove_data"):
        loaded.krige(data[:4])
    assert len(other.fittedvalues) == len(data)


def test_a_saved_map_keeps_its_rates_of_sampling(monkeypatch):
    data = village_data(30, 4)
    fit = build("iee", data.assign(w=5 - 4 * data["event"]), "a", weights="w")
    fit = fit.fit("none")
    saved, expected = pickle.dumps(fit), fit.krige()["mean"]
    monkeypatch.setattr("statsmodels_spatialbinary.base.mapping.estimate_tilt", None)
    np.testing.assert_allclose(pickle.loads(saved).krige()["mean"], expected)


def test_saved_tuning_outlasts_new_defaults(monkeypatch):
    fit = build("ibee", lattice_data()).fit()
    saved = pickle.dumps(fit)
    monkeypatch.setattr("statsmodels_spatialbinary.gee.models._BLOCK_ROWS", 20)
    monkeypatch.setattr(
        "statsmodels_spatialbinary.space.pairing._LATTICE_PARTNERS", {2: 8}
    )
    assert_same_fit(pickle.loads(saved).model.fit(), fit, 1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_a_file_names_nothing_that_may_move(name):
    fit = build(name, village_data().convert_dtypes(), "np.abs(a) + kind").fit()
    strings = [
        arg
        for _, arg, _ in pickletools.genops(pickle.dumps(fit))
        if isinstance(arg, str)
    ]
    modules = {
        text
        for text in strings
        if text.startswith(("numpy.", "pandas", "patsy", "scipy", "statsmodels"))
    }
    assert modules == {storage.__name__}
    assert "compiled" not in strings


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.pickle")), ids=lambda p: p.stem)
def test_every_format_still_opens(path):
    if "user_code" in path.stem and sys.version_info[:2] != (3, 11):
        pytest.skip("the user's code in this file was compiled by Python 3.11")
    saved = pickle.loads(path.read_bytes())
    new = pd.DataFrame(saved["new"])
    if "user_code" in path.stem:
        assert saved["fits"]["model"]["results"].model.greeting() == "small blocks"
    else:
        assert set(MODELS) < set(saved["fits"])
    for name, record in saved["fits"].items():
        fit = record["results"]
        np.testing.assert_allclose(fit.conf_int(), record["conf_int"])
        np.testing.assert_allclose(fit.predict(new), record["predict"])
        assert fit.dep_params.to_dict() == record["dep_params"]
        assert "Converged" in str(fit.summary())
        if (path.stem, name) == ("format_2", "weights"):  # its maps ignored the weights
            assert fit.map_params.equals(fit.params)
            np.testing.assert_allclose(
                fit.krige(new)["mean"], record["krige"], atol=0.1
            )
        elif record["krige"]:
            np.testing.assert_allclose(
                fit.krige(new)["mean"], record["krige"], rtol=1e-4
            )
        if record.get("upper"):
            upper = fit.krige(new, interval=0.9)["upper"]
            np.testing.assert_allclose(upper, record["upper"], rtol=1e-3)


@pytest.mark.parametrize("path", sorted(SAVED.glob("rasters/*")), ids=lambda p: p.stem)
def test_fits_to_rasters_predict_what_they_did(path):
    pytest.importorskip("xarray")
    pytest.importorskip("dask")
    data = runpy.run_path(str(SAVED / "write_rasters.py"))["raster"]()
    for name, (fit, predicted, errors) in pickle.loads(path.read_bytes()).items():
        for one in (fit, pickle.loads(pickle.dumps(fit))):
            found = one.predict(data.chunk())
            np.testing.assert_allclose(np.ravel(found), predicted)
            np.testing.assert_allclose(one.bse, errors)
            assert hasattr(found, "chunks") == (name == "streamed")
            assert ("tile by tile" in str(one.summary())) == (name == "streamed")
            assert 0 <= one.latent_corr.sill <= 1


def test_a_newer_format_is_refused(monkeypatch):
    fit = build("iee", lattice_data()).fit("none")
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", 99)
        saved = pickle.dumps(fit)
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        pickle.loads(saved)


def test_nested_correlations_are_plain_data():
    corr = sb.Nested(sb.Exponential(sill=0.3, range=1), sb.Matern(range=4, nu=1.5))
    saved = pickle.dumps(build("ibee", lattice_data(), corr=corr).fit("none"))
    assert b"compiled" not in saved
    assert pickle.loads(saved).model.corr == corr


def own_objects():
    """Return models with each kind of user's object, and a use that needs it."""
    width = 2.0

    @dataclass(frozen=True)
    class Cauchy(sb.Correlation):
        def shape(self, h):
            return 1 / (1 + h**2)

    class Link(sm.families.links.Logit):
        def inverse(self, z):
            return super().inverse(z)

    class Model(sb.IBEE):
        def greeting(self):
            return "hello"

    class Shift:
        def __init__(self):
            self.by = 1

        def memorize_chunk(self, x): ...

        def memorize_finish(self): ...

        def transform(self, x):
            return x + self.by

    data = lattice_data(10, 10)
    names = {"squash": lambda x, k=1: np.tanh(k * x / width)}
    names["shift"] = patsy.stateful_transform(Shift)

    def model(kind=sb.IBEE, right="a", **options):
        return kind.from_formula(
            f"event ~ {right}", data, XY, eval_env=names, **options
        )

    return {
        "function": (model(right="squash(a)"), lambda fit: fit.predict(data)),
        "transform": (model(right="shift(a)"), lambda fit: fit.predict(data)),
        "correlation": (
            model(sb.PairwiseProbit, corr=Cauchy()),
            lambda fit: fit.krige(data),
        ),
        "weights": (
            model(sb.PairwiseProbit, pair_weights=lambda d: 1 / d),
            lambda fit: fit.model.fit(),
        ),
        "link": (
            model(family=sm.families.Binomial(Link(), check_link=False)),
            lambda fit: fit.predict(data),
        ),
        "model": (model(Model), lambda fit: fit.model.greeting()),
    }


@pytest.mark.parametrize("kind", own_objects())
def test_results_open_under_another_python(kind, monkeypatch):
    model, use = own_objects()[kind]
    fit = model.fit("model")
    summary, saved = str(fit.summary()), pickle.dumps(fit)
    monkeypatch.setattr(usercode, "PYTHON", "cpython-399")
    with pytest.warns(sb.DataWarning, match="unavailable.*compiled by cpython"):
        loaded = pickle.loads(saved)
    assert str(loaded.summary()) == summary
    with pytest.raises(ValueError, match="unavailable|remove_data|The model names"):
        use(loaded)


@pytest.mark.parametrize("kind", ["function", "correlation", "model"])
def test_results_open_without_the_users_module(kind, monkeypatch):
    fit = own_objects()[kind][0].fit("model")
    monkeypatch.setattr(usercode, "dumps", lambda _: b"cno_such_module\nthing\n.")
    with pytest.warns(sb.DataWarning, match="unavailable.*no_such_module"):
        loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.summary().tables[1].data == fit.summary().tables[1].data


def test_a_file_without_a_version_is_judged_by_its_bytecode(monkeypatch):
    assert usercode.looks_native(own_objects.__code__.co_code)
    assert usercode.looks_native((lambda x: x).__code__.co_code)
    monkeypatch.setattr(usercode, "looks_native", lambda code: False)
    with pytest.warns(sb.DataWarning, match="compiled by another Python"):
        saved = pickle.loads((SAVED / "format_1_user_code.pickle").read_bytes())
    for record in saved["fits"].values():
        np.testing.assert_allclose(record["results"].conf_int(), record["conf_int"])
        assert "Converged" in str(record["results"].summary())


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    fit, path = build("iee", lattice_data()).fit("none"), tmp_path / "fit.pickle"
    fit.save(path)
    before = path.read_bytes()
    monkeypatch.setattr(storage, "_unpack", None)
    with pytest.raises(pickle.PicklingError, match="nothing is written"):
        fit.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("zone", ["UTC", "Europe/Oslo", "offset", "local"])
def test_time_zones_of_dateutil(zone):
    special = {"offset": tz.tzoffset("east", 5400), "local": tz.tzlocal()}
    data = lattice_data()
    zone = special.get(zone) or tz.gettz(zone)
    try:
        data.index = pd.date_range("2020-03-01", periods=len(data), tz=zone)
    except AttributeError:
        pytest.skip("this version of pandas cannot use this dateutil's zones")
    index = pickle.loads(pickle.dumps(build("iee", data).fit("none"))).resid.index
    assert index.tz_localize(None).equals(data.index.tz_localize(None))


def test_what_results_return_can_be_pickled_and_found_at_its_old_path():
    fit = build("iee", lattice_data()).fit()
    roc = sb.roc_curve(fit.fittedvalues, fit.model.endog)
    for value, old, show in [
        (fit.get_margeff(), "base.effects MarginalEffects", lambda x: x.summary()),
        (fit.get_prediction(), "base.predicting _MeanPrediction", lambda x: x.se_mean),
        (fit.summary(), "base.summary Summary", str),
        (roc, "base.raw ROCCurve", lambda x: x.auc),
    ]:
        assert str(show(pickle.loads(pickle.dumps(value)))) == str(show(value))
        named = f"cstatsmodels_spatialbinary.{old}\n.".replace(" ", "\n")
        assert pickle.loads(named.encode()) is type(value)
