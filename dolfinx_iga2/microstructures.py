"""Common geometries, as callables for an RVE's `phases`. Lengths are in the RVE's units.

The cell is centred on the origin. The matrix has label 0, and inclusions have label 1.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_iga2.support.arrays import Floats, Ints, finite_array, positive_array

__all__ = ["cross", "fibres", "laminate", "spheres"]

type Phases = Callable[[Floats], Ints]


def cross(size: ArrayLike, width: float = 1 / 6, length: float = 2 / 3) -> Phases:
    """One bar along each axis, with its width and length as fractions of the cell's `size`."""
    edges = positive_array(size, "size").reshape(-1, 1)
    positive_array([width, length], "width and length")

    def phases(x: Floats) -> Ints:
        distance = np.sort(2 * np.abs(x) / edges, axis=0)
        return ((distance[-1] < length) & (distance[-2] < width)).astype(int)

    return phases


def spheres(centres: ArrayLike, radii: ArrayLike, period: ArrayLike | None = None) -> Phases:
    """Spheres, or discs in 2D. With the cell's size as `period`, they wrap around its faces."""
    middles = np.atleast_2d(finite_array(centres, "centres"))
    reaches = positive_array(radii, "radii")
    if reaches.shape not in ((), (len(middles),)):
        raise ValueError(f"radii must be one number or {len(middles)}, one for each centre")
    repeat = None if period is None else positive_array(period, "period").reshape(-1, 1)

    def phases(x: Floats) -> Ints:
        if len(x) != middles.shape[1]:
            raise ValueError(f"centres need {len(x)} coordinates each, not {middles.shape[1]}")
        inside = np.zeros(x.shape[1], dtype=bool)
        for middle, reach in zip(middles, np.broadcast_to(reaches, len(middles))):
            offset = x - middle[:, None]
            if repeat is not None:
                offset -= repeat * np.round(offset / repeat)
            inside |= (offset**2).sum(axis=0) < reach**2
        return inside.astype(int)

    return phases


def fibres(
    centres: ArrayLike, radii: ArrayLike, axis: int = 2, period: ArrayLike | None = None
) -> Phases:
    """Round fibres along one axis of a 3D cell. Their centres have the other two coordinates."""
    if axis not in (0, 1, 2):
        raise ValueError(f"axis must be 0, 1 or 2, not {axis!r}")
    if period is not None:
        period = np.delete(np.broadcast_to(positive_array(period, "period"), 3), axis)
    sections = spheres(centres, radii, period)
    return lambda x: sections(np.delete(x, axis, axis=0))


def laminate(thicknesses: ArrayLike, axis: int = 0) -> Phases:
    """Layers 0, 1, 2, … across one axis. Their thicknesses should add up to the cell's size."""
    tops = np.cumsum(positive_array(thicknesses, "thicknesses"))
    return lambda x: np.searchsorted(tops, (x[axis] + tops[-1] / 2) % tops[-1])
