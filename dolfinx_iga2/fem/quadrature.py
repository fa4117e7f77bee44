"""Functions that hold one value at each Gauss point."""

from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_iga2.fem.mesh import SplineMesh
from dolfinx_iga2.support.arrays import Floats, chunks


class GaussPoints:
    """The tensor-product Gauss points of the local cells, numbered cell by cell."""

    def __init__(self, mesh: SplineMesh, per_direction: int) -> None:
        self.mesh = mesh
        self.degree = 2 * per_direction - 1
        self.local, self.weights = basix.make_quadrature(mesh.basix_cell(), self.degree)
        self.count = len(mesh._cells) * len(self.weights)
        self.dx = ufl.Measure("dx", mesh, metadata={"quadrature_degree": self.degree})

    def function(self, shape: tuple[int, ...], name: str | None = None) -> fem.Function:
        element = basix.ufl.quadrature_element(self.mesh.basix_cell(), shape, degree=self.degree)
        return fem.Function(fem.functionspace(self.mesh, element), name=name)

    def assign(self, function: fem.Function, values: Any) -> None:
        """Set a function from one row of values for each point."""
        size, dofs = function.function_space.value_size, function.function_space.dofmap.list
        function.x.array.reshape(-1, size)[dofs.ravel()] = values.reshape(self.count, size)

    def coordinates(self) -> Floats:
        """The physical points, (count, dim)."""
        patch, cells = self.mesh.patch, self.mesh._cells
        points = np.empty((len(cells), *self.local.shape))
        for part in chunks(len(cells), len(self.weights) * patch._geometry.local_size):
            points[part] = patch._jets(cells[part], self.local, 0)[0]
        return points.reshape(-1, patch.dim)
