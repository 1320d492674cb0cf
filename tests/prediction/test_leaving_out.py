"""What cross-validation holds out, and leaving one site out against brute force."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import XY, build, scattered_data, village_data
from scipy.spatial.distance import cdist

import statsmodels_spatialbinary as sb
from statsmodels_spatialbinary.prediction import leaving_out
from statsmodels_spatialbinary.results.folds import folds_of, last_survey

CORR = sb.Exponential(sill=0.6, range=2)


@pytest.mark.parametrize(
    ("sites", "times", "whole"), [(80, 1, 99), (450, 1, 0), (40, 3, 999), (150, 3, 0)]
)
def test_gaussian_sites_are_left_out_whole(sites, times, whole, monkeypatch):
    monkeypatch.setattr(leaving_out, "_ALL", whole)
    monkeypatch.setattr(leaving_out, "_AROUND", 250)
    one, rng = scattered_data(sites), np.random.default_rng(0)
    data = pd.concat(
        one.assign(t=t, level=one["level"] + 0.5 * rng.normal(size=sites))
        for t in range(times)
    )
    options = {"family": sm.families.Gaussian(), "corr": CORR, "time": "t"}
    fit = sb.geocopula("level ~ a", data, XY, **options).fit("none", method="pairwise")
    cov, values = CORR(cdist(data[XY], data[XY])), fit.dep_params
    if times > 1:
        left = np.exp(-cdist(data[["t"]], data[["t"]]) / values["time_range"])
        cov *= values["lasting"] + (1 - values["lasting"]) * left
    precision = np.linalg.inv(cov + 0.4 * np.eye(len(data)))
    mates = data.index.to_numpy()[:, None] == data.index.to_numpy()
    errors = np.linalg.solve(precision * mates, precision @ fit.resid_response)
    found = fit.cross_validate(method="loo")
    expected = [np.sqrt(np.mean(errors**2)), np.abs(errors).mean()]
    np.testing.assert_allclose(found.loc["kriging"], expected, rtol=2e-3)
    assert found.attrs["n_scored"] == len(data)


@pytest.mark.parametrize("size", [1, 6])
def test_binary_sites_are_as_if_kriged_from_the_rest(size):
    data = village_data(30, size, sill=0.6)
    fit = build("iee", data, "a", corr=CORR).fit("none")
    data["eta"], p = fit.predict(which="linear"), pd.Series(np.nan, data.index)
    for _, held in data.groupby("village"):
        rest = build("iee", data.drop(held.index), "a", corr=CORR).fit("none")
        rest._fit.estimate.params[:] = fit.params  # the parameters are held
        p[held.index] = rest.krige(held)["mean"]
    loss = -np.log(np.where(data["event"], p, 1 - p)).mean()
    found = fit.cross_validate(method="loo").loc["kriging", "log_loss"]
    assert found == pytest.approx(loss, abs=0.003)


def test_counts_left_out_have_their_coverage():
    data = village_data(150, 20, sill=0.4).groupby(XY, as_index=False)["level"].first()
    people = np.repeat(data[XY].to_numpy(), 20, axis=0)
    data["k"] = sb.simulate(0.3, people, CORR, rng=0).reshape(150, 20).sum(axis=1)
    found = sb.iee("k + I(20 - k) ~ 1", data, XY).fit().cross_validate(method="loo")
    np.testing.assert_allclose(found["coverage"], 0.95, atol=0.04)


def test_folds_keep_a_site_together_but_not_its_replicates():
    data = pd.concat(scattered_data(50).assign(t=t, r=t // 2) for t in range(4))
    data = data.reset_index(names="site")
    fit = build("iee", data, time="t", replicates="r", corr=CORR).fit("none")
    data["fold"] = folds_of(fit._fit, 5, "random", None, 0)
    assert data.groupby(["site", "r"])["fold"].nunique().max() == 1
    assert data.groupby("site")["fold"].nunique().max() == 2


@pytest.mark.parametrize(
    ("starts", "days"),
    [
        ([0, 365, 730, 1095], 60),
        ([0, 2000, 2365], 240),
        (range(0, 14600, 365), 30),
        ([0, 365], 2),
        ([2000, 2001, 2010, 2011], 1),
        ([1990, 2010, 2011, 2012, 2013, 2014], 1),
        (range(60), 1),
    ],
)
def test_the_last_survey_is_found_among_dates(starts, days):
    survey = np.repeat(starts, 200)
    time = survey + np.random.default_rng(0).integers(0, days, len(survey))
    np.testing.assert_array_equal(last_survey(time), survey == survey.max())


def test_times_without_surveys_are_reported():
    time = np.random.default_rng(0).uniform(0, 1000, 500)
    with pytest.warns(sb.DataWarning, match="latest 50 rows"):
        assert last_survey(time).sum() == 50
