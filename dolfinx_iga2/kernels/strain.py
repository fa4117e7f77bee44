"""The packed strain: each independent entry of F, G and H once.

Entry `dim * jet + i` is derivative `jet + 1` (see `splines.jets`) of the deformation's component
i. The packed stress is the energy's derivative by it, so it holds the sum of a tensor's equal
entries. A lower order is a leading part of a higher one.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dolfinx_iga2.splines.jets import multi_indices, tensor_slots
from dolfinx_iga2.support.arrays import Floats, Ints


class Packed(NamedTuple):
    """An energy with its gradient and Hessian by the packed strain. Points may lead."""

    energy: Any
    stress: Floats
    tangent: Floats | None

    def map(self, function: Callable[..., Any], *others: "Packed") -> "Packed":
        """A function applied to each part, and to the like parts of others."""
        parts = zip(self, *others)
        return Packed._make(
            None if any(p is None for p in like) else function(*like) for like in parts
        )

    def rows(self, index: Any) -> "Packed":
        return self.map(lambda part: part[index])


def stacked(results: list[Packed], strains: Floats, tangent: bool) -> Packed:
    """One result for each row of `strains`, as arrays over these."""
    count, length = strains.shape
    tangents = (
        np.reshape([r.tangent for r in results], (count, length, length)) if tangent else None
    )
    energies, stresses = [r.energy for r in results], [r.stress for r in results]
    return Packed(np.array(energies, dtype=float), np.reshape(stresses, strains.shape), tangents)


def size(dim: int, order: int) -> int:
    return dim * (len(multi_indices(dim, order)) - 1)


def order_of(dim: int, length: int) -> int:
    return [size(dim, order) for order in range(4)].index(length)


def blocks(dim: int, order: int) -> list[slice]:
    """Where F, G, … lie."""
    return [slice(size(dim, rank), size(dim, rank + 1)) for rank in range(order)]


@functools.cache
def places(dim: int, rank: int) -> Ints:
    """The packed position of each entry of F (rank 1), G or H."""
    return np.add.outer(np.arange(dim), dim * (tensor_slots(dim, rank) - 1))


@functools.cache
def repeats(dim: int, order: int) -> Ints:
    """How many tensor entries share each packed one."""
    return np.bincount(np.concatenate([places(dim, rank + 1).ravel() for rank in range(order)]))


def ranks(dim: int, order: int) -> Ints:
    """1 for the entries of F, 2 for G's and 3 for H's."""
    return np.repeat([sum(index) for index in multi_indices(dim, order)[1:]], dim)


def identity(dim: int, order: int) -> Floats:
    return resized(np.eye(dim).ravel(), size(dim, order))


def resized(packed: Floats, length: int) -> Floats:
    """Cut, or padded with zeros, along the last axis."""
    result = np.zeros((*packed.shape[:-1], length))
    result[..., : packed.shape[-1]] = packed[..., :length]
    return result


def deformation_gradient(packed: Floats, dim: int) -> Floats:
    return packed[..., places(dim, 1)]


def turned(packed: Floats, rotation: Floats) -> Floats:
    """A strain, stress or nodal vector after a rotation. Leading axes of both broadcast."""
    dim = rotation.shape[-1]
    vectors = packed.reshape(*packed.shape[:-1], packed.shape[-1] // dim, dim)
    return (vectors @ rotation.mT).reshape(packed.shape)


def turned_columns(vectors: Floats, rotation: Floats) -> Floats:
    """The same for each column of a matrix."""
    dim = len(rotation)
    nodal = vectors.reshape(len(vectors) // dim, dim, vectors.shape[1])
    return (rotation @ nodal).reshape(vectors.shape)


def polar_rotation(packed: Floats, dim: int) -> Floats:
    """R of F = R U."""
    left, _, right = np.linalg.svd(deformation_gradient(packed, dim))
    return left @ right
