"""Maps of a population from samples that favour some of its outcomes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import BINARY, XY, build, grid
from scipy import special, stats
from scipy.spatial.distance import cdist

import statsmodels_spatialbinary as sb


def population(sill=0.5, seed=0):
    rng, data = np.random.default_rng(seed), pd.DataFrame(grid(36, 36), columns=XY)
    root = np.linalg.cholesky(np.exp(-cdist(data, data) / 4))
    data["a"] = rng.normal(size=len(data))
    data["mean"] = (
        0.4 * data["a"] - 1 + np.sqrt(sill) * root @ rng.normal(size=len(data))
    )
    data["z"] = data["mean"] + np.sqrt(1 - sill) * rng.normal(size=len(data))
    p = special.ndtr(data["mean"] / np.sqrt(1 - sill))
    return data.assign(p=p, event=(data["z"] > 0) * 1)


ALL = population()
WEST = ALL["x"] < 18


def sampled(chance, data=ALL):
    return data.assign(w=1 / chance)[
        np.random.default_rng(1).random(len(data)) < chance
    ]


@pytest.mark.parametrize("name", BINARY)
def test_every_use_describes_the_population(name):
    seen = sampled(np.where(ALL["event"], 0.9, 0.15))
    fit, share = build(name, seen, "a", weights="w").fit("none"), ALL["event"].mean()
    assert seen["event"].mean() > share + 0.3
    risk = fit.krige(ALL, interval=0.9)
    assert risk["mean"].mean() == pytest.approx(share, abs=0.025)
    assert ALL["p"].between(risk["lower"], risk["upper"]).mean() > 0.8
    assert (risk["mean"] - ALL["p"]).std() < 0.85 * (fit.predict(ALL) - ALL["p"]).std()
    for kind in ("mean", "response"):
        draws = fit.simulate_at(ALL, 60, kind, rng=0)
        assert draws.mean(axis=None) == pytest.approx(share, abs=0.03)
    modes = np.average(fit.latent_modes(), weights=seen["w"])
    assert modes == pytest.approx(ALL["mean"].mean(), abs=0.2)
    scores = fit.cross_validate(method="loo")["log_loss"]
    assert scores["kriging"] < scores["marginal"]


@pytest.mark.parametrize(
    ("sill", "rates"),
    [
        (0.99, lambda d: np.where(d["event"], 0.9, 0.15)),
        (0.5, lambda d: np.where(WEST, np.where(d["event"], 0.9, 0.12), 0.3)),
        (0.5, lambda d: np.where(d["event"], 0.8, np.where(d["a"] > 0, 0.4, 0.1))),
    ],
    ids=["no nugget", "rates by district", "matched on a covariate"],
)
def test_zones_are_unbiased_in_other_designs(sill, rates):
    data = population(sill)
    seen = sampled(rates(data), data)
    fit = build("iee", seen, "a", weights="w").fit()
    zones = fit.aggregate(data, WEST, kind="response", nsim=200)
    truth = data["event"].groupby(WEST).mean()
    events, cells = (
        x.groupby(WEST).sum() for x in (seen["w"] * seen["event"], seen["w"])
    )
    np.testing.assert_allclose(zones["estimate"], events / cells, atol=0.03)
    assert truth.between(zones["lower"], zones["upper"]).all()


@pytest.mark.parametrize("many", [False, True], ids=["dense", "tiles"])
def test_high_values_that_were_sampled_more_do_not_raise_the_map(many):
    seen = sampled(np.where(ALL["z"] > -0.5, 0.5, 0.12) * (1 + many))
    assert (len(seen) > 400) == many
    fits = (
        sb.geocopula("z ~ a", seen, XY, family=sm.families.Gaussian(), weights=w)
        for w in ("w", None)
    )
    weighted, plain = (
        (x.fit("none").krige(ALL)["mean"] - ALL["z"]).mean() for x in fits
    )
    assert abs(weighted) < 0.1 < 0.25 < plain


def test_weights_that_follow_place_alone_waste_nothing():
    seen = sampled(np.where(WEST, 0.5, 0.1))
    maps = [
        build("iee", rows, "a", weights=w).fit("none").krige(ALL)["mean"]
        for rows, w in [(seen, "w"), (seen.assign(w=7 * seen["w"]), "w"), (seen, None)]
    ]
    np.testing.assert_allclose(maps[0], maps[1], atol=1e-6)
    assert (maps[0] - maps[2]).abs().mean() < 0.015


def test_counts_with_weights_equal_their_individuals():
    seen = sampled(np.where(ALL["event"], 0.9, 0.3)).assign(n=1)
    seen[XY] = seen[XY] // 4 * 4
    counts = seen.groupby([*XY, "w"], as_index=False)[["event", "n"]].sum()
    people = sb.iee("event ~ 1", seen, XY, weights="w").fit("none")
    places = sb.iee("event + I(n - event) ~ 1", counts, XY, weights="w").fit("none")
    cells = ALL[XY] // 4 * 4
    np.testing.assert_allclose(people.krige(cells), places.krige(cells), atol=1e-4)
    assert people.krige(cells)["mean"].mean() == pytest.approx(
        ALL["event"].mean(), abs=0.025
    )


def test_counts_sampled_by_presence_keep_their_mean():
    z = ALL["z"] - 0.4 * ALL["a"] + 1
    data = ALL.assign(k=stats.poisson.ppf(special.ndtr(z), 0.3))
    seen = sampled(np.where(data["k"] > 0, 0.6, 0.1), data)
    family = sm.families.Poisson()
    fit = sb.geocopula("k ~ 1", seen, XY, family=family, weights="w").fit("none")
    assert fit.krige(data)["mean"].mean() == pytest.approx(data["k"].mean(), rel=0.15)


def test_rates_of_sampling_may_differ_by_village():
    rng, villages = np.random.default_rng(0), ALL.sample(40, random_state=0)
    people = villages.loc[villages.index.repeat(300)].assign(
        ratio=lambda d: 2 ** (d["y"] % 4)
    )
    people["event"] = rng.binomial(1, people["p"])
    seen = sampled(np.where(people["event"], 1, 1 / people["ratio"]), people)
    fit = build("iee", seen, "a", weights="w").fit("none")
    assert (fit.krige(villages)["mean"] - villages["p"]).abs().mean() < 0.02
