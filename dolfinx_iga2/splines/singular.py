"""Where a patch's map is singular: collapsed sides, and limits at points without a Jacobian."""

import numpy as np

from dolfinx_iga2.splines.atlas import Atlas
from dolfinx_iga2.splines.patch import Patch
from dolfinx_iga2.splines.physical import volume_factors
from dolfinx_iga2.support.arrays import EPSILON, Bools, Floats, Ints

# A point is singular where the Jacobian falls below this share of that at its cell's centre.
_SINGULAR = 1e-5
# A limit from inside is the parabola through three points on the way to the cell's centre. Closer
# ones would magnify the 1/r part that a projected function's gradient has at such a point.
_STATIONS = 0.15 * np.arange(1, 4)
LIMIT_WEIGHTS = np.array([3.0, -3.0, 1.0])


def collapsed_directions(patch: Patch, side: int) -> list[int]:
    """The directions along which a side does not move, so that it has no area."""
    direction, end = divmod(side, 2)
    net = patch.control_points.take([-end], axis=direction)
    extent = np.ptp(patch.control_points.reshape(-1, patch.gdim), axis=0).max()
    noise = 1e-13 * extent + 8 * EPSILON * np.abs(net).max()
    return [k for k in range(patch.dim) if k != direction and np.ptp(net, axis=k).max() <= noise]


def is_pole(patch: Patch, side: int) -> bool:
    """Whether the body closes around a side, as a disc does around its centre."""
    return any(patch.periodic[k] for k in collapsed_directions(patch, side))


def singular_points(atlas: Atlas, cells: Ints, local: Floats) -> Bools:
    """[cell, point]. `local` is as for `TensorBasis.tabulate`."""
    centres = volume_factors(atlas, cells, np.full((1, atlas.dim), 0.5))
    return volume_factors(atlas, cells, local) < _SINGULAR * centres


def approach(local: Floats) -> Floats:
    """[point, station, direction]: where to evaluate, for a limit by `LIMIT_WEIGHTS`."""
    return local[:, None] + _STATIONS[:, None] * (0.5 - local[:, None])
