"""The control points of one basis, shared out over the ranks of a mesh."""

import functools

import numpy as np
from dolfinx import fem, la

from dolfinx_iga2.fem import backend
from dolfinx_iga2.fem.mesh import SplineMesh
from dolfinx_iga2.splines.tensor import TensorBasis
from dolfinx_iga2.support.arrays import Floats


class ControlDofs:
    """Local dof `i` is the control point with flat index `points[i]`; owned ones come first."""

    def __init__(self, mesh: SplineMesh, basis: TensorBasis) -> None:
        self.mesh, self.basis = mesh, basis
        # What sets the default quadrature.
        self.degree = max(*basis.degrees, *mesh.patch.degrees)
        comm = mesh.comm
        # A control point belongs to the rank with the middle cell of its support.
        middles = []
        for factor in basis.factors:
            order = np.argsort(factor.cell_dofs.ravel(), kind="stable")
            counts = np.bincount(factor.cell_dofs.ravel())
            middles.append(order[np.cumsum(counts) - (counts + 1) // 2] // (factor.degree + 1))
        owners = mesh.cell_owners[np.ix_(*middles)].ravel()
        self._by_rank = np.argsort(owners, kind="stable")
        self._counts = np.bincount(owners, minlength=comm.size)
        global_index = np.empty(basis.size, dtype=np.int64)
        global_index[self._by_rank] = np.arange(basis.size)

        on_cells = basis.cell_dofs(mesh.cell_indices)
        touched = np.zeros(basis.size, dtype=bool)
        touched[on_cells] = True
        owned = np.flatnonzero(owners == comm.rank)
        ghosts = np.flatnonzero(touched & (owners != comm.rank))
        self.points = np.r_[owned, ghosts]
        self.num_owned = len(owned)
        local_index = np.empty(basis.size, dtype=np.int32)
        local_index[self.points] = np.arange(len(self.points))
        self.cell_dofs = local_index[on_cells]
        self.index_map = backend.index_map(comm, len(owned), global_index[ghosts], owners[ghosts])

    def gather(self, local: Floats) -> Floats:
        """On every rank, the rows of all control points, from each rank's local rows."""
        received = np.empty((self.basis.size, local.shape[1]))
        sent = np.ascontiguousarray(local[: self.num_owned])
        self.mesh.comm.Allgatherv(sent, [received, self._counts * local.shape[1]])
        values = np.empty_like(received)
        values[self._by_rank] = received
        return values

    def summed_over_supports(self, by_cell: Floats) -> Floats:
        """For each local control point, ghosts too, from a value for each local cell."""
        sums = la.vector(self.index_map, 1)
        np.add.at(sums.array, self.cell_dofs, by_cell[:, None])
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        return sums.array.copy()

    @functools.cached_property
    def operators(self) -> fem.Function:
        """Per cell, each direction's extraction to Legendre polynomials, then the NURBS weights."""
        cells = self.mesh.cell_indices
        parts = []
        for k, factor in enumerate(self.basis.factors):
            table = factor.in_legendre(max(self.basis.degrees))
            parts.append(table.reshape(factor.num_cells, -1)[cells[:, k]])
        if self.basis.weights is not None:
            parts.append(self.basis.weights.ravel()[self.points[self.cell_dofs]])
        return self.mesh.cell_data(np.hstack(parts))
