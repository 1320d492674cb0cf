"""One simulated population, observed in every design and put to every use."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import MODELS, PROBIT, XY, dense_corr, grid, pairs_within
from scipy import special, stats

import statsmodels_spatialbinary as sb

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels_spatialbinary.InferenceWarning"
)
SILL, RANGE, SIDE = 0.45, 2.5, 44
KM = 180 / np.pi / 6371.0088  # in degrees of latitude
# The variogram takes weights, but says that they serve its mean alone.
NOT_OFFERED = {
    "cross_ratio": {"time"},
    "variogram_gee": {"time", "counts", "case-control"},
}


def make_population():
    """Return cells with their marginal chance, and the chance given the field."""
    rng, points = np.random.default_rng(3), grid(SIDE, SIDE)
    cells = pd.DataFrame(points, columns=XY)
    cells["a"], cells["c"] = rng.normal(size=(2, len(cells)))
    root = np.linalg.cholesky(dense_corr(points, 1, RANGE))
    field = np.sqrt(SILL) * stats.zscore(root @ rng.normal(size=len(cells)))
    eta = -0.9 + 0.5 * cells["a"] + 0.25 * cells["c"]
    east = cells["x"] >= SIDE / 2
    return cells.assign(
        field=field,
        marginal=special.ndtr(eta),
        p=special.ndtr((eta + field) / np.sqrt(1 - SILL)),
        zone=2 * east + (cells["y"] >= SIDE / 2),
        half=east,
        own_x=cells["x"] + 1000.3 * east,
        lon=20 + cells["x"] * KM / np.cos(np.radians(50)),
        lat=50 + (cells["y"] - SIDE / 2) * KM,
        year=2,
        w=1.0,
    )


POPULATION = make_population()


def observe(design):
    """Return a sample, in which ``k`` of ``n`` are events, and the model's options."""
    rng, cells = np.random.default_rng(1), POPULATION
    seen, options = cells.sample(800, random_state=1).assign(n=1), {"coords": XY}
    if design == "counts":
        seen = seen[:300].assign(n=10)
    elif design == "time":
        seen = pd.concat([seen[:300].assign(year=t) for t in range(3)])
        options["time"] = "year"
    elif design == "case-control":
        seen, options["weights"] = cells.assign(n=1), "w"
    elif design == "replicates":
        options |= {"coords": ["own_x", "y"], "replicates": "half"}
    elif design == "offset":
        options["offset"] = "known"
    elif design == "degrees":
        options |= {"coords": ["lon", "lat"], "lonlat": True}
    seen = seen.assign(k=rng.binomial(seen["n"], seen["p"])).reset_index(drop=True)
    if design == "case-control":
        chance = np.where(seen["k"], 1, 0.2)
        seen = seen.assign(w=1 / chance)[rng.random(len(seen)) < chance]
    return seen, options


DESIGNS = ["plain", "case-control", "counts", "time", "replicates", "offset", "degrees"]
CASES = [(d, m) for d in DESIGNS for m in MODELS if d not in NOT_OFFERED.get(m, ())]


class Case:
    """A fit, and the true coefficients on the scale of its link."""

    def __init__(self, design, name):
        self.design, self.linear = design, name == "variogram_gee"
        logit, gaussian = sm.families.Binomial(), sm.families.Gaussian()
        family = {"cross_ratio": logit, "variogram_gee": gaussian}.get(name, PROBIT)
        self.truth = smf.glm("marginal ~ a + c", POPULATION, family=family).fit().params
        seen, options = observe(design)
        self.cells, seen = (
            x.assign(known=self.truth["c"] * x["c"]) for x in (POPULATION, seen)
        )
        if (design, name) == ("counts", "cross_ratio"):
            options["lorelogram"] = "exponential"
        left = "k + I(n - k)" if design == "counts" else "k"
        right = "a" if design == "offset" else "a + c"
        self.fit = getattr(sb, name)(f"{left} ~ {right}", seen, **options).fit()
        # The latent correlation that the field has between these near sites.
        pairs = pairs_within(seen[XY], 2.5)
        apart = np.any(np.diff(seen[XY].to_numpy()[[*pairs],], axis=0)[0], axis=1)
        field, w = (seen[x].to_numpy()[[*pairs],].prod(axis=0) for x in ("field", "w"))
        self.near = np.average(field, weights=w * apart)
        people = seen.loc[seen.index.repeat(seen["n"])].assign(site=lambda d: d.index)
        people["k"] = 1 * (people.groupby("site").cumcount() < people["k"])
        plot = people.groupby(XY).ngroup().to_numpy()
        glm = smf.glm("k ~ a + c", people, family=family, var_weights=people["w"])
        self.clustered = glm.fit(cov_type="cluster", cov_kwds={"groups": plot}).bse


@pytest.fixture(scope="module", params=CASES, ids="-".join)
def case(request):
    return Case(*request.param)


def check_table(case):
    fit, names = case.fit, [x for x in case.truth.index if x in case.fit.params]
    assert fit.converged
    low, high = fit.conf_int(0.002).loc[names].to_numpy().T
    assert np.all((low < case.truth[names]) & (case.truth[names] < high))
    # The covariate is noise, so errors that cluster by site are nearly right for it.
    assert 0.65 < fit.bse["a"] / case.clustered["a"] < 1.5


def check_effects(case):
    density = stats.norm.pdf(special.ndtri(POPULATION["marginal"]))
    found = case.fit.effects("a").loc["a"]
    assert abs(found["estimate"] - 0.5 * density.mean()) < 3 * found["se"] < 0.08
    assert case.fit.varying_effects().loc["a", "pvalue"] > 0.005


def check_diagnostics(case):
    fit = case.fit
    assert fit.pearson_gof().loc["all", "normalized"] == pytest.approx(1, abs=0.2)
    near, far = fit.correlogram(bins=[0.5, 2.5, 9, 16])["correlation"].iloc[[-3, -1]]
    # A linear model sees the correlation of the responses, which is about half.
    expected = case.near * (0.5 if case.linear else 1)
    assert near == pytest.approx(expected, abs=0.13)
    assert far == pytest.approx(0, abs=0.06)
    level = fit.variogram(bins=[9, 16])["semivariance"].iloc[-1] / fit.scale
    assert level == pytest.approx(1, abs=0.2)


def check_maps(case):
    cells, truth = case.cells, POPULATION["p"]
    error = case.fit.krige(cells)["mean"] - truth
    assert abs(error.mean()) < 0.035
    assert (error**2).mean() < 0.85 * ((case.fit.predict(cells) - truth) ** 2).mean()
    some = cells[::5]
    zones = case.fit.aggregate(some, by="zone", nsim=100)
    gaps = zones["estimate"] - some.groupby("zone")["p"].mean()
    assert np.all(gaps.abs() < 3.3 * zones["se"]) and zones["se"].max() < 0.05


def check_validation(case):
    scores, marginal = case.fit.cross_validate(method="loo"), POPULATION["marginal"]
    brier = scores["rmse"] ** 2 if case.linear else scores["brier"]
    assert brier["marginal"] == pytest.approx((marginal * (1 - marginal)).mean(), 0.15)
    assert brier["kriging"] < brier["marginal"]


def test_every_use_agrees_with_the_truth(case):
    check_table(case)
    check_effects(case)
    check_diagnostics(case)
    check_maps(case)
    check_validation(case)
