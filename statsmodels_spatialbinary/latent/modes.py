"""Empirical Bayes modes of the latent field (Heagerty and Lele, section 5)."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import bicgstab, spsolve
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import warn
from .._limits import enforce, enforce_dense
from .._typing import Array
from ..numerics.linalg import solve_definite
from ..numerics.parallel import run_tasks, slices
from ..space.blocks import congruent
from .correlation import decay_distance
from .model import LatentModel, definite
from .nodes import Evidence, FieldCovariance, Nodes

# Without a nugget the modes collapse onto the threshold, so one is always left.
LEAST_NOISE = 0.05
_DEFAULT_NEIGHBORS = {"radius": 69, "ilcm_radius": 49}
_TOLERANCE = 1e-7
_LARGEST_DIRECT_SOLVE = 1500


def _neighborhoods(
    model: LatentModel, nodes: Nodes, radius: float | None, name: str
) -> Array:
    """Return the nodes around each node, in ascending order and padded with -1."""
    sites, tree = model.sites, nodes.tree
    units = float(sites.snap(np.array(sites.diameter))) / sites.diameter
    if radius is None:
        reach = max(decay_distance(model.corr, 0.01), 3 * sites.spacing) * units
        size = min(_DEFAULT_NEIGHBORS[name], len(nodes))
    else:
        reach = sites.reach(radius) * units + 3
        probes = tree.data[:: 1 + len(nodes) // 200]
        counts = tree.query_ball_point(probes, reach, return_length=True)
        cause, remedy = f"{name} {radius:g}", f"Use a smaller {name}."
        sets = 1 if counts.min() == len(nodes) else len(nodes)
        enforce_dense(
            int(counts.max()), 5 * sets * float(counts.max()) ** 3, cause, remedy
        )
        total = len(nodes) * float(counts.max())
        enforce(
            "max_pairs", total, f"{cause} gives about {total:,.0f} neighbours", remedy
        )
        size = int(tree.query_ball_point(tree.data, reach, return_length=True).max())
    near = np.empty((len(nodes), size), dtype=np.int32)
    for part in slices(len(nodes), 2**20 / size):
        found = tree.query(tree.data[part], size, distance_upper_bound=reach)[
            1
        ].reshape(-1, size)
        own = np.arange(part.start, part.stop)
        crowded_out = ~(found == own[:, None]).any(axis=1)
        found[crowded_out, -1] = own[crowded_out]
        near[part] = np.sort(np.where(found < len(nodes), found, -1), axis=1)
    return near


def _priors(
    covariance: FieldCovariance, places: Array, real: Array, unit: float
) -> tuple[Array, Array]:
    """Return the covariance matrices of the distinct shapes of sets, and each set's."""
    offsets = (places - places[:, -1:]) * real[:, :, None]
    offsets[..., :-1] = np.round(offsets[..., :-1] / unit)
    offsets[..., -1] = np.where(
        real, offsets[..., -1] * (covariance.cluster > 0), np.inf
    )
    kinds, examples = congruent(offsets + 0.0)
    real = real[examples]
    matrices = covariance(places[examples], places[examples])
    matrices *= real[:, :, None] & real[:, None, :]
    np.einsum("...ii->...i", matrices)[:] = covariance.variance * (1 + 1e-10)
    return matrices, kinds


def _local_modes(
    covariance: FieldCovariance,
    unit: float,
    places: Array,
    real: Array,
    evidence: Evidence,
    start: Array,
) -> Array:
    """Maximise the posterior of each stacked set of nodes, by Newton's method."""
    priors, kinds = _priors(covariance, places, real, unit)
    field, size = start * real, real.shape[1]
    todo = np.arange(len(field))
    for _ in range(100):
        members = (todo[:, None] * size + np.arange(size)).ravel()
        slope, curvature = evidence.take(members).derivatives(field[todo].ravel())
        noise = 1 / np.maximum(curvature.reshape(-1, size) * real[todo], 1e-12)
        pseudo = (field[todo] + slope.reshape(-1, size) * noise) * real[todo]
        matrices = priors[kinds[todo]]
        np.einsum("...ii->...i", matrices)[:] += noise
        with definite(covariance.corr):
            weights = solve_definite(matrices, pseudo[:, :, None])
        np.einsum("...ii->...i", matrices)[:] = covariance.variance
        moved = (matrices @ weights)[:, :, 0]
        change = np.abs(moved - field[todo]).max(axis=1)
        field[todo] = moved
        todo = todo[change > 0.3 * np.sqrt(_TOLERANCE)]  # the next step is its square
        if not len(todo):
            break
    return field


def _conditional_weights(
    covariance: FieldCovariance, unit: float, places: Array, real: Array, own: Array
) -> Array:
    """Return each node's row of the precision matrix of its neighbourhood."""
    priors, kinds = _priors(covariance, places, real, unit)
    distinct, first, which = np.unique(
        kinds * real.shape[1] + own, return_index=True, return_inverse=True
    )
    targets = np.eye(real.shape[1])[own[first], :, None]
    with definite(covariance.corr):
        rows = solve_definite(priors[distinct // real.shape[1]], targets)[which, :, 0]
    return rows


def _unit(model: LatentModel) -> float:
    """Return the length below which two neighbourhoods count as congruent."""
    return 1e-7 * model.sites.spacing


def _own_places(near: Array) -> Array:
    return (near == np.arange(len(near))[:, None]).argmax(axis=1)


def local_modes(
    model: LatentModel, nodes: Nodes, radius: float | None, start: Array
) -> Array:
    """Return each node's mode given the responses within ``radius`` (LPM)."""
    near = _neighborhoods(model, nodes, radius, "radius")
    which, examples = congruent(near)  # equal sets are solved once
    rank = np.argsort(np.argsort(examples))
    sets, modes = near[np.sort(examples)], []
    size = near.shape[1]
    for batch in slices(len(sets), 2**21 / size):  # bounds the memory of the tasks
        tasks = [
            (
                nodes.covariance,
                _unit(model),
                nodes.places[s],
                s >= 0,
                nodes.evidence.take(s.ravel()),
                start[s],
            )
            for s in (
                sets[batch][part] for part in slices(len(sets[batch]), 2**20 / size**2)
            )
        ]
        modes += run_tasks(_local_modes, tasks, "local modes")
    return np.concatenate(modes)[rank[which], _own_places(near)]


def _precision_rows(model: LatentModel, nodes: Nodes, near: Array) -> sparse.csr_array:
    """Stack each node's row of the precision matrix of its set in ``near``."""
    (count, size), own, parts = near.shape, _own_places(near), []
    for batch in slices(count, 2**21 / size):
        some, mine = near[batch], own[batch]
        tasks = [
            (
                nodes.covariance,
                _unit(model),
                nodes.places[some[s]],
                some[s] >= 0,
                mine[s],
            )
            for s in slices(len(some), 2**21 / size**2)
        ]
        parts += run_tasks(_conditional_weights, tasks, "conditional weights")
    real = near >= 0
    starts = np.append(0, np.cumsum(real.sum(axis=1)))
    entries = np.concatenate(parts)[real], near[real], starts
    return sparse.csr_array(entries, shape=(count, count))


def _fixed_point(
    precision: sparse.csr_array, evidence: Evidence, start: Array
) -> Array | None:
    """Solve the conditional score equations, or return None if they are unstable."""
    field, diagonal = start.copy(), precision.diagonal()
    for _ in range(60):
        slope, curvature = evidence.derivatives(field)
        matrix = precision + sparse.diags_array(curvature)
        right = slope - precision @ field
        if len(field) <= _LARGEST_DIRECT_SOLVE:
            step = spsolve(matrix, right)
        else:  # a rough step does nearly as well as an exact one
            scaling = sparse.diags_array(1 / (diagonal + curvature))
            step = bicgstab(matrix, right, rtol=0.02, maxiter=1000, M=scaling)[0]
        largest = np.abs(step).max()
        if largest < _TOLERANCE:
            return field + step
        if not step @ right > 0:
            break
        field += step / max(1, largest / 2)
    return None


def conditional_modes(
    model: LatentModel, nodes: Nodes, radius: float | None, start: Array
) -> Array | None:
    """
    Return the fixed point of iterated local conditional modes (ILCM), if found.

    Site-by-site sweeps crawl under strong dependence; Newton's method on all the
    conditional score equations at once reaches the same point.
    """
    near = _neighborhoods(model, nodes, radius, "ilcm_radius")
    if (near >= 0).all() and near.shape[1] == len(near):
        return local_modes(model, nodes, np.inf, start)  # every conditional is exact
    if radius is not None:
        return _fixed_point(_precision_rows(model, nodes, near), nodes.evidence, start)
    # Under a long range the paper's truncated conditionals belong to no joint law, and
    # drift far from the mode. Conditioning on earlier neighbours always gives a law.
    rank = np.argsort(np.lexsort(nodes.search.T))
    earlier = np.where(rank[near] <= rank[:, None], near, -1)
    rows = _precision_rows(model, nodes, earlier)
    precision = rows.T @ sparse.diags_array(1 / rows.diagonal()) @ rows
    return _fixed_point(precision.tocsr(), nodes.evidence, start)


def posterior_modes(
    model: LatentModel,
    y: Array,
    method: str,
    radius: float | None,
    ilcm_radius: float | None,
) -> tuple[Array, float]:
    """Return the mode of F at each observation, and the variance of the noise."""
    nodes = Nodes.of(model, y, LEAST_NOISE)
    if nodes.covariance.variance == 0:
        return np.zeros(len(y)), 1.0
    field = nodes.evidence.mode(0.0, nodes.covariance.variance)[0]
    # ILCM's fixed point does not depend on its start, so LPM runs only if needed.
    if method == "lpm" or radius is not None:
        field = local_modes(model, nodes, radius, field)
    if method == "ilcm":
        found = conditional_modes(model, nodes, ilcm_radius, field)
        if found is not None:
            field = found
        else:
            if radius is None:
                field = local_modes(model, nodes, None, field)
            warn(
                "ILCM did not converge, so these are the modes of "
                'method="lpm". An ilcm_radius must be wide beside the range; '
                "the default, None, has no such limit.",
                ConvergenceWarning,
            )
    return field[nodes.of_observation], nodes.evidence.noise
