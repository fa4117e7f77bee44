"""The inside of a solved cell: averages, and fields as ordinary DOLFINx functions."""

from collections.abc import Collection, Mapping
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import numpy as np
from dolfinx import fem

from dolfinx_iga2.fem.mesh import CELL_NAMES
from dolfinx_iga2.kernels import strain
from dolfinx_iga2.kernels.assembly import gauss_weights, jet_scales, monomials, spread
from dolfinx_iga2.kernels.energy import Energy
from dolfinx_iga2.response import unpack_stress
from dolfinx_iga2.rve.phases import PhaseMap
from dolfinx_iga2.rve.solver import CellSolver
from dolfinx_iga2.splines.tensor import gauss_rule
from dolfinx_iga2.support.arrays import Floats, Ints, chunks


def von_mises(P: Floats, F: Floats) -> Floats:
    """That of the Cauchy stress P Fᵀ / J. In 2D the stress across the plane is left out."""
    cauchy = P @ F.mT / np.linalg.det(F)[..., None, None]
    trace = np.trace(cauchy, axis1=-2, axis2=-1)
    return np.sqrt(np.maximum(1.5 * (cauchy**2).sum(axis=(-2, -1)) - 0.5 * trace**2, 0.0))


def micro_jets(
    solver: CellSolver, values: Floats, cells: Ints, local: Floats, order: int
) -> Floats:
    """Jets by X of splines with control `values` [function, ...], as [cell, point, jet, ...]."""
    basis = solver.grid.basis
    scale = jet_scales(basis, order)
    flat = values.reshape(basis.size, -1)
    jets = np.empty((len(cells), local.shape[-2], len(scale), flat.shape[1]))
    for part in chunks(len(cells), local.shape[-2] * len(scale) * basis.local_size):
        table = basis.tabulate(cells[part], local[part] if local.ndim == 3 else local, order)
        jets[part] = np.moveaxis(table @ flat[basis.cell_dofs(cells[part])], 0, 2) * scale[:, None]
    return jets.reshape(*jets.shape[:3], *values.shape[1:])


class MicroFields:
    """A solved RVE.

    Attributes:
        F, G: The macro strain.
        mean_F, mean_G: The micro gradients, averaged over the whole cell.
        Q_moment, Q_mean: The two parts of Q: the moment of the micro stress, sym ⟨P ⊗ X⟩, and the
            mean micro hyperstress ⟨Q⟩.
        P_moment: ⟨P ⊗ X⟩ itself. Only its symmetric part does work.
        min_det_F: The smallest det F at a Gauss point of the solid.
    """

    def __init__(
        self,
        solver: CellSolver,
        phases: PhaseMap,
        energies: Mapping[int, Energy],
        e: Floats,
        w: Floats,
    ) -> None:
        grid, dim = solver.grid, solver.grid.dim
        self._solver, self._dim = solver, dim
        self._e = e = strain.resized(e, max(len(e), strain.size(dim, 2)))
        self._values = solver.constraints.expand(w)
        self._solid, self._dominant = phases.solid, phases.dominant()
        self.F, self.G = (e[strain.places(dim, rank)] for rank in (1, 2))
        state = grid.residual(e, w)
        self.min_det_F = float(state.least_determinant)
        self.Q_mean = unpack_stress(state.mean_flux, dim, 2)
        self.Q_moment = unpack_stress(state.stress, dim, 2) - self.Q_mean

        self._gauss, order = gauss_rule(grid.basis.degrees[0] + 1, dim)[0], max(2, grid.order)
        jets = micro_jets(solver, self._values, grid.cells, self._gauss, order)[:, :, 1:]
        X = self._coordinates(grid.cells, self._gauss).reshape(-1, dim)
        z = spread(X, order, strain.order_of(dim, len(e))) @ e.reshape(-1, dim)
        z = z.reshape(len(X), -1) + jets.reshape(len(X), -1)
        weights = gauss_weights(grid.basis, grid.cells).ravel()
        mean = (z.T.copy() * weights).sum(axis=1)
        self.mean_F, self.mean_G = (mean[strain.places(dim, rank)] for rank in (1, 2))

        stress, labels = np.zeros_like(z), np.array(phases.labels)[phases.index].ravel()
        for label, energy in energies.items():
            stress[labels == label, : energy.size] = energy.first(z[labels == label])[1]
        P, Q = (unpack_stress(stress, dim, rank) for rank in (1, 2))
        self.P_moment = np.tensordot(P, weights[:, None] * X, (0, 0))
        F = strain.deformation_gradient(z, dim)
        F[~np.isin(labels, list(energies))] = np.eye(dim)
        self._at_gauss = {
            "von_mises": von_mises(P, F).reshape(len(grid.cells), -1),
            "hyperstress_norm": np.linalg.norm(Q.reshape(len(grid.cells), -1, dim**3), axis=-1),
        }

    def _coordinates(self, cells: Ints, local: Floats) -> Floats:
        factors = self._solver.grid.basis.factors
        corner, widths = np.array([(f.breaks[0], f.widths[0]) for f in factors]).T
        return corner + widths * (cells[:, None] + local)

    def fields(self, omit: Collection[int] = ()) -> dict[str, fem.Function]:
        """displacement, fluctuation, von_mises, hyperstress_norm and phase, on this rank alone.

        Their mesh leaves out voids, and the cells that are mostly of a phase in `omit`. The dofs
        of the two stress fields are the values at the Gauss points.
        """
        dim, grid = self._dim, self._solver.grid
        kept = np.flatnonzero(self._solid & ~np.isin(self._dominant, list(omit)))
        if len(kept) == 0:
            raise ValueError(f"omit={omit!r} leaves no cell")
        name = CELL_NAMES[dim]
        element = basix.ufl.element("P", name, 1, shape=(dim,))
        corners = (grid.cells[kept, None] + element.basix_element.points).reshape(-1, dim)
        vertices, cells = np.unique(corners, axis=0, return_inverse=True)
        x = self._coordinates(vertices, np.zeros((1, dim)))[:, 0]
        mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells.reshape(len(kept), -1), element, x)
        kept = kept[mesh.topology.original_cell_index]

        def field(label: str, space: Any, values: Floats) -> fem.Function:
            function = fem.Function(space, name=label)
            rows = function.x.array.reshape(-1, space.value_size)
            rows[space.dofmap.list.ravel()] = values.reshape(-1, space.value_size)
            return function

        degree, order = grid.basis.degrees[0], strain.order_of(dim, len(self._e))
        vectors = fem.functionspace(mesh, ("Lagrange", max(degree, order), (dim,)))
        nodes = vectors.element.interpolation_points
        w = micro_jets(self._solver, self._values, grid.cells[kept], nodes, 0)[:, :, 0]
        X = self._coordinates(grid.cells[kept], nodes)
        u = monomials(X, order)[..., 1:] @ self._e.reshape(-1, dim) - X + w
        variant = basix.LagrangeVariant.gl_warped
        scalars = fem.functionspace(mesh, basix.ufl.element("DG", name, degree, variant))
        gaps = scalars.element.interpolation_points[:, None] - self._gauss
        nearest = np.abs(gaps).sum(axis=-1).argmin(axis=1)
        functions = [
            field("displacement", vectors, u),
            field("fluctuation", vectors, w),
            *(
                field(key, scalars, values[kept][:, nearest])
                for key, values in self._at_gauss.items()
            ),
            field("phase", fem.functionspace(mesh, ("DG", 0)), self._dominant[kept]),
        ]
        return {function.name: function for function in functions}
