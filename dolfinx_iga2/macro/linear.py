"""PETSc's options for the macro problem's linear solves: LU, or GMRES with algebraic multigrid."""

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

from dolfinx_iga2.macro.system import System
from dolfinx_iga2.support.errors import ConvergenceError
from dolfinx_iga2.support.limits import memory_per_rank
from dolfinx_iga2.support.parallel import on_all_ranks

# Where the matrix is not the whole Jacobian, or is not factorised, a solve gains this factor.
_INNER = 1e-7
# Multigrid is the faster where a cut through the mesh has more unknowns than this.
_WIDE_CUT = 1500
# A solve that needs more has met bending, buckling or incompressibility, and LU takes over.
_MOST_ITERATIONS = 200
# Of a cube's LU factors, for each entry of its largest front.
_FACTOR_BYTES = 100


def direct_options(system: System, given: Mapping[str, Any]) -> dict[str, Any]:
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


def prefers_multigrid(system: System, given: Mapping[str, Any]) -> bool:
    """Never against a user's own choice of a linear solver. Collective."""
    if any(name.startswith(("pc_", "mat_", "ksp_type")) for name in given):
        return False
    return _cut(system) > _WIDE_CUT


def _cut(system: System) -> float:
    """The unknowns that part the mesh across its longest direction."""
    basis, unknowns = system.space.control.basis, system.comm.allreduce(int(system.free.sum()))
    return (basis.continuity + 1) * unknowns / max(basis.shape)


def require_room_for_lu(system: System) -> None:
    """Raises an error that lets the step be cut, which may help the multigrid. Collective."""
    shape = sorted(system.space.control.basis.shape)
    needed = _FACTOR_BYTES * _cut(system) ** 2 * shape[-1] / shape[-2] / system.comm.size
    if not on_all_ranks(system.comm, needed <= memory_per_rank()):
        raise ConvergenceError(
            f"the multigrid has not converged in {_MOST_ITERATIONS} iterations, and LU would need "
            f"about {needed / 1e9:,.0f} GB on each rank. The body may buckle, be nearly "
            'incompressible or have loose parts; else try petsc_options={"ksp_max_it": 2000}'
        )


# Smoothed aggregation (Vaněk, Mandel and Brezina, 1996). GMRES also takes follower loads.
MULTIGRID_OPTIONS: dict[str, Any] = {
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_gmres_restart": _MOST_ITERATIONS,
    "ksp_max_it": _MOST_ITERATIONS,
    "ksp_rtol": _INNER,
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": True,
    "pc_gamg_coarse_eq_limit": 1000,
}
