"""Which phase each Gauss point of the cell has, and which cells a true void removes."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_iga2.cell.connectivity import held_cells
from dolfinx_iga2.cell.grid import Grid
from dolfinx_iga2.support.arrays import Bools, Floats, Ints, as_labels
from dolfinx_iga2.support.limits import require_memory

# Relative to a length or a volume, so that ties are not left to round-off.
_TIE = 1e-12


class Geometry:
    """The phases as the user gave them: None, an image, or a callable of x.

    Attributes:
        image: The image, if it is one.
    """

    def __init__(self, phases: Any, labels: list[int], size: tuple[float, ...]) -> None:
        self._phases, self._labels, self._size = phases, labels, np.array(size)
        self.is_given = phases is not None
        self.image: Ints | None = None
        if phases is None and len(labels) > 1:
            raise ValueError(f"there are {len(labels)} energies: say with phases where each is")
        if phases is not None and not callable(phases):
            self.image = image = as_labels(phases, "phases")
            if image.ndim != len(size) or image.size == 0:
                raise ValueError(
                    f"phases must have {len(size)} non-empty axes, not shape {image.shape}"
                    + colour_advice(image.shape)
                )
            task = f"an image of {image.size:,} voxels"
            require_memory(3.0 * image.nbytes, task, "crop it, or keep every second voxel")
            self.positions(np.unique(image))

    def positions(self, found: Ints) -> Ints:
        """Where each of these labels stands among those that have an energy."""
        present, inverse = np.unique(found, return_inverse=True)
        if missing := [int(label) for label in present if int(label) not in self._labels]:
            raise ValueError(
                f"phases has the label {missing[0]}, which has no energy: give it one in the "
                f"dict, which has {self._labels}, or None for a void"
                + colour_advice(() if self.image is None else self.image.shape)
            )
        return np.array([self._labels.index(int(label)) for label in present])[inverse]

    def labels_at(self, points: Floats) -> Ints:
        if self._phases is None:
            return np.full(len(points), self._labels[0])
        if self.image is not None:
            # On a face between voxels, the inner one counts: a symmetric image stays symmetric.
            shape = np.array(self.image.shape)
            scaled = (points * (1 - _TIE) / self._size + 0.5) * shape + 1e-14 * shape
            return self.image[tuple(np.floor(scaled).astype(int).T)]
        found = as_labels(self._phases(points.T.copy()), "the result of phases")
        if found.shape != (len(points),):
            raise ValueError(
                f"phases must return {len(points)} labels for x of shape {points.T.shape}, "
                f"not shape {found.shape}"
            )
        return found


def require_no_path(phases: Any) -> None:
    if isinstance(phases, str | bytes | os.PathLike):
        raise TypeError(
            f"phases must be an array of labels or a callable, not the file name {phases!r}: read "
            "the image first, and turn its colours or grey levels into integer labels"
        )


def colour_advice(shape: tuple[int, ...]) -> str:
    """Empty, unless the shape is that of a picture with its colour channels."""
    if len(shape) == 3 and shape[2] <= 4 and min(shape[:2]) > 2 * shape[2] > 2:
        return (
            f". If the last axis of shape {shape} holds a picture's colours (RGB, RGBA), make one "
            "label a pixel, as in image[..., 0] > 127"
        )
    return ""


class PhaseMap:
    """The phases as they are solved.

    Attributes:
        index: [cell, Gauss point], a position in `labels`.
        solid: The cells that are kept.
        floating: Solid cells that nothing holds, and that count as void.
    """

    def __init__(self, geometry: Geometry, energies: Mapping[int, Any], grid: Grid) -> None:
        self.labels, self._weights = list(energies), grid.weights
        points = grid.coordinates(grid.cells).reshape(-1, grid.dim)
        self.index = geometry.positions(geometry.labels_at(points)).reshape(len(grid.cells), -1)
        self.is_void = np.array([energies[label] is None for label in self.labels])
        self.solid = np.ones(len(grid.cells), dtype=bool)
        self.floating = ~self.solid
        if self.is_void[self.index].any():
            self._remove_voids(grid)

    def _shares(self) -> Floats:
        return volumes_by_cell(self.index, self._weights, len(self.labels))

    def volume_fractions(self) -> dict[int, float]:
        return dict(zip(self.labels, self._shares().sum(axis=0).tolist()))

    def dominant(self) -> Ints:
        """The label that fills most of each cell."""
        return np.array(self.labels)[self._shares().argmax(axis=1)]

    def _remove_voids(self, grid: Grid) -> None:
        shares = self._shares()
        filled = np.where(self.is_void, 0.0, shares)
        solid = mostly_solid(shares, self.is_void)
        self.solid = held = held_cells(solid.reshape(grid.basis.cells), grid.basis).ravel()
        self.floating = solid & ~held
        if not held.any():
            cut = ((filled.sum(axis=1) > 0) & self.is_void[self.index].any(axis=1)).any()
            coarse = (
                f": a cell is solid only if most of it is, which on cells={grid.basis.cells} keeps "
                f"{solid.mean():.1%} of the volume for the {filled.sum():.1%} given. If the "
                "walls are thinner than a cell, use more cells, or a soft energy in place of None"
            )
            raise ValueError(
                f"phases leaves no solid that is held by the cell's boundary{coarse * bool(cut)}"
            )
        self.index = whole_cells(self.index, shares, self.is_void, held)


def volumes_by_cell(index: Ints, weights: Floats, phases: int) -> Floats:
    """[cell, phase], from the phase at each [cell, Gauss point]."""
    volumes = np.zeros((len(index), phases))
    np.add.at(volumes, (np.arange(len(index))[:, None], index), weights)
    return volumes


def mostly_solid(volumes: Floats, is_void: Bools) -> Bools:
    return volumes[:, ~is_void].sum(axis=1) >= (0.5 - _TIE) * volumes.sum(axis=1)


def whole_cells(index: Ints, volumes: Floats, is_void: Bools, solid: Bools) -> Ints:
    """Each cell void or `solid` throughout: a few Gauss points could not hold its nodes."""
    kinds = np.where(is_void != solid[:, None], volumes, -1.0).argmax(axis=1)
    return np.where(is_void[index] == solid[:, None], kinds[:, None], index)
