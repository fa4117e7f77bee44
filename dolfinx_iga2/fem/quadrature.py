"""Functions that hold one value at each Gauss point."""

import functools
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_iga2.fem.mesh import SplineMesh
from dolfinx_iga2.splines.physical import volume_factors
from dolfinx_iga2.support.arrays import Floats, Ints, chunks


class GaussPoints:
    """The tensor-product Gauss points of the local cells, cell by cell.

    Attributes:
        numbers: Theirs among the `total` of the whole patch, whatever the number of ranks.
    """

    def __init__(self, mesh: SplineMesh, per_direction: int) -> None:
        self.mesh = mesh
        self.degree = 2 * per_direction - 1
        self.local, self.weights = basix.make_quadrature(mesh.basix_cell(), self.degree)
        each = len(self.weights)
        self.count, self.total = len(mesh.cell_indices) * each, mesh.cell_owners.size * each
        cells = np.ravel_multi_index(tuple(mesh.cell_indices.T), mesh.patch.cells)
        self.numbers = (cells[:, None] * each + np.arange(each)).ravel()
        self.dx = ufl.Measure("dx", mesh, metadata={"quadrature_degree": self.degree})

    def function(self, shape: tuple[int, ...], name: str | None = None) -> fem.Function:
        element = basix.ufl.quadrature_element(self.mesh.basix_cell(), shape, degree=self.degree)
        return fem.Function(fem.functionspace(self.mesh, element), name=name)

    def assign(self, function: fem.Function, values: Any) -> None:
        """Set a function from one row of values for each point."""
        size, dofs = function.function_space.value_size, function.function_space.dofmap.list
        function.x.array.reshape(-1, size)[dofs.ravel()] = values.reshape(self.count, size)

    def parameters(self, numbers: Ints) -> Floats:
        """Those of the patch at any points of it."""
        patch, (cells, slots) = self.mesh.patch, np.divmod(numbers, len(self.weights))
        lines = zip(
            patch.geometry.factors, np.unravel_index(cells, patch.cells), self.local[slots].T
        )
        return np.stack([f.breaks[own] + f.widths[own] * local for f, own, local in lines], axis=1)

    @functools.cached_property
    def volumes(self) -> Floats:
        """The physical weights, [cell, point]."""
        patch, cells = self.mesh.patch, self.mesh.cell_indices
        volumes = np.empty((len(cells), len(self.weights)))
        for part in chunks(len(cells), len(self.weights) * patch.geometry.local_size):
            volumes[part] = self.weights * volume_factors(patch, cells[part], self.local)
        return volumes

    def coordinates(self) -> Floats:
        """The physical points, (count, dim)."""
        patch, cells = self.mesh.patch, self.mesh.cell_indices
        points = np.empty((len(cells), *self.local.shape))
        for part in chunks(len(cells), len(self.weights) * patch.geometry.local_size):
            points[part] = patch.jets(cells[part], self.local, 0)[0]
        return points.reshape(-1, patch.dim)
