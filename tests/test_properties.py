"""Small random designs end in a usable fit, or in one of our own errors."""

import os
import traceback
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import MODELS, grid, make_data
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsmodels_spatialbinary as sb

SEEDS = int(os.environ.get("PROPERTY_SEEDS", "25"))
FAMILIES = [
    ("event", sm.families.Binomial()),
    ("level", sm.families.Gaussian()),
    ("count", sm.families.Poisson()),
    ("burst", sm.families.NegativeBinomial(alpha=1)),
    ("amount", sm.families.Gamma(sm.families.links.Log())),
]


def random_data(rng):
    dimension, n = rng.integers(1, 4), rng.integers(8, 120)
    points = grid(*rng.integers(2, int(1.6 * n ** (1 / dimension)) + 2, dimension))
    kind = rng.choice(["lattice", "holes", "scattered", "ties", "clumps"])
    if kind == "holes":
        points = points[rng.permutation(len(points))[: max(4, len(points) * 2 // 3)]]
    elif kind != "lattice":
        points = rng.uniform(0, 10, (n, dimension))
        if kind != "scattered":
            points = points[rng.integers(0, rng.integers(2, n), n)]
            points += (kind == "clumps") * rng.normal(0, 0.01, points.shape)
    data = make_data(
        points,
        rng.integers(10**6),
        rng.choice([0, 0.5, 0.999]),
        rng.choice([0.3, 2, 30]),
    )
    data["event"] = (
        data["level"] - 3 + special.ndtri(rng.choice([0.05, 0.5, 0.9])) > 0
    ).astype(int)
    return data, ["x", "y", "z"][:dimension]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_designs(name, seed):
    rng = np.random.default_rng([seed, MODELS.index(name)])
    data, coords = random_data(rng)
    shapes = [
        sb.Exponential(),
        sb.Matern(),
        sb.Spherical(),
        sb.PoweredExponential(power=None),
    ]
    left, options = (
        "level" if name == "variogram_gee" else "event",
        {"corr": shapes[rng.integers(4)]},
    )
    if name == "cross_ratio":
        options = {"lorelogram": rng.choice(["inverse", "exponential"])}
    elif name == "geocopula":
        left, options["family"] = FAMILIES[rng.integers(5)]
    formula = f"{left} ~ {rng.choice(['1', 'a', 'a + b', 'b + kind'])}"
    fitting = [{}, {}, {"calibrate": False}, {"cov_type": "model"}][rng.integers(4)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = getattr(sb, name)(formula, data, coords, **options).fit(**fitting)
            kriged, modes, summary = (
                fit.krige(data[:5]),
                fit.latent_modes(),
                str(fit.summary()),
            )
        except ValueError as error:
            origin = traceback.extract_tb(error.__traceback__)[-1]
            if (
                isinstance(error, np.linalg.LinAlgError)
                or "statsmodels_spatialbinary" not in origin.filename
                or "raise" not in origin.line
            ):
                raise
            return
    ours = sb.DataWarning, sb.InferenceWarning, ConvergenceWarning
    assert [str(w) for w in caught if not issubclass(w.category, ours)] == []
    assert fit.converged or "Converged:False" in summary.replace(" ", "")
    for values in (
        fit.params,
        fit.conf_int(),
        fit.pvalues,
        fit.dep_params,
        kriged,
        modes,
    ):
        assert np.isfinite(values).all(axis=None)
    scale = fit.bse.to_numpy()
    assert np.linalg.eigvalsh(fit.cov_params() / np.outer(scale, scale)).min() > 0
