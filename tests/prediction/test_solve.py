"""The fast routes to covariances, posteriors and draws, against dense formulas."""

import numpy as np
import pytest
from helpers import grid
from scipy import special, stats
from scipy.spatial.distance import cdist

import statsmodels_spatialbinary as sb
from statsmodels_spatialbinary.latent.correlation import shape_at
from statsmodels_spatialbinary.latent.timed import Timed
from statsmodels_spatialbinary.prediction import draws, single, systems
from statsmodels_spatialbinary.prediction.gridded import (
    Circulant,
    GriddedKernel,
    filled_lattice,
)
from statsmodels_spatialbinary.prediction.kernel import JITTER, Kernel
from statsmodels_spatialbinary.prediction.kriging import Posterior
from statsmodels_spatialbinary.space.sites import Clock

CLOCK = Clock(axis=2, start=0.0, pace=3.0, gap=1.0, span=4.0)
ROUGH, SMOOTH = [0.15, 0.25, 0.2, 0.2, 0.19], [0, 1e-5, 1e-3, 0.4, 0.5]


def ladder(sills, **options):
    return sb.Nested(
        *(sb.Matern(sill=s, range=2.0**k / 2, **options) for k, s in enumerate(sills))
    )


def lags(a, b):
    return a.T[:, :, None] - b.T[:, None, :]


MIXED = sb.Nested(
    sb.Exponential(sill=0.2, range=0.3),
    sb.Matern(sill=0.3, range=2),
    sb.Matern(sill=0.3, range=5, nu=0.8),
    sb.Exponential(sill=0.1, range=1e5),
)
MODELS = {
    "one part": sb.Matern(sill=0.7, range=2),
    "rough": ladder(ROUGH),
    "smooth": ladder(SMOOTH),
    "anisotropic": ladder(ROUGH, angle=30, ratio=3),
    "mixed": MIXED,
    "kinked": sb.Nested(sb.Spherical(sill=0.5, range=3), sb.Matern(sill=0.2, range=9)),
    "lasting": Timed(MIXED, CLOCK, 0.3, 2.0),
    "memories": Timed(MIXED, CLOCK, memories=(0.02, np.inf, 2.0, 0.02)),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("size", [60, 530])
def test_kernels_match_their_models(name, size):
    points = np.random.default_rng(0).uniform(0, 12, (size, 3))
    points[1], points[2], points[3, 0] = points[0], points[0] + 1e-7, 1e9
    kernel, lag = Kernel(MODELS[name], 0.8), lags(points, points)
    expected = 0.8 * shape_at(MODELS[name], lag)
    for found in (kernel.among(points), kernel.between(points, points), kernel.at(lag)):
        np.testing.assert_allclose(found, expected, rtol=0, atol=5e-9)
    rough = kernel.between(points, points, np.float32)
    assert rough.dtype == np.float32
    np.testing.assert_allclose(rough, expected, rtol=0, atol=1e-4)


def test_each_part_keeps_its_shape_in_time():
    points = np.random.default_rng(0).uniform(0, 9, (30, 3))
    corr, (space, time) = MODELS["memories"], np.split(points, [2], axis=1)
    expected = sum(
        part(cdist(space, space)) * np.exp(-cdist(time, time) / 3 / memory)
        for part, memory in zip(MIXED.parts, corr.memories)
    )
    found = corr.sill * shape_at(corr, lags(points, points))
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("width", [0.01, 3, 100])
def test_a_tabulated_smooth_field_stays_definite(width):
    points = np.random.default_rng(0).uniform(0, width, (700, 2))
    matrix = Kernel(ladder(SMOOTH, nu=2.5), 1.0).among(points)
    assert np.linalg.eigvalsh(matrix)[0] > -JITTER / 10


@pytest.mark.parametrize(
    ("shape", "name"),
    [
        ((40,), "mixed"),
        ((9, 14), "anisotropic"),
        ((12, 1), "rough"),
        ((7, 6, 3), "memories"),
    ],
)
def test_lattice_covariances_are_exact(shape, name):
    rng, kernel = np.random.default_rng(0), Kernel(MODELS[name], 0.8)
    points = np.argwhere(rng.random(shape) < 0.9) * [0.7, 1.1, 3][: len(shape)] + 5
    points = rng.permutation(np.vstack([points, points[:2]]))
    gridded, dense = GriddedKernel(kernel, filled_lattice(points)), kernel.among(points)
    np.testing.assert_allclose(gridded.among(points), dense, atol=1e-8)
    cells, x = gridded.coordinates(points), rng.normal(size=(len(points), 2))
    np.testing.assert_allclose(gridded.at(lags(cells, cells)), dense, atol=1e-8)
    product = Circulant(gridded, points).covariance(x)
    np.testing.assert_allclose(product, dense @ x + JITTER * x, atol=1e-7)


def test_points_near_a_lattice_are_not_moved_onto_it():
    points = grid(12, 12).astype(float)
    points[points[:, 0] == 5, 0] += 0.02
    assert filled_lattice(points) is None


def posterior(points, corr, mean=0.4, neighbors=None):
    y = sb.simulate(mean, points, corr, rng=1)[:, 0]
    fit = sb.IEE(y, np.ones(len(y)), points, corr=corr).fit("none")._fit
    return Posterior.of(fit.latent, fit.estimator.sample.y, neighbors)


def left_out_chances(found):
    mean, variance = found.cavity
    return special.ndtr((found.model.eta + mean) / np.sqrt(variance + found.noise))


@pytest.mark.parametrize("sills", [ROUGH, SMOOTH], ids=["rough", "smooth"])
@pytest.mark.parametrize("route", ["exact", "transform", "vecchia"])
def test_cavities_are_near_the_dense_ones(route, sills, monkeypatch):
    if route != "exact":
        monkeypatch.setattr(systems, "_LARGEST_EXACT", 0)
    points = grid(26, 24)
    if route == "vecchia":
        points = np.random.default_rng(0).uniform(0, 25, (620, 2))
    found, dense = (posterior(points, ladder(sills), neighbors=k) for k in (None, 700))
    assert bool(found.system.layout.lattice) == (route == "transform")
    assert found.system.layout.rough == (sills is ROUGH)
    error = left_out_chances(found) - left_out_chances(dense)
    # The other two routes multiply by the exact covariance.
    assert np.sqrt(np.mean(error**2)) < (0.007 if route == "vecchia" else 0.003)
    assert np.std(np.log(found.cavity.variance / dense.cavity.variance)) < 0.03


def test_further_columns_are_solved_exactly_for_few_nodes():
    rng = np.random.default_rng(0)
    found = posterior(rng.uniform(0, 20, (450, 2)), MIXED)
    system, values = found.system, rng.normal(size=(450, 3))
    spatial = MIXED(cdist(system.points, system.points))
    expected = np.linalg.solve(spatial + np.diag(system.noise), values)
    weights, field = found.solve(values)
    np.testing.assert_allclose(weights, expected, atol=1e-4)
    np.testing.assert_allclose(field, spatial @ expected, atol=1e-4)


def test_the_normal_law_in_single_precision():
    z = single.standard_normal(np.random.default_rng(0), (4000, 50), np.float32)
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.01
    intercept, slope = np.linspace(-12, 12, 4000)[:, None], np.full((4000, 1), 0.5)
    expected = special.ndtr(intercept + slope * z)
    found = single.ndtr_of_line(intercept, slope, z)
    np.testing.assert_allclose(found, expected, rtol=0, atol=6e-5)
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=1e-22)


@pytest.mark.parametrize("kind", ["mean", "response"])
def test_draws_at_many_places_have_the_law_of_those_at_few(kind, monkeypatch):
    points, corr = grid(16, 15), ladder(0.7 * np.array(ROUGH))
    y = sb.simulate(0.3, points[::3], corr, rng=1)[:, 0]
    fit = sb.IEE(y, np.ones(80), points[::3], corr=corr).fit("none")

    def drawn():
        options = {"coords": points, "rng": 0}
        return fit.simulate_at(np.ones(240), 6000, kind, **options).to_numpy()

    few = drawn()
    monkeypatch.setattr(draws, "_MANY_PLACES", 0)
    many = drawn()
    np.testing.assert_allclose(many.mean(axis=1), few.mean(axis=1), atol=0.035)
    assert many.mean() == pytest.approx(few.mean(), abs=0.003)
    assert many.var(axis=1).mean() == pytest.approx(few.var(axis=1).mean(), rel=0.02)
    assert many.mean(axis=0).std() == pytest.approx(few.mean(axis=0).std(), rel=0.05)
