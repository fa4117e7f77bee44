"""Which solid cells are held in place, and which float in a void."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from dolfinx_iga2.splines.tensor import TensorBasis
from dolfinx_iga2.support.arrays import Bools, Ints


def pieces(solid: Bools, periodic: Sequence[bool], smooth: bool) -> Ints:
    """A number for each connected piece. Smooth splines join cells across corners too."""
    number = np.arange(solid.size).reshape(solid.shape)
    padded = number
    for axis, (length, wraps) in enumerate(zip(solid.shape, periodic)):
        padded = padded.take(range(-1, length + 1), axis, mode="wrap" if wraps else "clip")
    links = []
    for offset in itertools.product(range(3), repeat=solid.ndim):
        if smooth or sum(step != 1 for step in offset) == 1:
            other = padded[tuple(slice(o, o + n) for o, n in zip(offset, solid.shape))]
            joined = solid & solid.ravel()[other]
            links.append(np.stack([number[joined], other[joined]]))
    pairs = np.hstack(links)
    graph = scipy.sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (solid.size,) * 2)
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1].reshape(solid.shape)


def held_cells(solid: Bools, basis: TensorBasis) -> Bools:
    """The solid that reaches a clamped boundary, or runs on through a periodic one."""
    periodic, smooth = [factor.periodic for factor in basis.factors], basis.continuity >= 1
    if not any(periodic):
        numbers = pieces(solid, periodic, smooth)
        outer = np.pad(
            np.zeros(np.maximum(np.array(solid.shape) - 2, 0), bool), 1, constant_values=1
        )
        return solid & np.isin(numbers, numbers[outer[tuple(map(slice, solid.shape))]])
    endless = np.zeros(solid.shape, dtype=int)
    for axis in range(solid.ndim):
        here, next_cell = np.split(
            pieces(np.concatenate([solid] * 2, axis), periodic, smooth), 2, axis
        )
        endless += here == next_cell
    if solid.ndim == 3 and (endless == 1).any():
        raise ValueError(
            "phases has a solid rod that nothing holds but its periodic ends, so it can spin "
            "freely: fill the void with a very soft energy instead of None"
        )
    return endless > 0
