"""The macro problem: load steps, and what to do when one fails."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_iga2.contract.material import silent
from dolfinx_iga2.contract.parameters import INSTANT, TIME_STEP, step_times
from dolfinx_iga2.fem.boundary import Sides, named_sides, points_near
from dolfinx_iga2.fem.dirichlet import update_all
from dolfinx_iga2.macro.newton import Newton, NewtonError
from dolfinx_iga2.macro.progress import Progress
from dolfinx_iga2.macro.stress import HomogenizedStress
from dolfinx_iga2.macro.supports import require_supports
from dolfinx_iga2.macro.system import System
from dolfinx_iga2.support.arrays import Floats, Ints, finite_array, integer
from dolfinx_iga2.support.errors import ConvergenceError
from dolfinx_iga2.support.limits import MOST_STEPS, SMALLEST_STEP, require_at_most
from dolfinx_iga2.support.parallel import on_all_ranks, one_blas_thread, shared_errors


@dataclasses.dataclass(repr=False)
class History:
    """The converged load steps of one `MacroProblem.solve`. Printed, it is the Newton table.

    Attributes:
        loads: The load factor of each step.
        residuals: For each step, the residual's norm at each Newton iteration.
        cuts: How often a step failed and was halved.
        rve_solves: The RVE solves of all ranks, full or reduced.
        audited_error: The largest error of a reduced model that full solves found in the accepted
            states, measured like its tolerance.
        repeats: How often a reduced model failed that audit, learned, and converged a step again.
        times: The time at the end of each step, if the solve was given one.
    """

    loads: list[float] = dataclasses.field(default_factory=list)
    residuals: list[list[float]] = dataclasses.field(default_factory=list)
    cuts: int = 0
    rve_solves: int = 0
    audited_error: float = 0.0
    repeats: int = 0
    times: list[float] = dataclasses.field(default_factory=list)

    def __repr__(self) -> str:
        rows = ["step    load  residual at each iteration"]
        for step, (load, norms) in enumerate(zip(self.loads, self.residuals), start=1):
            rows.append(f"{step:4d}  {load:6.4g}  " + "  ".join(f"{norm:.2e}" for norm in norms))
        if self.audited_error:
            rows.append(f"largest audited error of the reduced model: {self.audited_error:.1e}")
        return "\n".join(rows)


@dataclasses.dataclass
class Run:
    """How far a solve has come. `done` and `span` count the intervals between `loads`."""

    loads: Floats
    times: Floats | None
    set_load: Callable[[float], None]
    done: float = 0.0
    span: float = 1.0
    history: History = dataclasses.field(default_factory=History)

    def load_at(self, position: float) -> float:
        return float(np.interp(position, np.arange(len(self.loads)), self.loads))

    def time_at(self, position: float) -> float:
        if self.times is None:
            return 0.0
        return float(np.interp(position, np.arange(len(self.times)), self.times))


@runtime_checkable
class Store(Protocol):
    def attach(self, system: System, run: Run) -> Callable[[], None]:
        """Bring the run to where it was last saved. Returns the function that saves it."""


class MacroProblem:
    """Find u such that a residual, which holds the stress, vanishes.

    Args:
        residual: A UFL form in a test function. Whatever else in it depends on u is differentiated.
        stress: The `HomogenizedStress` that it holds.
        bcs: Dirichlet conditions. Those from `iga.dirichletbc` follow the load factor.
        petsc_options: Options for SNES, KSP and PC. The default is undamped Newton to a
            relative residual of 1e-10, with LU or, for large problems, with multigrid.
    """

    def __init__(
        self,
        residual: Any,
        stress: HomogenizedStress,
        bcs: Sequence[Any] = (),
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(stress, HomogenizedStress):
            raise TypeError(f"stress must be a HomogenizedStress, not {type(stress).__name__}")
        self._system = System(residual, stress.evaluator, bcs or ())
        self._newton = Newton(self._system, petsc_options or {})
        require_supports(self._system)

    def __del__(self) -> None:
        if hasattr(self, "_newton"):
            self._newton.destroy()

    def solve(
        self,
        load: fem.Constant | None = None,
        steps: int | Sequence[float] = 1,
        *,
        after_step: Callable[[float], object] | None = None,
        checkpoint: Store | None = None,
        progress: bool = True,
        time: ArrayLike | None = None,
    ) -> History:
        """Raise the load from 0 to 1 in equal steps. Collective.

        A step that fails is rolled back and halved, and steps grow again afterwards. If that does
        not help, a `ConvergenceError` says where and why, and u is the last converged state.

        Args:
            load: The load factor, a scalar constant in the residual or in the conditions.
            steps: The number of steps, or the values to take `load` through from its present one.
            after_step: Called with the load factor after each converged step.
            checkpoint: An `iga.Checkpoint` to resume from, if its file exists, and to save to.
            progress: Whether to print the progress.
            time: How long the steps take in all; or when each one ends, counted from this call.
                A law gets each step's share as `dt`. Without a `load`, only time passes.
        """
        if checkpoint is not None and not isinstance(checkpoint, Store):
            raise TypeError("checkpoint must be an iga.Checkpoint: write iga.Checkpoint(path)")
        system = self._system
        if load is None and time is not None and np.ndim(steps) == 0 and steps == 1:
            steps = np.size(time)
        loads = _load_values(load, steps, time is not None)
        times = step_times(time, len(loads) - 1, TIME_STEP in system.stress.parameter_names)
        run = Run(loads, times, lambda value: self._set_load(load, value))
        rves = system.stress.cell_count
        display = Progress(progress and system.comm.rank == 0, len(run.loads) - 1, rves)
        with one_blas_thread(), display.deferring_interrupts(), contextlib.ExitStack() as leaving:
            leaving.callback(self._newton.drop_factorisation)
            system.take_up()
            for source in system.other_sources:
                source.refresh()
            save = checkpoint and checkpoint.attach(system, run)
            if run.done:
                display.say(f"resumed at load {run.load_at(run.done):.4g}")
            while run.done < len(run.loads) - 1:
                self._advance(run, display, can_cut=load is not None or time is not None)
                if after_step is not None:
                    with shared_errors(system.comm, may_block=True):
                        after_step(run.history.loads[-1])
                if save:
                    save()
            if not on_all_ranks(system.comm, not display.interrupted):
                raise KeyboardInterrupt
        return run.history

    def _set_load(self, load: fem.Constant | None, value: float) -> None:
        if load is not None:
            load.value = value
        update_all(self._system.bcs)

    def _advance(self, run: Run, display: Progress, can_cut: bool) -> None:
        """Take one step, as long a one as converges."""
        while True:
            reach = min(run.done + run.span, np.floor(run.done) + 1)
            display.begin_step(run.done, reach - run.done, run.load_at(reach))
            last_chance = not can_cut or (reach - run.done) / 2 < SMALLEST_STEP
            try:
                norms = self._try(run, reach, display, last_chance)
                break
            except ConvergenceError as error:
                if last_chance:
                    raise ConvergenceError(
                        f"no equilibrium was found at load {run.load_at(reach):.6g}, and u is back "
                        f"at load {run.load_at(run.done):.6g}: {error}"
                    ) from None
                run.span, run.history.cuts = (reach - run.done) / 2, run.history.cuts + 1
                display.say(f"halving the step: {str(error).splitlines()[0]}")
        run.done, run.span = reach, min(1.0, 2 * run.span)
        run.history.loads.append(run.load_at(reach))
        run.history.residuals.append(norms)
        if run.times is not None:
            run.history.times.append(run.time_at(reach))

    def _try(self, run: Run, reach: float, display: Progress, last_chance: bool) -> list[float]:
        """Solve at one load and commit, or put everything back."""
        system, stress, newton = self._system, self._system.stress, self._newton
        start, counted = system.u.x.array.copy(), [stress.solves]

        def count() -> int:
            counted.append(stress.solves)
            run.history.rve_solves += system.comm.allreduce(counted[-1] - counted[-2])
            return run.history.rve_solves

        stress.report, newton.say = display.points_done, display.say
        newton.monitor = lambda norm: display.iteration_done(norm, count())
        try:
            run.set_load(run.load_at(reach))
            dt = max(run.time_at(reach) - run.time_at(run.done), INSTANT)
            stress.begin_step(len(run.loads) - 1 - int(run.done), dt)
            norms = self._converge(run.history, display, start if last_chance else None)
            stress.commit()
        except BaseException:
            # A factorisation that has failed once would fail for every later matrix.
            newton.drop_factorisation()
            system.u.x.array[:] = start
            stress.rollback()
            run.set_load(run.load_at(run.done))
            raise
        finally:
            stress.report = newton.monitor = newton.say = silent
        return norms

    def _converge(self, history: History, display: Progress, restart: Floats | None) -> list[float]:
        """Iterate until the materials' audit accepts the state.

        With a displacement to `restart` from, a failure is audited too, and stands only if the
        materials pass.
        """
        stress, again = self._system.stress, False
        while True:
            try:
                norms, again = self._newton.solve(again), True
                audit = stress.audit()
            except NewtonError as error:
                if restart is None:
                    raise
                if (audit := stress.audit()).passed:
                    cleared = (
                        f"\nA reduced model is not the cause: its error there is {audit.error:.1e}"
                    )
                    raise ConvergenceError(f"{error}{cleared * (audit.error > 0)}") from None
                self._newton.drop_factorisation()
                stress.u.x.array[:], again = restart, False
            if audit.passed:
                history.audited_error = max(history.audited_error, audit.error)
                return norms
            history.repeats += 1
            display.say(f"converging again: the reduced model's audited error is {audit.error:.1e}")

    def reaction(self, support: fem.DirichletBC | Sides) -> Floats:
        """The total force that a Dirichlet condition, or the supports on some sides, exert on u."""
        system, dim = self._system, self._system.space.block_size
        system.take_up()
        system.stress.refresh()
        if isinstance(support, fem.DirichletBC):
            dofs = system.owned_dofs(support)
        else:
            dofs = self._held_dofs(support)
        forces = np.bincount(dofs % dim, system.forces_on_solid()[dofs], minlength=dim)
        return system.comm.allreduce(forces)

    def _held_dofs(self, sides: Sides) -> Ints:
        """The fixed dofs on the sides, and in the further layers that are fixed as a whole."""
        system, V = self._system, self._system.space
        held = [np.zeros(0, dtype=int)]
        for side, component in itertools.product(
            named_sides(V.mesh.atlas, sides), range(V.block_size)
        ):
            behind = V.control.basis.bases[side.patch].shape[side.direction]
            for layers in range(1, min(3, behind // 2) + 1):
                dofs = points_near(V, [side], layers) * V.block_size + component
                dofs = dofs[dofs < system.owned]
                if layers > 1 and not on_all_ranks(system.comm, system.fixed[dofs].all()):
                    break
                held.append(dofs[system.fixed[dofs]])
        return np.unique(np.concatenate(held))


def _load_values(load: Any, steps: Any, is_timed: bool) -> Floats:
    if load is not None and not (isinstance(load, fem.Constant) and load.ufl_shape == ()):
        raise TypeError("load must be a scalar fem.Constant, such as fem.Constant(mesh, 0.0)")
    count = (
        len(steps) if isinstance(steps, Sequence) or np.ndim(steps) else integer(steps, "steps", 1)
    )
    require_at_most(count, MOST_STEPS, "the number of steps")
    if np.ndim(steps) == 0:
        values = np.linspace(0.0, 1.0, count + 1)
    else:
        values = np.r_[0.0 if load is None else float(load), finite_array(steps, "steps").ravel()]
    if len(values) < 2 or (load is None and (np.ndim(steps) or (len(values) > 2 and not is_timed))):
        raise ValueError("steps must not be empty, and needs a load to step: pass load=t")
    return values
