"""The macro problem's linear solves, by PETSc: LU, or GMRES with algebraic multigrid."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_iga2.macro.supports import rigid_motions
from dolfinx_iga2.macro.system import System
from dolfinx_iga2.support.errors import ConvergenceError
from dolfinx_iga2.support.limits import memory_per_rank
from dolfinx_iga2.support.parallel import on_all_ranks

# Where the factorised matrix is not the whole Jacobian, each linear solve gains this factor.
_INNER = 1e-7
# Multigrid is the faster where a cut through the mesh has more unknowns than this.
_WIDE_CUT = 1500
# A solve that needs more has met bending, buckling or incompressibility, and LU takes over.
_MOST_ITERATIONS = 200
# A solve gains at least this factor, and stops at the second share of Newton's own target.
_LEAST_GAIN, _ENOUGH = 1e-4, 0.3
# The multigrid of an earlier matrix serves until a digit takes so many times more iterations.
_STALE = 1.5
# Of a cube's LU factors, for each entry of its largest front.
_FACTOR_BYTES = 100
# Smoothed aggregation (Vaněk, Mandel and Brezina, 1996). GMRES also takes follower loads.
_MULTIGRID: dict[str, Any] = {
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_gmres_restart": _MOST_ITERATIONS,
    "ksp_max_it": _MOST_ITERATIONS,
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": True,
    "pc_gamg_coarse_eq_limit": 1000,
    "mg_levels_ksp_max_it": 1,
    "pc_gamg_graph_symmetrize": False,
}


class LinearSolves:
    """Its methods are collective.

    Attributes:
        matrix: The preconditioner's, in the plain format that all of PETSc's take.
        is_iterative: Whether the multigrid is in use. It never overrules a user's own choice.
    """

    def __init__(self, system: System, given: Mapping[str, Any]) -> None:
        self._system, self._given = system, given
        is_chosen = any(name.startswith(("pc_", "mat_", "ksp_type")) for name in given)
        self.is_iterative = not is_chosen and _cut(system) > _WIDE_CUT
        self._direct = _direct_options(system, given)
        self.matrix = system.matrix.convert("aij", PETSc.Mat())
        if self.is_iterative or given.get("pc_type") == "gamg":
            _attach_rigid_motions(system, self.matrix)
        self._is_fresh, self._first_rate = False, 0.0

    @property
    def options(self) -> dict[str, Any]:
        return _MULTIGRID if self.is_iterative else self._direct

    def forget(self) -> None:
        self._first_rate = 0.0

    def take_up_jacobian(self) -> None:
        self._is_fresh = not (self.is_iterative and self._first_rate)
        if self._is_fresh:
            self._system.matrix.convert("aij", self.matrix)

    def aim(self, solver: PETSc.KSP, norms: Sequence[float], target: float) -> None:
        """Solve only as far as keeps Newton quadratic (Eisenstat and Walker, 1996)."""
        if self.is_iterative and {"ksp_rtol", "ksp_atol"}.isdisjoint(self._given):
            gain = _LEAST_GAIN if len(norms) < 2 else 0.1 * (norms[-1] / norms[-2]) ** 2
            solver.setTolerances(
                rtol=min(max(gain, _LEAST_GAIN**2), _LEAST_GAIN), atol=_ENOUGH * target
            )

    def after_solve(self, solver: PETSc.KSP, right: PETSc.Vec, step: PETSc.Vec) -> None:
        # These rows have only a diagonal, yet an iteration leaves its error there too.
        held, diagonal = ~self._system.free, self._system.matrix.getDiagonal()
        step.array[held] = right.array_r[held] / diagonal.array_r[held]
        diagonal.destroy()
        if solver.getConvergedReason() > 0 and solver.its > 1 and solver.norm > 0:
            rate = solver.its / np.log(right.norm() / solver.norm)
            if self._is_fresh:
                self._first_rate = rate
            elif rate > _STALE * self._first_rate:
                self.forget()

    def recover(self) -> None:
        """From a failure of the multigrid: by a fresh one, or else by LU for good.

        If that has no room, the error lets the step be cut, which may help too.
        """
        self.forget()
        if not self._is_fresh:
            return
        system, shape = self._system, _shape(self._system)
        needed = _FACTOR_BYTES * _cut(system) ** 2 * shape[-1] / shape[-2] / system.comm.size
        if not on_all_ranks(system.comm, needed <= memory_per_rank()):
            raise ConvergenceError(
                f"the multigrid does not converge, and LU would need about {needed / 1e9:,.0f} GB "
                "on each rank. The body may buckle, be nearly incompressible or have loose parts; "
                f'else try petsc_options={{"ksp_max_it": {10 * _MOST_ITERATIONS}}}'
            )
        self.is_iterative = False


def _direct_options(system: System, given: Mapping[str, Any]) -> dict[str, Any]:
    if given.get("pc_type", "lu") not in ("lu", "cholesky"):
        return {}
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu"}
    if system.sees_voids:
        options |= {"ksp_type": "fgmres", "ksp_rtol": _INNER, "ksp_gmres_restart": 200}
    found = [name for name in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(name)]
    if found:
        options["pc_factor_mat_solver_type"] = found[0]
    elif system.comm.size > 1:
        raise ValueError("this PETSc has no parallel LU: choose a pc_type in petsc_options")
    return options


def _shape(system: System) -> list[float]:
    """The functions along each direction, in ascending order. Several patches count as a cube."""
    basis = system.space.control.basis
    if len(basis.bases) > 1:
        return [basis.size ** (1 / basis.dim)] * basis.dim
    return sorted(map(float, basis.bases[0].shape))


def _cut(system: System) -> float:
    """The unknowns that part the mesh across its longest direction."""
    basis, unknowns = system.space.control.basis, system.comm.allreduce(int(system.free.sum()))
    return min(basis.inner_continuity + 1, *basis.degrees) * unknowns / _shape(system)[-1]


def _attach_rigid_motions(system: System, matrix: PETSc.Mat) -> None:
    """The multigrid's coarse levels are made to represent them."""
    motions = rigid_motions(system)[1]
    sizes, modes = np.linalg.eigh(system.dot(motions, motions))
    vectors = [matrix.createVecRight() for _ in sizes]
    for vector, values in zip(vectors, (motions @ (modes / np.sqrt(sizes))).T):
        vector.array[:] = values
    space = PETSc.NullSpace().create(vectors=vectors, comm=system.comm)
    matrix.setNearNullSpace(space)
    for item in (space, *vectors):
        item.destroy()
