import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import (
    MODELS,
    XY,
    build,
    dense_corr,
    design,
    grid,
    lattice_data,
    make_data,
    scattered_data,
    village_data,
)
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

import statsmodels_spatialbinary as sb

TRUE = sb.Exponential(sill=0.7, range=2)


def dense_mode(points, y, eta, sill, scale):
    """Solve the posterior score equations of Heagerty and Lele's appendix C."""
    cov, sign, spread = (
        sill * np.exp(-cdist(points, points) / scale),
        2 * np.asarray(y) - 1,
        np.sqrt(1 - sill),
    )
    z = eta.copy()
    for _ in range(30):
        u = sign * z / spread
        ratio = np.exp(stats.norm.logpdf(u) - special.log_ndtr(u))
        curvature = ratio * (u + ratio) / spread**2
        z = eta + np.linalg.solve(
            np.eye(len(z)) + cov * curvature,
            cov @ (sign * ratio / spread + curvature * (z - eta)),
        )
    return z


@pytest.mark.parametrize("method", ["lpm", "ilcm"])
@pytest.mark.parametrize(
    "data", [lattice_data(9, 8), village_data(20, 3)], ids=["lattice", "villages"]
)
def test_covering_radii_give_the_dense_mode(method, data):
    data = data.sample(frac=1, random_state=0)
    fit = build("ibee", data, corr=TRUE).fit("none")
    expected = dense_mode(
        data[XY], data["event"], design(data) @ fit.params.to_numpy(), 0.7, 2
    )
    modes = fit.latent_modes(method, radius=50, ilcm_radius=50)
    np.testing.assert_allclose(modes, expected, atol=1e-5)
    assert modes.index.equals(data.index)
    np.testing.assert_allclose(
        fit.smoothed_probability(method, 50, 50),
        special.ndtr(expected / np.sqrt(0.3)),
        atol=1e-5,
    )


def test_conditional_modes_stay_near_the_dense_mode_under_a_long_range():
    # In wide patches of one outcome, the paper's truncated conditionals drift.
    data = pd.DataFrame(grid(36, 30), columns=XY)
    data["event"] = (data["x"] > 3).astype(int)
    corr = sb.Exponential(sill=0.95, range=15)
    fit = sb.iee("event ~ 1", data, XY, corr=corr).fit("none")
    eta = np.full(len(data), fit.params.iloc[0])
    expected = dense_mode(data[XY], data["event"], eta, 0.95, 15)
    assert np.sqrt(np.mean((fit.latent_modes() - expected) ** 2)) < 0.05
    with pytest.warns(sb.DataWarning, match="ilcm_radius must be wide"):
        truncated = fit.latent_modes(ilcm_radius=4)
    assert np.sqrt(np.mean((truncated - expected) ** 2)) > 0.25


def test_local_modes_follow_their_definitions():
    data = lattice_data(10, 9).sample(frac=0.9, random_state=0)
    fit = build("iee", data, corr=TRUE).fit("none")
    eta, y, points = (
        design(data) @ fit.params.to_numpy(),
        data["event"].to_numpy(),
        data[XY].to_numpy(),
    )
    lpm, ilcm = (
        fit.latent_modes("lpm", 2).to_numpy(),
        fit.latent_modes("ilcm", ilcm_radius=2).to_numpy(),
    )
    cov = 0.7 * np.exp(-cdist(points, points) / 2)
    for k in range(0, len(data), 7):
        near = np.flatnonzero(cdist(points[[k]], points)[0] <= 2)
        assert lpm[k] == pytest.approx(
            dense_mode(points[near], y[near], eta[near], 0.7, 2)[near == k][0], abs=1e-5
        )
        rest = near[near != k]
        weights = np.linalg.solve(cov[np.ix_(rest, rest)], cov[rest, k])
        prior = stats.norm(
            eta[k] + weights @ (ilcm - eta)[rest], np.sqrt(0.7 - weights @ cov[rest, k])
        )
        best = optimize.minimize_scalar(
            lambda z, k=k, prior=prior: (
                -prior.logpdf(z) - special.log_ndtr((2 * y[k] - 1) * z / np.sqrt(0.3))
            )
        )
        assert ilcm[k] == pytest.approx(best.x, abs=1e-5)


@pytest.mark.parametrize("method", ["lpm", "ilcm"])
def test_default_radii_are_close_to_the_dense_mode(method, real):
    data = real("simulated_24x24")
    corr = sb.Exponential()
    fit = sb.pairwise_probit("y ~ x", data, ["row", "col"], corr=corr).fit("none")
    expected = dense_mode(
        data[["row", "col"]],
        data["y"],
        fit.predict(which="linear").to_numpy(),
        *fit.dep_params,
    )
    assert np.sqrt(np.mean((fit.latent_modes(method) - expected) ** 2)) < 0.05


def test_a_sill_of_one_gives_usable_maps():
    data = lattice_data(sill=0.999, scale=3)
    fit = build("iee", data, corr=sb.Exponential(sill=1, range=3)).fit("none")
    assert fit.latent_modes().std() > 0.3
    assert sb.roc_curve(fit.smoothed_probability(), data["event"]).auc > 0.95
    assert fit.krige(data.assign(x=data["x"] + 0.5))["mean"].between(0, 1).all()


@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize(
    "link", [sm.families.links.Probit(), sm.families.links.Logit()]
)
@pytest.mark.parametrize("sill", [0.6, 0.9])
def test_krige_is_near_exact_orthant_probabilities(repeats, link, sill):
    rng = np.random.default_rng(repeats)
    points = np.repeat(rng.uniform(0, 4, (9 // repeats, 2)), repeats, axis=0)
    data = pd.DataFrame(points, columns=XY).assign(
        event=[1, 1, 1, 0, 1, 0, 0, 0, 1], shift=rng.normal(0, 0.5, 9)
    )
    corr, family = sb.Exponential(sill=sill, range=2), sm.families.Binomial(link)
    fit = build("iee", data, "1", corr=corr, family=family, offset="shift").fit("none")
    new = pd.DataFrame(
        np.vstack([rng.uniform(0, 4, (2, 2)), points[:1]]), columns=XY
    ).assign(shift=0.3)
    for (_, row), found in zip(new.iterrows(), fit.krige(new)["mean"]):
        sign = np.append(2 * data["event"] - 1, 1)
        limits = sign * special.ndtri(np.append(fit.fittedvalues, fit.predict(row)))
        cov = dense_corr(np.vstack([points, row[XY]]), sill, 2) * np.outer(sign, sign)
        joint, given = (
            stats.multivariate_normal(
                cov=cov[:k, :k], seed=0, abseps=1e-9, maxpts=100_000
            ).cdf(limits[:k])
            for k in (10, 9)
        )
        assert found == pytest.approx(joint / given, abs=0.01)


@pytest.mark.parametrize("cluster", [False, True])
def test_gaussian_margins_give_simple_kriging(cluster):
    data = village_data(30, 3)
    new = pd.concat([scattered_data(12, seed=5), data[:4]], ignore_index=True)
    options = {"family": sm.families.Gaussian(), "cluster_effect": cluster}
    fit = sb.geocopula("level ~ a + b", data, XY, corr=sb.Exponential(), **options)
    fit = fit.fit("none")
    sill, shared = fit.latent_corr.sill, fit.dep_params.get("cluster", 0)

    def cov(a, b):
        distance = cdist(a[XY], b[XY])
        return fit.latent_corr(distance) + shared * (distance == 0)

    weights = np.linalg.solve(
        cov(data, data) + (1 - sill - shared) * np.eye(len(data)), cov(data, new)
    )
    found = fit.krige(new)
    np.testing.assert_allclose(
        found["mean"],
        fit.predict(new) + fit.resid_response.to_numpy() @ weights,
        rtol=1e-7,
    )
    np.testing.assert_allclose(
        found["latent_se"] ** 2,
        sill + shared - (weights * cov(data, new)).sum(axis=0),
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("count", sm.families.Poisson()),
        ("burst", sm.families.NegativeBinomial(alpha=1)),
        ("amount", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_other_margins_match_importance_sampling(response, family):
    data = make_data(
        np.column_stack([np.append([0, 1.1], 50 * np.arange(1, 60)), np.zeros(61)])
    )
    fit = sb.geocopula(
        f"{response} ~ a", data, XY, family=family, corr=TRUE, neighbors=2
    ).fit("none")
    new = data[:1].assign(x=0.4)
    both = pd.concat([data[:2], new])
    if response == "burst":
        family = sm.families.NegativeBinomial(alpha=fit.dep_params["alpha"])
    draws = sb.simulate(
        fit.predict(both).to_numpy(),
        both[XY].to_numpy(),
        TRUE,
        family=family,
        scale=fit.scale,
        nsim=300_000,
        rng=0,
    )
    observed = data[response].to_numpy()[:2, None]
    close = (
        np.abs(draws[:2] - observed) <= (0.07 * observed if response == "amount" else 0)
    ).all(axis=0)
    error = draws[2, close].std() / np.sqrt(close.sum())
    assert fit.krige(new)["mean"].iloc[0] == pytest.approx(
        draws[2, close].mean(), abs=3.5 * error
    )
    midway = new.assign(x=1525.0)
    assert fit.krige(midway)["mean"].iloc[0] == pytest.approx(
        fit.predict(midway).iloc[0], rel=1e-4
    )


def test_probabilities_are_calibrated_by_decile():
    points = np.random.default_rng(0).uniform(0, 90, (14_000, 2))
    y = sb.simulate(0.4, points, sb.Exponential(sill=0.85, range=4), rng=1)[:, 0]
    fit = sb.PairwiseProbit(y[:6000], np.ones(6000), points[:6000]).fit("none")
    p = fit.krige(np.ones(8000), coords=points[6000:])["mean"]
    deciles = (
        pd.DataFrame({"p": p, "y": y[6000:]})
        .groupby(pd.qcut(p, 10), observed=True)
        .mean()
    )
    np.testing.assert_allclose(deciles["y"], deciles["p"], atol=0.045)
    assert np.ptp(deciles["p"]) > 0.75


@pytest.mark.parametrize("name", MODELS)
def test_new_rows_keep_their_order_and_gaps(name):
    fit = build(name, lattice_data(), "a + kind").fit("none")
    new = scattered_data(8, seed=3).set_axis(list("zzyxwvut"))
    whole = fit.krige(new)
    pd.testing.assert_frame_equal(fit.krige(new[::-1])[::-1], whole)
    new.iloc[2, 0] = new.iloc[5, 2] = np.nan
    whole.iloc[[2, 5]] = np.nan
    pd.testing.assert_frame_equal(fit.krige(new), whole)
    with pytest.warns(sb.DataWarning, match="same units"):
        far = fit.krige(new.assign(x=new["x"] + 1e4))
    np.testing.assert_allclose(
        far["mean"].dropna(), fit.predict(new.dropna()), rtol=1e-6
    )
    assert np.isfinite(fit.latent_modes()).all()


def test_given_folds_match_a_manual_loop():
    data = lattice_data()
    folds, predictions = data.index % 2, pd.Series(np.nan, data.index)
    for k in (0, 1):
        predictions[folds == k] = (
            build("pairwise_probit", data[folds != k])
            .fit("none")
            .krige(data[folds == k])["mean"]
        )
    scores = (
        build("pairwise_probit", data).fit("none").cross_validate(folds).loc["kriging"]
    )
    y = data["event"]
    area = stats.mannwhitneyu(predictions[y == 1], predictions[y == 0]).statistic / (
        y.sum() * (1 - y).sum()
    )
    expected = [
        np.mean((y - predictions) ** 2),
        -stats.bernoulli.logpmf(y, predictions).mean(),
        area,
    ]
    np.testing.assert_allclose(scores, expected, rtol=1e-3)


@pytest.mark.parametrize("name", ["ibee", "geocopula", "variogram_gee"])
def test_kriging_helps_less_across_blocks(name):
    fit = build(name, village_data(90, 3, scale=3, sill=0.85)).fit("none")
    random, blocks = (
        fit.cross_validate(4, method, **o).iloc[:, 0]
        for method, o in (("random", {}), ("blocks", {"block_size": 8.1}))
    )
    assert random["kriging"] < random["marginal"]
    assert random["kriging"] < blocks["kriging"]


def test_roc_curves():
    risk = pd.Series([0.9, 0.8, 0.8, 0.4, 0.2, np.nan], list("abcdef"))
    curve = sb.roc_curve(
        risk, pd.Series(["no", "no", "yes", "no", "yes", "yes"], list("fedcba"))
    )
    assert curve.auc == pytest.approx(4.5 / 6)
    assert curve.at_sensitivity(0.6).tolist() == pytest.approx([0.8, 2 / 3, 0.5])


@pytest.mark.parametrize(
    "points",
    [
        grid(9, 7)[3:] * 5,
        np.repeat(np.random.default_rng(0).uniform(0, 9, (30, 2)), 2, axis=0),
    ],
)
def test_the_weighted_average(points):
    y = np.random.default_rng(1).integers(0, 2, len(points))
    distinct = np.unique(points, axis=0)
    weights = (
        cdist(points, points) / np.median(np.sort(cdist(distinct, distinct))[:, 1]) + 1
    ) ** -2
    np.testing.assert_allclose(
        sb.distance_weighted_average(y, points), weights @ y / weights.sum(axis=1)
    )


@pytest.fixture(scope="module")
def observers():
    """Return a fit whose groups are spread over the region, and rows held out."""
    data = pd.DataFrame(np.random.default_rng(0).uniform(0, 100, (700, 2)), columns=XY)
    data["who"], corr = data.index % 25, sb.Exponential(sill=0.3, range=8)
    options = {"family": sm.families.Gaussian(), "groups": data["who"]}
    data["z"] = sb.simulate(0, data[XY], corr, cluster=0.5, rng=1, **options)[:, 0]
    options |= {"groups": "who", "corr": corr, "cluster_effect": True}
    fit = sb.geocopula("z ~ 1", data[:600], XY, **options).fit(
        "none", method="pairwise"
    )
    return fit, data


def test_maps_use_the_distant_members_of_a_group(observers):
    fit, data = observers
    cluster, who = fit.dep_params["cluster"], data["who"].to_numpy()
    cov = 0.3 * np.exp(-cdist(data[XY], data[XY]) / 8) + cluster * (who[:, None] == who)
    scores = fit.resid_response / np.sqrt(fit.scale)
    dense = cov[:, :600] @ np.linalg.solve(
        cov[:600, :600] + (0.7 - cluster) * np.eye(600), scores
    )
    for found, expected in (
        (fit.krige(data[600:])["latent_mean"], dense[600:]),
        (fit.latent_modes("lpm"), dense[:600]),
        (fit.latent_modes("ilcm"), dense[:600]),
    ):
        assert np.sqrt(np.mean((found - expected) ** 2)) < 0.2


def test_missing_and_mistyped_groups_are_not_silently_new(observers):
    fit, data = observers
    new = data[600:603].assign(who=[1, np.nan, 99])
    assert fit.krige(new)["mean"].isna().tolist() == [False, True, False]
    with pytest.warns(sb.DataWarning, match="same type"):
        fit.krige(new.assign(who=["1", "2", "3"]))
