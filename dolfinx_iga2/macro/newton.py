"""One load step of the macro problem, by PETSc's SNES."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_iga2.contract.material import silent
from dolfinx_iga2.macro.linear import LinearSolves
from dolfinx_iga2.macro.system import System
from dolfinx_iga2.support.arrays import Floats
from dolfinx_iga2.support.errors import ConvergenceError
from dolfinx_iga2.support.parallel import on_all_ranks

_REASON = PETSc.SNES.ConvergedReason
# An iteration that leaves this share of the residual has stalled. The material's tolerance may be
# the cause, but only once the residual has fallen to the second share of the step's first.
_STALLED, _STALL_LIMIT = 0.5, 1e-5
_DEFAULTS = {
    "snes_linesearch_type": "basic",
    "snes_rtol": 1e-10,
    "snes_stol": 0.0,
    "snes_max_it": 25,
}
_prefixes = (f"iga_macro_{number}_" for number in itertools.count())


class NewtonError(ConvergenceError):
    """The iteration failed, though every material answered."""


class Newton:
    """`norms` are the residuals of the current solve, and `monitor` hears of each.

    `say` hears that the multigrid has failed.
    """

    def __init__(self, system: System, petsc_options: Mapping[str, Any]) -> None:
        self._system, self._linear = system, LinearSolves(system, petsc_options)
        self._x, self._b = system.matrix.createVecs()
        self._prefix = next(_prefixes)
        self._snes = self._new_snes()
        # A failure raises anyway, as an error that lets the step be cut.
        self._given = {
            name: value
            for name, value in petsc_options.items()
            if not name.endswith("error_if_not_converged")
        }
        self._is_chosen = not {"snes_type", "snes_linesearch_type", "snes_max_it"}.isdisjoint(
            petsc_options
        )
        self.norms: list[float] = []
        self.monitor: Callable[[float], None] = silent
        self.say: Callable[[Any], None] = silent
        self._error: BaseException | None = None
        self._diagonal: Floats | None = None
        self._assembled = self._halted = False
        self._first = 0

    def destroy(self) -> None:
        for item in (self._snes, self._linear.matrix, self._x, self._b, self._system):
            item.destroy()

    def drop_factorisation(self) -> None:
        """Collective, so not to be left to a destructor, which ranks run at different times."""
        self._snes.getKSP().reset()
        self._linear.forget()

    def solve(self, again: bool = False) -> list[float]:
        """Bring u to equilibrium, or raise. `again` goes on, to the same target, from the last.

        Undamped steps can cycle, as when a plastic body unloads. Unless the user has chosen how to
        iterate, a line search then tries once more.
        """
        start = self._system.u.x.array.copy()
        try:
            return self._with_fallback(again, {})
        except NewtonError:
            if self._is_chosen or self._snes.getConvergedReason() != _REASON.DIVERGED_MAX_IT:
                raise
        self._system.u.x.array[:] = start
        return self._with_fallback(False, {"snes_linesearch_type": "bt"})

    def _with_fallback(self, again: bool, changes: dict[str, Any]) -> list[float]:
        """Where the multigrid fails, another linear solver goes on from the last iterate."""
        linear = self._linear
        while True:
            try:
                return self._iterate(again, _DEFAULTS | linear.options | self._given | changes)
            except NewtonError:
                reason = self._snes.getConvergedReason()
                if not linear.is_iterative or reason != _REASON.DIVERGED_LINEAR_SOLVE:
                    raise
            linear.recover()
            if not linear.is_iterative:
                self.say("the multigrid does not converge on this problem, so LU takes over")
            self._snes.destroy()
            self._snes, self.norms, again = self._new_snes(), self.norms[:-1], True

    def _new_snes(self) -> PETSc.SNES:
        snes = PETSc.SNES().create(self._system.comm)
        snes.setOptionsPrefix(self._prefix)
        return snes

    def _iterate(self, again: bool, options: Mapping[str, Any]) -> list[float]:
        snes, system, database = self._snes, self._system, PETSc.Options(self._prefix)
        self.norms, self._error, self._halted = self.norms if again else [], None, False
        self._first = len(self.norms)
        if system.sees_voids:
            system.fill_voids()
        self._x.array[:] = system.u.x.array[: system.owned]
        snes.setFunction(self._residual, self._b)
        snes.setJacobian(self._jacobian, system.operator, self._linear.matrix)
        snes.setConvergenceTest(self._test)
        if self._linear.is_iterative:
            snes.getKSP().setPostSolve(self._linear.after_solve)
        # Inner solvers read their options only when they first run.
        for name, value in options.items():
            database[name] = value
        try:
            snes.setFromOptions()
            snes.solve(None, self._x)
        except PETSc.Error:
            if self._error is None:
                raise
        finally:
            for name in options:
                del database[name]
            # PETSc would otherwise keep this object, and with it the problem, alive.
            for key in ("__function__", "__jacobian__", "__converged__"):
                snes.setAttr(key, None)
        reason = snes.getConvergedReason()
        if self._error is not None:
            raise self._error
        if reason <= 0:
            name = next(name for name, value in vars(_REASON).items() if value == reason)
            norms = ", ".join(f"{norm:.2e}" for norm in self.norms[-4:])
            raise NewtonError(
                f"the macro Newton iteration failed with {name}, after residuals {norms}.\n"
                + system.stress.most_strained()
            )
        if system.move_to(self._x.array_r) | (not system.sees_voids and system.fill_voids()):
            system.stress.update(tangent=False)
        return self.norms

    def _residual(self, _: Any, x: PETSc.Vec, b: PETSc.Vec) -> None:
        # An exception must not cross PETSc. An infinite residual stops it, or shortens its step.
        if not self._halted:
            try:
                self._error = None
                self._evaluate(x, b)
                return
            except BaseException as error:
                self._error, self._halted = error, not isinstance(error, ConvergenceError)
        b.set(np.inf)

    def _evaluate(self, x: PETSc.Vec, b: PETSc.Vec) -> None:
        system = self._system
        system.move_to(x.array_r)
        gaps = np.where(system.fixed, x.array_r - system.prescribed(), 0.0)
        # The linear solve leaves round-off in the boundary values, which is not worth a lift.
        noise = 1e-14 * x.norm(PETSc.NormType.INFINITY)
        lifting = not on_all_ranks(system.comm, (np.abs(gaps) <= noise).all())
        system.stress.update(tangent=lifting or not self._expects_convergence())
        b.array[:] = np.where(system.free, system.forces_on_solid(), 0.0)
        self._assembled = lifting
        if lifting:
            vector = x.duplicate()
            vector.array[:] = gaps
            system.assemble_jacobian()
            self._diagonal = system.constrain(vector, b)
            vector.destroy()

    def _jacobian(self, _: Any, x: PETSc.Vec, *__: Any) -> None:
        system = self._system
        try:
            if system.move_to(x.array_r) or not system.stress.has_tangent():
                system.stress.update(tangent=True)
                self._assembled = False
            if not self._assembled:
                system.assemble_jacobian()
                self._diagonal = system.constrain()
            self._linear.take_up_jacobian()
        except BaseException as error:
            self._error, self._halted = error, True

    def _target(self) -> float:
        relative, absolute, _, _ = self._snes.getTolerances()
        return max(absolute, relative * self.norms[0])

    def _expects_convergence(self) -> bool:
        """Whether quadratic convergence says that the next tangent will not be used."""
        if len(self.norms) < self._first + 2:
            # Converging again starts within a reduced model's error, which one step squares.
            return len(self.norms) > self._first > 0
        return self.norms[-1] ** 3 <= self._target() * self.norms[-2] ** 2

    def _force_per_strain(self) -> float:
        """The residual that a random error of 1 in the displacements and strains would cause."""
        system = self._system
        if self._diagonal is None:
            return 0.0
        forces = self._diagonal * (
            np.abs(system.u.x.array[: system.owned]) + system.stress.kinematics.cell_size
        )
        return float(np.sqrt(system.dot(forces, forces)))

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        size, step, residual = norms
        if not np.isfinite(residual):
            return _REASON.DIVERGED_FUNCTION_NANORINF
        self.norms.append(residual)
        self.monitor(residual)
        self._linear.aim(snes.getKSP(), self.norms, self._target())
        if residual <= self._target():
            return _REASON.CONVERGED_FNORM_RELATIVE
        if iteration > 0:
            noise, accuracy = self._system.stress.uncertainty()
            scale = self._force_per_strain()
            stalled = residual > _STALLED * self.norms[-2]
            if residual <= scale * noise or (
                stalled and residual <= min(scale * accuracy, _STALL_LIMIT * self.norms[0])
            ):
                return _REASON.CONVERGED_FNORM_ABS
        if iteration > 0 and step < snes.getTolerances()[2] * size:
            return _REASON.CONVERGED_SNORM_RELATIVE
        return _REASON.CONVERGED_ITERATING
