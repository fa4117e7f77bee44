"""The full-order cell: follow the load to a macro strain, then condense the fluctuation out."""

import contextlib
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_iga2.kernels import strain
from dolfinx_iga2.kernels.assembly import Assembler, Residual
from dolfinx_iga2.kernels.energy import Energy
from dolfinx_iga2.kernels.factor import SingularError
from dolfinx_iga2.kernels.strain import Packed
from dolfinx_iga2.rve.constraints import Constraints
from dolfinx_iga2.rve.fill import FillStiffness
from dolfinx_iga2.rve.newton import Newton, Targets, fault
from dolfinx_iga2.rve.stiffness import Stiffness
from dolfinx_iga2.support.arrays import Floats
from dolfinx_iga2.support.errors import ConvergenceError, InstabilityWarning

_SMALLEST_SUBSTEP = 2.0**-10
_ROUNDS = 5
# Moduli, relative to the stiffest phase's: below which a phase counts as a void's fill, and to
# which such a fill is raised. It fades by one factor at a time, solved to a rough decrement.
_VOID_FILL, _STIFFEST_FILL, _FADE, _ROUGH = 1e-3, 3e-2, 10**0.5, 1e-5
# A factorisation that costs this many iterations is worth renewing around the fill alone.
_COSTLY = 8.0
_EPS = float(np.finfo(float).eps)


class State(NamedTuple):
    """A macro strain and its fluctuation. In an objective cell, both have F's rotation removed."""

    e: Floats
    w: Floats


class CellSolver:
    """One workspace, for any number of states. `sensitivity` is ∂w/∂e at the latest tangent."""

    def __init__(
        self,
        grid: Assembler,
        constraints: Constraints,
        energies: Sequence[Energy],
        tolerance: float,
    ) -> None:
        self.grid, self.constraints, self.energies = grid, constraints, energies
        self.stiffness = Stiffness(grid, constraints)
        self.tolerance = tolerance
        self.rest = State(strain.identity(grid.dim, 1), np.zeros(grid.size))
        self.sensitivity = np.zeros((grid.size, 0))
        self.parameters = b""
        self.solves = 0
        self._softening = 1.0
        self.refresh()

    def refresh(self) -> None:
        """Read the energies' constants, and forget what was learned for other values."""
        for energy in self.energies:
            energy.refresh()
        parameters = b"".join(energy.parameters.tobytes() for energy in self.energies)
        if parameters != self.parameters:
            self.parameters = parameters
            self.objective = all(energy.is_objective() for energy in self.energies)
            moduli = np.array([energy.modulus for energy in self.energies])
            self._stiffest = moduli.max() or 1.0
            self._softness = np.where(moduli > 0, moduli / self._stiffest, 1.0)
            self.stiffness.ready = False
            self._targets: Targets | None = None

    def frame(self, e: Floats) -> Floats:
        """The rotation that is kept out of states. It speeds the solve, and never sets a result."""
        dim = self.grid.dim
        if self.objective:
            return strain.polar_rotation(e, dim)
        return np.broadcast_to(np.eye(dim), (*e.shape[:-1], dim, dim))

    def solve(self, e: Floats, start: State, tangent: bool = True) -> tuple[Packed, State]:
        """The response at a macro strain, and the state for the next solve to start from."""
        rotation = self.frame(e)
        self.solves += 1
        try:
            if self._targets is None:
                self.stiffness.rotation = np.eye(self.grid.dim)
                at_rest = strain.resized(self.rest.e, len(e))
                self._condense(at_rest, self.rest.w, np.zeros(self.grid.size))
            self.stiffness.rotation = rotation
            try:
                newton = self._follow(e, start)
                packed, w = self._finish(e, newton) if tangent else self._stress_only(newton)
            except ConvergenceError:
                if start is self.rest:
                    raise
                self._targets = None
                return self.solve(e, self.rest, tangent)
        except SingularError:
            raise ConvergenceError(
                "the cell's stiffness is singular or not finite: some deformation costs no energy"
            ) from None
        return packed, State(strain.turned(e, rotation.T), strain.turned(w, rotation.T))

    def _follow(self, e: Floats, start: State) -> Newton:
        """Go from a converged state to e in one step, or else in as few as will converge."""
        rotation = self.stiffness.rotation
        here, w = strain.resized(start.e, len(e)), start.w.astype(float)
        origin, goal = here, strain.turned(e, rotation.T)
        done, substep, may_stiffen = 0.0, 1.0, self._softness.min() < _VOID_FILL
        while True:
            reach = min(1.0, done + substep)
            there = origin + reach * (goal - origin)
            known = min(len(e), self.sensitivity.shape[1])
            guess = w + self.sensitivity[:, :known] @ (there - here)[:known]
            try:
                turned = e if reach == 1 else strain.turned(there, rotation)
                guesses = [strain.turned(vector, rotation) for vector in (guess, w)]
                newton = Newton(self.grid, self.stiffness, turned, *self._start(turned, guesses))
                assert self._targets is not None
                newton.converge(self._targets, patient=not may_stiffen)
            except ConvergenceError as error:
                self.stiffness.ready = False
                if may_stiffen:
                    may_stiffen = False
                    with contextlib.suppress(ConvergenceError):
                        return self._with_fading_fill(e)
                    self.stiffness.ready = False
                substep /= 2
                if substep < _SMALLEST_SUBSTEP:
                    raise ConvergenceError(
                        f"the RVE reaches only {done:.1%} of the way to this strain: {error}"
                    ) from None
                continue
            if reach == 1:
                return newton
            self._condense(turned, newton.w, newton.state.forces)
            here, w = there, strain.turned(newton.w, rotation.T)
            done, substep = reach, min(1.5 * substep, 1 - reach)

    def _with_fading_fill(self, e: Floats) -> Newton:
        """Stiffen the soft phases, and let them fade back to what they are.

        Where a void closes, its soft fill acts as a contact barrier that Newton keeps running
        into. This is the remedy of interior-point methods.
        """
        assert self._targets is not None
        w, floor, self.stiffness.negative_modes = self.rest.w, _STIFFEST_FILL, 0
        nodes = self.constraints.unconstrained(self.grid.nodes_of(self._softness < _STIFFEST_FILL))
        stiffness: Stiffness | FillStiffness = self.stiffness
        if 0 < len(nodes) < self.grid.num_nodes / 2 and stiffness.factor_cost > _COSTLY:
            stiffness = FillStiffness(self.stiffness, nodes)
        while True:
            last = floor < 2 * self._softness.min()
            rough = self._targets._replace(decrement=_ROUGH * floor * self._stiffest)
            least = 0.0 if last else floor
            with self.grid.stiffened(np.maximum(1.0, least / self._softness)):
                newton = Newton(self.grid, stiffness, e, *self._start(e, [w]))
                newton.converge(self._targets if last else rough)
            if last:
                # What follows needs the whole cell's own factorisation.
                self.stiffness.ready = stiffness is self.stiffness
                return Newton(self.grid, self.stiffness, e, newton.w, newton.state)
            w, floor = newton.w, floor / _FADE

    def _start(self, e: Floats, guesses: list[Floats]) -> tuple[Floats, Residual]:
        for guess in guesses:
            w = self.constraints.project(guess)
            state = self.grid.residual(e, w)
            if (cause := fault(state)) is None:
                return w, state
        raise ConvergenceError(str(cause))

    def _stress_only(self, newton: Newton) -> tuple[Packed, Floats]:
        state, rotation = newton.state, self.stiffness.rotation
        known = min(len(state.stress), self.sensitivity.shape[1])
        correction = strain.turned(state.forces, rotation.T) @ self.sensitivity[:, :known]
        stress = state.stress + strain.resized(
            strain.turned(correction, rotation), len(state.stress)
        )
        return Packed(state.energy, stress, None), newton.w

    def _finish(self, e: Floats, newton: Newton) -> tuple[Packed, Floats]:
        """Condense, and let the true tangent confirm what an older one took for convergence."""
        for _ in range(_ROUNDS):
            state = newton.state
            tangent, sensitivity, step = self._condense(e, newton.w, state.forces)
            assert self._targets is not None
            decrement = -self.constraints.project(state.forces) @ step
            if abs(decrement) <= max(4 * self._targets.decrement, newton.settled):
                self._warn_if_unstable()
                # The last Newton step is applied to the results, which squares their error.
                stress = state.stress + state.forces @ sensitivity
                return Packed(state.energy - decrement / 2, stress, tangent), newton.w + step
            self.stiffness.ready = False
            newton.converge(self._targets)
        raise ConvergenceError("the RVE's residual does not fall below the tolerance")

    def _condense(self, e: Floats, w: Floats, forces: Floats) -> tuple[Floats, Floats, Floats]:
        """The tangent MᵀAM - (BᵀAM)ᵀ K⁻¹ (BᵀAM), the sensitivities, and a Newton step."""
        stiffness, dim = self.stiffness, self.grid.dim
        coupling, direct = self.grid.tangent(e, w, stiffness.blocks)
        stiffness.current = False
        if not np.isfinite(direct).all():
            raise SingularError
        turn = np.kron(np.eye(len(e) // dim), stiffness.rotation)
        guess = strain.turned_columns(strain.resized(self.sensitivity, len(e)), stiffness.rotation)
        right, guess = -np.c_[coupling, forces], np.c_[guess @ turn.T, np.zeros(len(w))]
        # The error of the tangent is the square of the sensitivities'. It is judged against the
        # tangent itself, which at first is known only from above.
        bounds = self._block_sizes(direct)
        sizes = bounds if self._targets is None else bounds * self._softening
        for _ in range(_ROUNDS):
            tolerances = np.r_[self.tolerance * sizes, 0.01 * self.tolerance**2 * sizes[0]]
            guess, left_over = stiffness.solve(right, guess, tolerances)
            sensitivity = guess[:, :-1]
            tangent = direct + (coupling - left_over[:, :-1]).T @ sensitivity
            previous, sizes = sizes, np.maximum(self._block_sizes(tangent), 1e-10 * bounds)
            if (previous <= 3 * sizes).all():
                break
        self._softening = (sizes / bounds).min()
        self._targets = Targets(
            decrement=self.tolerance**2 * sizes[0],
            floor=(100 * _EPS * bounds[0]) ** 2 / sizes[0] + 1e4 * self.tolerance**2 * sizes[0],
            noise=100 * _EPS * bounds[0],
            near=1e-8 * sizes[0],
        )
        self.sensitivity = strain.turned_columns(sensitivity @ turn, stiffness.rotation.T)
        return (tangent + tangent.T) / 2, sensitivity, guess[:, -1]

    def _block_sizes(self, tangent: Floats) -> Floats:
        """For each entry of the strain, the largest modulus of its gradient."""
        dim, moduli = self.grid.dim, np.abs(np.diagonal(tangent))
        for block in strain.blocks(dim, strain.order_of(dim, len(moduli))):
            moduli[block] = max(moduli[block].max(), np.finfo(float).tiny)
        return moduli

    def _warn_if_unstable(self) -> None:
        if self.stiffness.negative_modes:
            warnings.warn(
                "an RVE is in an unstable equilibrium: it would buckle, and be softer than its "
                "response says. Give the phases a slight imperfection to follow the buckled path",
                InstabilityWarning,
                stacklevel=2,
            )
