"""The map's own model: its score against exact likelihoods, and what it recovers."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import MODELS, XY, build, gradient, make_data, scattered_data, village_data
from scipy import special, stats
from scipy.spatial.distance import cdist

import statsmodels_spatialbinary as sb
from statsmodels_spatialbinary.prediction import likelihood, search
from statsmodels_spatialbinary.prediction.likelihood import Likelihood
from statsmodels_spatialbinary.prediction.scales import Scales

GAUSSIAN = sm.families.Gaussian()
HELD = 1e12 * np.eye(2)  # plain maximum likelihood


def matern(points, scale):
    h = np.sqrt(3) * cdist(points, points) / scale
    return (1 + h) * np.exp(-h)


def field(points, scale, rng):
    cov = np.exp(-cdist(points, points) / scale) + 1e-9 * np.eye(len(points))
    return np.linalg.cholesky(cov) @ rng.normal(size=len(points))


def scored(fit, cluster, change, sills, prior=HELD):
    """Return the sample, the scales' ranges, and the score at a fixed point."""
    sample, family = fit._fit.estimator.sample, Scales(fit._fit.latent.sites, cluster)
    model = replace(fit._fit.latent, cluster=0.1 * cluster)
    likelihood = Likelihood(model, sample.y, sample.design, family)
    sills = np.resize(sills, family.size - 1)
    for _ in range(2):
        score = likelihood.score(np.array(change), sills, prior)[0]
    return sample, family.parts[:, 0], sills, score


@pytest.mark.parametrize("restricted", [False, True], ids=["ML", "REML"])
def test_the_score_of_gaussian_data_is_that_of_the_dense_likelihood(restricted):
    data, corr = scattered_data(60), sb.Exponential(sill=0.3, range=1)
    fit = sb.geocopula("level ~ a", data, XY, family=GAUSSIAN, corr=corr).fit("none")
    prior = np.zeros((2, 2)) if restricted else HELD
    sample, ranges, sills, score = scored(fit, False, [0.1, -0.2], [0.1, 0.05], prior)

    def log_likelihood(x):
        cov = sum(s * matern(sample.sites.points, r) for s, r in zip(x[2:], ranges))
        cov = fit.scale * (cov + (1 - x[2:].sum()) * np.eye(60))
        law = stats.multivariate_normal(
            fit._fit.latent.eta + sample.design @ x[:2], cov
        )
        gram = sample.design.T @ np.linalg.solve(cov, sample.design)
        return law.logpdf(sample.y) - restricted * np.linalg.slogdet(gram)[1] / 2

    expected = gradient(log_likelihood, [0.1, -0.2, *sills])
    np.testing.assert_allclose(score, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("event", sm.families.Binomial()),
        ("count", sm.families.Poisson()),
        ("burst", sm.families.NegativeBinomial(alpha=1)),
        ("amount", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_the_score_of_villages_is_that_of_quadrature(response, family):
    data, corr = village_data(40, 5), sb.Exponential(sill=0.3, range=1)
    options = {"family": family, "corr": corr}
    fit = sb.geocopula(f"{response} ~ a", data, XY, **options).fit(
        "none", method="pairwise"
    )
    count = len(Scales(fit._fit.latent.sites, False).parts)
    sample, _, _, score = scored(fit, True, [0.1, -0.1], [0] * count + [0.4])
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    y, scale = sample.y[:, None], fit.dep_params.get("alpha", fit.scale)

    def log_likelihood(x):
        mean = family.link.inverse(fit._fit.latent.eta + sample.design @ x[:2])[:, None]
        law = {
            "event": stats.bernoulli(mean),
            "count": stats.poisson(mean),
            "burst": stats.nbinom(1 / scale, 1 / (1 + scale * mean)),
            "amount": stats.gamma(1 / scale, scale=mean * scale),
        }[response]
        given, z = stats.norm(np.sqrt(x[2]) * nodes, np.sqrt(1 - x[2])), law.cdf(y)
        z = special.ndtri(z)
        if response == "amount":
            each = given.pdf(z) / stats.norm.pdf(z) * law.pdf(y)
        else:
            each = given.cdf(z) - given.cdf(special.ndtri(law.cdf(y - 1)))
        return np.log(np.multiply.reduceat(each, sample.sites.first) @ weights).sum()

    expected = gradient(log_likelihood, [0.1, -0.1, 0.4])
    # Expectation propagation is exact for continuous data, and least so for binary.
    rtol = {"event": 0.03, "amount": 1e-4}.get(response, 0.01)
    np.testing.assert_allclose(score[[0, 1, -1]], expected, rtol=rtol)


def test_field_cluster_effect_and_coefficients_are_recovered():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(0, 100, (900, 2)), columns=XY)
    data = data.assign(a=rng.normal(size=900), who=rng.integers(0, 150, 900))
    z = (
        0.3**0.5 * field(data[XY], 4, rng)
        + 0.2**0.5 * rng.normal(size=150)[data["who"]]
    )
    data["k"] = rng.binomial(30, special.ndtr((0.4 * data["a"] - 0.5 + z) / 0.5**0.5))
    options = {"groups": "who", "cluster_effect": True}
    fit = sb.geocopula("k + I(30 - k) ~ a", data, XY, **options).fit(
        "none", method="pairwise"
    )
    distance = np.array([1, 2, 4, 8, 20])
    variogram = fit.latent_corr.sill - fit.latent_corr(distance)
    np.testing.assert_allclose(variogram, 0.3 - 0.3 * np.exp(-distance / 4), atol=0.04)
    assert fit.latent_cluster == pytest.approx(0.2, abs=0.04)
    noise = 1 - fit.latent_corr.sill - fit.latent_cluster
    assert fit.map_params["a"] / noise**0.5 == pytest.approx(0.4 / 0.5**0.5, abs=0.06)
    assert list(fit.map_params.index) == ["Intercept", "a"]


@pytest.mark.parametrize("lasts", [True, False])
def test_a_lasting_field_is_told_from_a_renewed_one(lasts):
    rng = np.random.default_rng(1)
    sites = pd.DataFrame(rng.uniform(0, 30, (90, 2)), columns=XY)
    fields = [field(sites, 4, rng) for _ in range(4)]
    data = pd.concat(
        sites.assign(year=t, z=fields[t * (not lasts)] + 0.5 * rng.normal(size=90))
        for t in range(4)
    )
    fit = sb.geocopula("z ~ 1", data, XY, family=GAUSSIAN, time="year").fit("none")
    scales = fit.latent_scales()
    kept = scales["sill"] @ np.exp(-1 / scales["time_range"])
    assert kept == pytest.approx(0.8 * lasts, abs=0.15)


def test_a_weak_field_in_many_trials_is_kept():
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.uniform(0, 100, (100, 2)), columns=XY)
    data["p"] = special.ndtr(-2.9 + 0.15 * field(data, 15, rng))
    data["k"] = rng.binomial(4000, data["p"])
    fit = sb.iee("k + I(4000 - k) ~ 1", data, XY).fit()
    risk = fit.krige(data, interval=0.9)
    smoothed, raw = ((x - data["p"]).std() for x in (risk["mean"], data["k"] / 4000))
    assert smoothed < 0.8 * min(raw, data["p"].std())
    assert 0.8 < data["p"].between(risk["lower"], risk["upper"]).mean() < 0.98
    assert 0.01 < fit.latent_corr.sill < 0.05


def test_small_surveys_have_intervals_that_cover():
    covered = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.uniform(0, 100, (250, 2)), columns=XY)
        data["p"] = special.ndtr(field(data, 10, rng))
        data["event"] = rng.binomial(1, data["p"])
        risk = build("iee", data[:150], "1").fit().krige(data[150:], interval=0.9)
        covered.append(data["p"][150:].between(risk["lower"], risk["upper"]).mean())
    assert 0.82 < np.mean(covered) < 0.96


def test_a_covariate_that_follows_the_field_counts_only_far_from_the_data():
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.uniform(0, 100, (700, 2)), columns=XY)
    truth = stats.zscore(field(data, 30, rng))
    data["a"] = truth + rng.normal(size=700)
    data["z"] = truth + 0.5 * rng.normal(size=700)
    seen, new = data[:500], data[500:]
    plain, fit = (
        sb.variogram_gee(f"z ~ {right}", seen, XY).fit("none") for right in ("1", "a")
    )
    assert fit.params["a"] > 2 * fit.map_params["a"]
    without, with_it = ((x.krige(new)["mean"] - new["z"]).std() for x in (plain, fit))
    assert with_it < 1.02 * without

    line = pd.DataFrame({"x": np.geomspace(50, 3000, 400), "y": 50.0})
    with pytest.warns(sb.DataWarning, match="far outside"):
        low, high = (fit.krige(line.assign(a=a))["mean"] for a in (0, 1))
    slope = high - low
    assert slope.iloc[0] == pytest.approx(fit.map_params["a"])
    assert slope.iloc[-1] == pytest.approx(fit.params["a"])
    assert low.iloc[-1] == pytest.approx(fit.params["Intercept"])
    assert slope.diff().abs().max() < 0.03


def test_among_the_data_a_map_is_simple_kriging_under_its_own_model():
    data = scattered_data(200)
    new = data[:30].assign(x=data["x"] + 0.2, a=-data["a"])
    fit = sb.geocopula("level ~ a + b", data, XY, family=GAUSSIAN).fit("none")
    own, corr = fit.map_params.to_numpy(), fit.latent_corr
    cov = corr(cdist(data[XY], data[XY])) + (1 - corr.sill) * np.eye(200)
    weights = np.linalg.solve(cov, data["level"] - fit.model.exog @ own)
    expected = (
        own[0] + new[["a", "b"]] @ own[1:] + corr(cdist(new[XY], data[XY])) @ weights
    )
    np.testing.assert_allclose(fit.krige(new)["mean"], expected, atol=1e-8)
    assert np.abs(own - fit.params[:3]).max() > 0.01


@pytest.mark.parametrize("name", MODELS)
def test_the_table_does_not_wait_for_the_map(name):
    fit = build(name, scattered_data(120)).fit()
    summary = str(fit.summary())
    assert fit._fit.estimate.map_model is None
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded._fit.estimate.map_model is not None
    assert str(fit.summary()) == summary and "Latent model of the errors" in summary
    pd.testing.assert_frame_equal(*(x.krige(interval=0.8) for x in (fit, loaded)))


def test_a_given_corr_keeps_the_tables_coefficients():
    given = build("ibee", scattered_data(120), corr=sb.Exponential()).fit("none")
    pd.testing.assert_series_equal(given.map_params, given.params)


def test_a_rare_level_outside_the_blocks_keeps_the_tables_coefficient(monkeypatch):
    monkeypatch.setattr(likelihood, "_NODES", 300)
    monkeypatch.setattr(likelihood, "_MOST_NODES", 300)
    data = make_data(np.random.default_rng(0).uniform(0, 40, (1200, 2)), sill=0.3)
    data["rare"] = (data.index % 60 == 0) * 1
    fit = build("iee", data, "a + rare").fit()
    assert (fit.map_params - fit.params).abs().max() < 0.35


def test_a_fit_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(search, "_MAXITER", 1)
    fit = build("iee", scattered_data()).fit()
    with pytest.warns(sm.tools.sm_exceptions.ConvergenceWarning, match="map's model"):
        fit.krige()
    assert "map's model did not converge" in str(fit.summary())


def test_rates_of_counts_warn_of_unlike_exposures(recwarn):
    data = scattered_data(80).assign(e=np.linspace(1, 2, 80))
    family = sm.families.Poisson()
    fit = sb.geocopula("count ~ a", data, XY, family=family, exposure="e").fit("none")
    fit.krige(data)
    assert not [w for w in recwarn if "exposure" in str(w.message)]
    for use in (fit.krige, fit.simulate_at, fit.aggregate):
        with pytest.warns(sb.DataWarning, match="exposure.*successes and failures"):
            use(data[:3].assign(e=1000))


def test_plots_far_apart_keep_their_fine_scales():
    one, other = scattered_data(150), scattered_data(150, seed=1)
    maps = [
        build("iee", pd.concat([one, other.assign(x=other["x"] + gap)]))
        .fit("none")
        .krige(one)["mean"]
        for gap in (1e3, 1e7)
    ]
    np.testing.assert_allclose(*maps, atol=0.03)


def test_overdispersed_counts_do_not_hide_their_field():
    data = scattered_data(300, sill=0.7, scale=3)
    z = (data["level"] - 2.8 - 0.6 * data["a"] - 0.4 * data["b"]).to_numpy()
    data["k"] = stats.nbinom.ppf(special.ndtr(z), 1, 1 / 16)
    fit = sb.geocopula("k ~ 1", data, XY, family=sm.families.Poisson()).fit("none")
    assert fit.latent_corr(0.5) == pytest.approx(0.7 * np.exp(-0.5 / 3), abs=0.2)


def test_a_trend_in_the_coordinates_converges(recwarn):
    fit = build("iee", village_data(90, 8, scale=4), "x * y + I(x**2) + I(y**2)")
    fit.fit("none").krige()
    assert not [w for w in recwarn if "converge" in str(w.message)]
