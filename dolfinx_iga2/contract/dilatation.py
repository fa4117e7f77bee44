"""Mean dilatation: each point's change of volume is replaced by the mean over its cell.

A cell then has one constraint on its volume, however stiff that is, and does not lock. This is the
method of Nagtegaal, Parks and Rice (1974). It changes the energy, so the tangent stays symmetric.
cell/dilatation.h has the same formulas, and docs/method.md derives them.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from dolfinx_iga2.contract.packed import Packed
from dolfinx_iga2.support.arrays import Bools, Floats, Ints, determinants

DILATATIONS = ("point", "mean")


def is_mean(dilatation: Any) -> bool:
    if not isinstance(dilatation, str) or dilatation not in DILATATIONS:
        raise ValueError(f"unknown dilatation {dilatation!r}: choose one of {DILATATIONS}")
    return dilatation == "mean"


class Coupling(NamedTuple):
    """What ties the points of a group together, through their mean volume θ̄. Points lead.

    Attributes:
        slopes: The derivative of a point's own volume by its strain.
        mixed, own: The energy's second derivatives by the strain and θ̄, and by θ̄ twice.
    """

    groups: Ints
    slopes: Floats
    mixed: Floats
    own: Floats

    def averaging(self, weights: Floats) -> Floats:
        """[cell, point, point], for weights [cell, point]."""
        groups = self.groups.reshape(weights.shape)
        shares = (groups[:, :, None] == groups[:, None]) * weights[:, None]
        return shares / shares.sum(axis=2, keepdims=True).clip(np.finfo(float).tiny)

    def extended(self, tangent: Floats) -> Floats:
        """The pointwise tangent, with a last row and column for θ̄."""
        column = self.mixed[:, :, None]
        return np.block([[tangent, column], [column.mT, self.own[:, None, None]]])

    def matrices(self, table: Floats, weights: Floats) -> Floats:
        """Its part of each cell's stiffness, from gradients [cell, point, jet, function]."""
        cells, points, jets, _ = table.shape
        slopes, mixed = (
            (table.mT @ part.reshape(cells, points, jets, -1)).reshape(cells, points, -1)
            for part in (self.slopes, self.mixed)
        )
        means = self.averaging(weights) @ slopes
        forces = weights[..., None] * (mixed + self.own.reshape(cells, points, 1) / 2 * means)
        half = means.mT @ forces
        return half + half.mT


class MeanDilatation:
    """For packed strains in rows. The points of a group share their mean.

    The volume is det F where `is_finite`, and tr F for a small-strain law.

    Attributes:
        strains: What the material is given. A point with det F ≤ 0 keeps its own, and so fails.
    """

    def __init__(
        self, dim: int, strains: Floats, weights: Floats, groups: Ints, is_finite: Bools | bool
    ) -> None:
        self._dim, self._groups, self._F = dim, groups, slice(dim * dim)
        self._finite = finite = np.broadcast_to(is_finite, len(strains))
        numbers, points = np.unique(groups, return_inverse=True)[1], np.arange(len(strains))
        shares = weights / np.bincount(numbers, weights).clip(np.finfo(float).tiny)[numbers]
        shape = (numbers.max(initial=-1) + 1, len(points))
        self._sums, self._numbers = (
            scipy.sparse.csr_array((shares, (numbers, points)), shape),
            numbers,
        )
        F, unit = strains[:, self._F].reshape(-1, dim, dim), np.eye(dim)
        J = determinants(F)
        regular = finite & (J > 0)
        self._J = np.where(regular, J, 1.0)
        self._mean = np.where(regular & (weights > 0), self._averaged(self._J), 1.0)
        self._scale = (self._mean / self._J) ** (1 / dim)
        inverse = np.linalg.inv(np.where(regular[:, None, None], F, unit))
        self._inverse = inverse.mT.reshape(-1, dim * dim)
        trace = np.trace(F, axis1=1, axis2=2) - dim
        shift = np.where(finite, 0.0, self._averaged(trace) - trace) / dim
        self.strains = strains.copy()
        self.strains[:, self._F] *= self._scale[:, None]
        self.strains[:, self._F] += np.outer(shift, unit)

    def _averaged(self, values: Floats) -> Floats:
        return (self._sums @ values)[self._numbers]

    def response(self, material: Packed) -> tuple[Packed, Coupling | None]:
        """The stress with its group's pressure, and the tangent at fixed means. In place."""
        (energy, stress, tangent), d, F, N = material, self._dim, self._F, self._inverse
        finite, scale = self._finite, self._scale[:, None]
        swelling = np.where(finite[:, None], self.strains[:, F], np.eye(d).ravel())
        trace = (stress[:, F] * swelling).sum(axis=1)
        excess = (self._averaged(trace) * self._J / self._mean - trace) / d
        stress[:, F] *= scale
        coupling = None
        if tangent is not None:
            m = (tangent[:, :, F] @ swelling[..., None])[..., 0]
            c = (m[:, F] * swelling).sum(axis=1) + finite * trace
            m[:, F] = scale * m[:, F] + finite[:, None] * stress[:, F]
            tangent[:, F] *= scale[..., None]
            tangent[:, :, F] *= scale[..., None]
            cross, square = m[:, :, None] * N[:, None] / d, N[:, :, None] * N[:, None]
            tangent[:, :, F] -= cross
            tangent[:, F] -= cross.mT
            swapped = square.reshape(-1, d, d, d, d).swapaxes(1, 3).reshape(square.shape)
            tangent[:, F, F] += (c / d**2 + finite * (excess + trace / d))[:, None, None] * square
            tangent[:, F, F] -= (finite * excess)[:, None, None] * swapped
            m[:, F] -= c[:, None] / d * N
            slopes = np.zeros_like(m)
            slopes[:, F] = self._J[:, None] * N
            own = (c / d - finite * trace) / (d * self._mean**2)
            coupling = Coupling(self._groups, slopes, m / (d * self._mean[:, None]), own)
        stress[:, F] += excess[:, None] * N
        return Packed(energy, stress, tangent), coupling
