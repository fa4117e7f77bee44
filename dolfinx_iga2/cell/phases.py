"""Which phase each Gauss point of the cell has, and which cells a true void removes."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_iga2.cell.connectivity import held_cells
from dolfinx_iga2.cell.grid import Grid
from dolfinx_iga2.splines.tensor import TensorBasis
from dolfinx_iga2.support.arrays import Floats, Ints, as_labels


def _voxel_labels(image: Ints, points: Floats, size: Floats) -> Ints:
    if image.ndim != len(size) or image.size == 0:
        raise ValueError(f"phases must have {len(size)} non-empty axes, not shape {image.shape}")
    # A point on a face between voxels takes the inner one, so a symmetric image stays symmetric.
    scaled = (points * (1 - 1e-12) / size + 0.5) * image.shape
    return image[tuple(np.floor(scaled + 1e-14 * np.array(image.shape)).astype(int).T)]


class PhaseMap:
    """`index[cell, point]` is a position in `labels`; `solid` marks the cells that are kept."""

    def __init__(self, phases: Any, energies: Mapping[int, Any], grid: Grid) -> None:
        basis, cells, self._weights = grid.basis, grid.cells, grid.weights
        points = grid.coordinates(cells).reshape(-1, basis.dim)
        if phases is None:
            if len(energies) > 1:
                raise ValueError(
                    f"there are {len(energies)} energies: say with phases where each is"
                )
            sampled = np.full(len(points), next(iter(energies)))
            used = sampled[:1]
        elif callable(phases):
            sampled = used = as_labels(phases(points.T.copy()), "the result of phases")
            if sampled.shape != (len(points),):
                raise ValueError(
                    f"phases must return {len(points)} labels for x of shape {points.T.shape}, "
                    f"not shape {sampled.shape}"
                )
        else:
            used = as_labels(phases, "phases")
            size = np.array([factor.widths.sum() for factor in basis.factors])
            sampled = _voxel_labels(used, points, size)
        present = [int(label) for label in np.unique(used)]
        if missing := [label for label in present if label not in energies]:
            raise ValueError(
                f"phases has the label {missing[0]}, which has no energy: give it one in the "
                f"dict, which has {list(energies)}, or None for a void"
            )
        self.labels = list(energies)
        found, inverse = np.unique(sampled, return_inverse=True)
        positions = np.array([self.labels.index(int(label)) for label in found])
        self.index = positions[inverse].reshape(len(cells), -1)
        self._is_void = np.array([energies[label] is None for label in self.labels])
        self.solid = np.ones(len(cells), dtype=bool)
        if self._is_void[self.index].any():
            self._remove_voids(basis)
        fractions = self.volume_fractions()
        if lost := [label for label in present if fractions[label] == 0]:
            warnings.warn(
                f"phase {lost[0]} is too thin for the mesh and is left out: use more cells",
                stacklevel=4,
            )

    def _shares(self) -> Floats:
        """[cell, phase]: the volume of each phase in each cell."""
        shares = np.zeros((len(self.index), len(self.labels)))
        np.add.at(shares, (np.arange(len(self.index))[:, None], self.index), self._weights)
        return shares

    def volume_fractions(self) -> dict[int, float]:
        return dict(zip(self.labels, self._shares().sum(axis=0).tolist()))

    def dominant(self) -> Ints:
        """The label that fills most of each cell."""
        return np.array(self.labels)[self._shares().argmax(axis=1)]

    def _remove_voids(self, basis: TensorBasis) -> None:
        """A cell is void or solid as a whole: a few Gauss points could not hold its nodes."""
        shares = self._shares()
        filled = np.where(self._is_void, 0.0, shares)
        self.solid = filled.sum(axis=1) >= (0.5 - 1e-12) * shares.sum(axis=1)
        held = held_cells(self.solid.reshape(basis.cells), basis).ravel()
        if not held.any():
            raise ValueError("phases leaves no solid that is held by the cell's boundary")
        if (self.solid & ~held).any():
            warnings.warn(
                f"{(self.solid & ~held).sum()} solid cells float in the void. They carry no load "
                "and are counted as void",
                stacklevel=5,
            )
        self.solid = held
        emptied = np.where(self._is_void, shares, -1.0).argmax(axis=1)
        replacement = np.where(held, filled.argmax(axis=1), emptied)[:, None]
        self.index = np.where(self._is_void[self.index] == held[:, None], replacement, self.index)
