"""The inside of a solved cell: averages, and fields as ordinary DOLFINx functions."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import numpy as np
from dolfinx import fem

from dolfinx_iga2.cell.grid import Grid
from dolfinx_iga2.cell.solver import CellSolver
from dolfinx_iga2.cell.state import CellState
from dolfinx_iga2.contract.inputs import Inputs, gradients, turned_vectors
from dolfinx_iga2.contract.response import von_mises_squared
from dolfinx_iga2.fem.mesh import CELL_NAMES
from dolfinx_iga2.splines.jets import product_rule
from dolfinx_iga2.support.arrays import Floats, Ints
from dolfinx_iga2.support.parallel import one_blas_thread


class Fluctuation(NamedTuple):
    """A spline with control `values`, plus each X_c times one with the values `slopes[c]`."""

    values: Floats
    slopes: Floats | tuple[()] = ()

    def jets(self, grid: Grid, cells: Ints, local: Floats, order: int) -> Floats:
        jets, X = grid.jets(self.values, cells, local, order), grid.coordinates(cells, local)
        for c, (slope, lower) in enumerate(zip(self.slopes, product_rule(grid.dim, order))):
            factor = grid.jets(slope, cells, local, order)
            jets += X[..., c, None, None] * factor + lower @ factor
        return jets


def _equilibrium(
    solver: CellSolver, inputs: Inputs, e: Floats, guess: CellState | None
) -> tuple[Fluctuation, CellState | None]:
    solution = solver.solve(inputs, e, guess, tangent=False, stability=False)
    w = turned_vectors(solution.state.w, solution.frame)
    return Fluctuation(solver.problem.constraints.expand(w)), solution.state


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
        inputs: Inputs,
        e: Floats,
        guess: CellState | None,
        solve: Callable[..., tuple[Fluctuation, CellState | None]] = _equilibrium,
    ) -> None:
        solver.refresh()
        with one_blas_thread():
            self._fluctuation, self.state = solve(solver, inputs, e, guess)
        self._problem = problem = solver.problem
        grid, formulation, dim = problem.grid, problem.formulation, problem.dim
        macro, micro = (gradients(dim, max(2, own.order)) for own in (inputs, problem.inputs))
        self._inputs, self._e = macro, macro.converted(e, inputs)
        self.F, self.G = (macro.tensor(self._e, name) for name in "FG")

        X = grid.coordinates(grid.cells).reshape(-1, dim)
        z = self._fluctuation.jets(grid, grid.cells, grid.gauss, micro.order)[:, :, 1:]
        z = z.reshape(len(X), -1) + formulation.apply(X, micro, macro, self._e)
        weights, phases = np.tile(grid.weights, len(grid.cells)), problem.point_phases.ravel()
        stress = problem.micro_response(phases, z, tangent=False).stress

        def mean(values: Floats) -> Floats:
            # Along contiguous rows NumPy sums in pairs, which keeps the round-off small.
            return (values.T.copy() * weights).sum(axis=1)

        self.mean_F, self.mean_G = (micro.tensor(mean(z), name) for name in "FG")
        self.Q_mean = micro.conjugate(mean(stress), "G")
        total = formulation.average(X, micro, macro, weights[:, None] * stress)
        self.Q_moment = macro.conjugate(total, "G") - self.Q_mean
        P, Q, F = micro.conjugate(stress, "F"), micro.conjugate(stress, "G"), micro.tensor(z, "F")
        self.P_moment = np.tensordot(P, weights[:, None] * X, (0, 0))
        F[phases < 0] = np.eye(dim)
        J = np.linalg.det(F)
        self.min_det_F = float(J[phases >= 0].min())
        squared = von_mises_squared(np.moveaxis(P, 0, -1), np.moveaxis(F, 0, -1), J, dim)
        self._at_gauss = {
            "von_mises": np.sqrt(np.maximum(squared, 0.0)).reshape(len(grid.cells), -1),
            "hyperstress_norm": np.linalg.norm(Q.reshape(len(grid.cells), -1, dim**3), axis=-1),
        }

    def fields(self, omit: Collection[int] = ()) -> dict[str, fem.Function]:
        """displacement, fluctuation, von_mises, hyperstress_norm and phase, on this rank alone.

        Their mesh leaves out voids, and the cells that are mostly of a phase in `omit`. The dofs
        of the two stress fields are the values at the Gauss points.
        """
        dim, grid, phases = self._problem.dim, self._problem.grid, self._problem.phases
        dominant = phases.dominant()
        kept = np.flatnonzero(phases.solid & ~np.isin(dominant, list(omit)))
        if len(kept) == 0:
            raise ValueError(f"omit={omit!r} leaves no cell")
        name = CELL_NAMES[dim]
        element = basix.ufl.element("P", name, 1, shape=(dim,))
        corners = (grid.cells[kept, None] + element.basix_element.points).reshape(-1, dim)
        vertices, cells = np.unique(corners, axis=0, return_inverse=True)
        x = (vertices / grid.basis.cells - 0.5) * grid.size
        mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells.reshape(len(kept), -1), element, x)
        kept = kept[mesh.topology.original_cell_index]

        def field(label: str, space: Any, values: Floats) -> fem.Function:
            function = fem.Function(space, name=label)
            rows = function.x.array.reshape(-1, space.value_size)
            rows[space.dofmap.list.ravel()] = values.reshape(-1, space.value_size)
            return function

        degree, order = grid.degree, self._inputs.order
        highest = max(degree + bool(len(self._fluctuation.slopes)), order)
        vectors = fem.functionspace(mesh, ("Lagrange", highest, (dim,)))
        nodes = vectors.element.interpolation_points
        w = self._fluctuation.jets(grid, grid.cells[kept], nodes, 0)[:, :, 0]
        X = grid.coordinates(grid.cells[kept], nodes)
        u = self._problem.formulation.displacement(X, self._inputs, self._e) + w
        variant = basix.LagrangeVariant.gl_warped
        scalars = fem.functionspace(mesh, basix.ufl.element("DG", name, degree, variant))
        gaps = scalars.element.interpolation_points[:, None] - grid.gauss
        nearest = np.abs(gaps).sum(axis=-1).argmin(axis=1)
        functions = [
            field("displacement", vectors, u),
            field("fluctuation", vectors, w),
            *(
                field(key, scalars, values[kept][:, nearest])
                for key, values in self._at_gauss.items()
            ),
            field("phase", fem.functionspace(mesh, ("DG", 0)), dominant[kept]),
        ]
        return {function.name: function for function in functions}
