"""Splines as functions of the physical point: derivatives by x, and the inverse of the map."""

import numpy as np
import scipy.spatial

from dolfinx_iga2.splines import jets
from dolfinx_iga2.splines.patch import Patch
from dolfinx_iga2.splines.tensor import TensorBasis
from dolfinx_iga2.support.arrays import Floats, Ints

_NEWTON_STEPS = 60
_STARTS = 12


def tabulate_physical(
    patch: Patch, basis: TensorBasis, cells: Ints, local: Floats, order: int
) -> Floats:
    """Jets of the basis by x, as [cell, point, jet, function]."""
    table = np.moveaxis(basis.tabulate(cells, local, order), 0, -2)
    if order == 0:
        return table
    try:
        return np.linalg.inv(jets.chain_rule(patch.jets(cells, local, order), order)) @ table
    except np.linalg.LinAlgError:
        raise ValueError("derivatives are undefined where the patch's map is singular") from None


def volume_factors(patch: Patch, cells: Ints, local: Floats) -> Floats:
    """|det ∂x/∂ξ| by the cells' own coordinates, as [cell, point]."""
    return np.abs(np.linalg.det(np.moveaxis(patch.jets(cells, local, 1)[1:], 0, -1)))


def find_parameters(patch: Patch, points: Floats) -> Floats:
    """The parameters that the patch maps to the points. A point outside it is an error."""
    geometry = patch.geometry
    axes = []
    for factor in geometry.factors:
        per_cell = max(1, 16 // factor.num_cells)
        samples = factor.cell_samples((np.arange(per_cell) + 0.5) / per_cell)
        axes.append(samples[:: max(1, len(samples) // round(30_000 ** (1 / patch.dim)))])
    seeds = geometry.on_grid(patch.control_points, axes)[0].reshape(-1, patch.dim)
    tree = scipy.spatial.KDTree(seeds)
    extent = np.ptp(patch.control_points.reshape(-1, patch.dim), axis=0).max()
    round_off = 8 * np.finfo(float).eps * np.abs(patch.control_points).max()

    parameters = np.empty_like(points)
    missing = np.arange(len(points))
    for attempt in range(_STARTS):
        # Ever more distant seeds: the nearest may lie across a slit or a seam.
        _, seed = tree.query(points[missing], k=[min(int(1.6**attempt + attempt), len(seeds))])
        indices = np.unravel_index(seed[:, 0], [len(axis) for axis in axes])
        start = np.stack([axis[index] for axis, index in zip(axes, indices)], axis=1)
        parameters[missing], distance = _newton(patch, points[missing], start, round_off)
        missing = missing[distance > 1e-10 * extent + round_off]
        if len(missing) == 0:
            return parameters
    raise ValueError(
        f"the point {points[missing[0]].tolist()} lies outside the patch "
        f"({len(missing)} of {len(points)} points do)"
    )


def _newton(patch: Patch, points: Floats, start: Floats, round_off: float) -> tuple[Floats, Floats]:
    """Damped Newton inside the parameter box: the best parameters, and how far they miss."""
    factors = patch.geometry.factors
    low, high = np.array([factor.breaks[[0, -1]] for factor in factors]).T
    best, trial = start.copy(), start.copy()
    distance = np.full(len(points), np.inf)
    active = np.arange(len(points))
    for _ in range(_NEWTON_STEPS):
        cells, local = patch.geometry.locate(trial[active])
        position = patch.jets(cells, local[:, None], 1)[:, :, 0]
        gap = points[active] - position[0]
        widths = np.stack([f.widths[cells[:, k]] for k, f in enumerate(factors)], axis=1)
        step = widths * (np.linalg.pinv(np.moveaxis(position[1:], 0, -1)) @ gap[..., None])[..., 0]
        miss = np.linalg.norm(gap, axis=1)
        closer = miss < distance[active]
        best[active[closer]], distance[active[closer]] = trial[active[closer]], miss[closer]
        halfway = (trial[active] + best[active]) / 2
        trial[active] = np.where(closer[:, None], (trial[active] + step).clip(low, high), halfway)
        moving = (trial[active] != best[active]).any(axis=1)
        active = active[moving & (distance[active] > round_off / 4)]
        if len(active) == 0:
            break
    return best, distance
