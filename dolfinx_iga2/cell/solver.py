"""The full-order cell: follow the load to a macro strain, then condense the fluctuation out."""

import contextlib
from collections.abc import Callable

import numpy as np

from dolfinx_iga2.cell.condensation import Condenser
from dolfinx_iga2.cell.constraints import Constraints
from dolfinx_iga2.cell.direct import DirectSolver
from dolfinx_iga2.cell.newton import Newton, Targets
from dolfinx_iga2.cell.operator import Operator
from dolfinx_iga2.cell.problem import SOFT, CellProblem
from dolfinx_iga2.cell.state import CellState, Load, Solution
from dolfinx_iga2.cell.tangent import TangentSolver
from dolfinx_iga2.contract.inputs import Inputs, gradients
from dolfinx_iga2.contract.packed import Packed
from dolfinx_iga2.linalg.protocol import SingularError
from dolfinx_iga2.support.arrays import Floats
from dolfinx_iga2.support.errors import ConvergenceError

# Load substeps halve on failure, down to this share of the way, and double on success.
_SMALLEST_SUBSTEP = 2.0**-10
# How often the true tangent may overrule an older one's verdict of convergence,
_CONFIRMATIONS = 5
# and by what factor in the decrement it must differ to do so.
_DISAGREEMENT = 4.0
# With a soft phase Newton's method has a narrow valley to follow. Where it fails, such phases are
# raised to this share of the stiffest modulus, and fade by a factor at a time; 10 as the factor
# doubles the work. Each stage is solved to a rough decrement, relative to the phase.
_STIFFENED, _FADE, _ROUGH = 3e-2, 10**0.5, 1e-5
# A rotation may change the response by this share, far below any reduced model's tolerance.
_OBJECTIVITY = 1e-9
# The model of `work`, fitted to timings of 2D and 3D cells. A macro iteration does without the
# tangent only when it has converged, and little more than a residual is then needed.
_OVERHEAD, _POINT_WORK, _OPERATIONS_PER_UNIT = 300.0, 0.02, 3e4
_WITHOUT_TANGENT, _LIGHTER = 0.6, 25
_SINGULAR = "the cell's stiffness is singular or not finite: some deformation costs no energy"


class CellSolver:
    """One workspace, for any number of states.

    Args:
        check_moduli: Is shown the tangent by F at rest, with the constraints on the whole cell and
            without, once it is known.

    Attributes:
        is_objective: Whether the energies seem so. It only chooses the frame of the unknowns.
    """

    def __init__(
        self,
        problem: CellProblem,
        tangent_solver: Callable[[Operator, Constraints], TangentSolver] = DirectSolver,
        check_moduli: Callable[[CellProblem, Floats, Floats], None] | None = None,
    ) -> None:
        self.problem, self.operator = problem, Operator(problem)
        self.tangent_solver = tangent_solver(self.operator, problem.constraints)
        self._condenser = Condenser(self.tangent_solver, problem.tolerance)
        first = gradients(problem.dim, 1)
        self._rest = CellState(first, first.rest, np.zeros(self.operator.size))
        self._identity = np.eye(problem.dim)
        self._version: bytes | None = None
        self._check_moduli = check_moduli
        self.solves = 0
        # Sum factorisation makes a point's work grow with the roots of its moduli and functions.
        moduli = np.array([np.count_nonzero(energy.slots >= 0) for energy in problem.energies])
        entries = moduli[problem.point_phases[problem.point_phases >= 0]] * len(problem.grid.gauss)
        self._work = _POINT_WORK * float(np.sqrt(entries).sum())
        self._work += self.tangent_solver.operations / _OPERATIONS_PER_UNIT
        self.refresh()

    def refresh(self) -> bytes:
        """Read the energies' constants, and forget what was learned for other values."""
        if (version := self.problem.version()) != self._version:
            self._version, self.is_objective = version, self.problem.seems_objective()
            moduli = self.problem.moduli()
            self._stiffest = float(moduli.max()) or 1.0
            # A phase without stiffness at rest cannot be stiffened by a factor.
            self._softness = np.where(moduli > 0, moduli / self._stiffest, 1.0)
            self._has_soft_phase = bool(self._softness.min() < SOFT)
            self._condenser.forget()
        return version

    def solve(
        self,
        inputs: Inputs,
        e: Floats,
        guess: CellState | None = None,
        tangent: bool = True,
        stability: bool = True,
    ) -> Solution:
        """The `stability` is free with the tangent, and otherwise costs nearly as much."""
        self.solves += 1
        frame = inputs.polar_rotation(e) if self.is_objective else self._identity
        load = Load(inputs, e, frame)
        solution = self._solve(load, guess, tangent)
        if stability and not tangent:
            solution = solution._replace(
                negative_modes=self._count_negative_modes(load, solution.state.w)
            )
        return solution

    def _count_negative_modes(self, load: Load, w: Floats) -> int:
        solver, nothing = self.tangent_solver, np.zeros((len(w), 0))
        solver.linearise(load, w, coupled=False)
        try:
            if solver.is_exact:
                solver.update()
            else:
                solver.refine(nothing, nothing, np.zeros(0))
        except SingularError:
            raise ConvergenceError(_SINGULAR) from None
        return solver.negative_modes

    def is_objective_at(self, solution: Solution) -> bool:
        """Whether its energy and stress stay the same without the rotation of F."""
        (inputs, e, w), (energy, stress, _) = solution.state, solution.response
        unrotated = self.operator.residual(Load(inputs, e, self._identity), w)
        F, stress = inputs.blocks["F"], inputs.turned(stress, solution.frame.T)
        gap = abs(unrotated.energy - energy) + np.abs(unrotated.stress - stress)[F].max()
        size = abs(energy) + np.abs(stress[F]).max()
        return bool(gap <= _OBJECTIVITY * size + self.problem.tolerance * self._stiffest)

    def work(self, tangent: bool) -> float:
        """A low estimate of a warm solve, in about microseconds. It is counted, so runs repeat."""
        return (
            _OVERHEAD + self._work
            if tangent
            else _WITHOUT_TANGENT * _OVERHEAD + self._work / _LIGHTER
        )

    def _solve(self, load: Load, guess: CellState | None, tangent: bool) -> Solution:
        condenser, rest, inputs = self._condenser, self._rest, load.inputs
        try:
            if condenser.targets is None:
                self._linearise_at_rest(inputs)
            goal = inputs.turned(load.e, load.frame.T)
            newton = self._follow(load, goal, guess or rest, tangent)
            if not tangent:
                response, w = self._without_tangent(newton)
                return Solution(response, CellState(inputs, goal, w), load.frame, None, None)
            response, w = self._with_tangent(newton)
            known = condenser.sensitivity(inputs), self.tangent_solver.negative_modes
            return Solution(response, CellState(inputs, goal, w), load.frame, *known)
        except SingularError:
            raise ConvergenceError(_SINGULAR) from None
        except ConvergenceError:
            if guess is None:
                raise
        # The straight way from the guess may cross states that do not exist.
        condenser.forget()
        return self._solve(load, None, tangent)

    def _linearise_at_rest(self, inputs: Inputs) -> None:
        load, w = Load(inputs, inputs.rest, self._identity), self._rest.w
        tangent, F = self._condenser.condense(load, w, w).tangent, inputs.blocks["F"]
        check, self._check_moduli = self._check_moduli, None
        if check is not None:
            check(
                self.problem, tangent[F, F], tangent[F, F] - self._condenser.constraint_stiffness(F)
            )

    @property
    def _targets(self) -> Targets:
        assert self._condenser.targets is not None
        return self._condenser.targets

    def _follow(self, load: Load, goal: Floats, start: CellState, tangent: bool) -> Newton:
        """Go from a converged state to the load in one step, or else in as few as will converge.

        `goal` is its strain in the frame of the unknowns.
        """
        (inputs, _, frame), solver = load, self.tangent_solver
        here = origin = inputs.converted(start.e, start.inputs)
        w = self.problem.constraints.project(np.asarray(start.w, dtype=float))
        done, substep, may_fade = 0.0, 1.0, self._has_soft_phase
        while True:
            reach, there, stage = min(1.0, done + substep), goal, load
            if reach < 1:
                there = origin + reach * (goal - origin)
                stage = Load(inputs, inputs.turned(there, frame), frame)
            predicted = w + self._condenser.sensitivity(inputs).dot(there - here)
            try:
                newton = Newton(self.operator, solver, stage, predicted, w)
                newton.converge(self._targets, stop_at_collapse=may_fade, unconfirmed=tangent)
            except ConvergenceError as error:
                solver.forget()
                if may_fade:
                    may_fade = False
                    with contextlib.suppress(ConvergenceError):
                        return self._with_fading_stiffness(load)
                    solver.forget()
                substep /= 2
                if substep < _SMALLEST_SUBSTEP:
                    raise ConvergenceError(
                        f"the RVE reaches only {done:.1%} of the way to this strain: {error}"
                    ) from None
                continue
            if reach == 1:
                return newton
            self._condenser.condense(stage, newton.w, newton.residual.forces)
            here, w, done, substep = there, newton.w, reach, min(2 * substep, 1 - reach)

    def _with_fading_stiffness(self, load: Load) -> Newton:
        """Stiffen the soft phases, and let them fade back to what they are.

        Where a void closes or particles meet, the soft phase between acts as a contact barrier that
        Newton keeps running into. This is the remedy of barrier methods
        (Nocedal and Wright, Numerical Optimization, chapter 19).
        """
        operator, solver, softness = self.operator, self.tangent_solver, self._softness
        w, floor = self._rest.w, _STIFFENED
        with solver.changing_only(operator.nodes_of(softness < floor)):
            while floor > 2 * softness.min():
                rough = self._targets._replace(decrement=_ROUGH * floor * self._stiffest)
                with operator.stiffened(np.maximum(1.0, floor / softness)):
                    newton = Newton(operator, solver, load, w)
                    newton.converge(rough)
                w, floor = newton.w, floor / _FADE
            newton = Newton(operator, solver, load, w)
            newton.converge(self._targets)
        return Newton(operator, solver, load, newton.w)

    def _without_tangent(self, newton: Newton) -> tuple[Packed, Floats]:
        (inputs, _, frame), residual = newton.load, newton.residual
        correction = inputs.turned(residual.forces @ self._condenser.sensitivity(inputs), frame)
        return Packed(residual.energy, residual.stress + correction, None), newton.w

    def _with_tangent(self, newton: Newton) -> tuple[Packed, Floats]:
        """Condense, and let the true tangent confirm what an older one took for convergence."""
        for _ in range(_CONFIRMATIONS):
            energy, forces, stress, *_ = newton.residual
            tangent, step, correction, decrement = self._condenser.condense(
                newton.load, newton.w, forces
            )
            if abs(decrement) <= max(_DISAGREEMENT * self._targets.decrement, newton.accepted):
                # The last Newton step is applied to the results, which squares their error.
                return Packed(energy - decrement / 2, stress + correction, tangent), newton.w + step
            self.tangent_solver.forget()
            newton.converge(self._targets)
        raise ConvergenceError("the RVE's residual does not fall below the tolerance")
