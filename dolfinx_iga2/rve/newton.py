"""Equilibrium of the fluctuation at one macro strain.

Newton's method with a line search that keeps det F > 0. While an older factorisation still makes
good progress it stands in for the tangent, improved by L-BFGS updates.
"""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_iga2.kernels.assembly import Assembler, Residual
from dolfinx_iga2.kernels.factor import SingularError
from dolfinx_iga2.rve.fill import FillStiffness
from dolfinx_iga2.rve.stiffness import Stiffness
from dolfinx_iga2.support.arrays import Floats
from dolfinx_iga2.support.errors import ConvergenceError

_MAX_TANGENTS = 40
_MAX_UPDATES = 40
_WATCHDOG_STEPS = 6
_SHORTEST_STEP = 1e-6
_COLLAPSED = 0.05


class Targets(NamedTuple):
    """When to stop, as energy densities."""

    decrement: float  # the Newton decrement to reach
    floor: float  # the decrement that round-off may leave
    noise: float  # the round-off of the energy itself
    near: float  # the decrement from which an equilibrium is in plain sight


def fault(state: Residual) -> str | None:
    """Why a state is not admissible, if it is not."""
    if not state.least_determinant > 0:
        return f"det F falls to {state.least_determinant:.2g} inside the cell"
    if not (math.isfinite(state.energy) and np.isfinite(state.forces).all()):
        return "the energy or the stress is not finite inside the cell"
    return None


class Newton:
    """One solve. `w` and `state` hold the latest iterate.

    `settled` is the decrement that was accepted because round-off stopped all progress.
    """

    def __init__(
        self,
        grid: Assembler,
        stiffness: Stiffness | FillStiffness,
        e: Floats,
        w: Floats,
        state: Residual,
    ) -> None:
        self._grid, self._stiffness, self._e = grid, stiffness, e
        self.w, self.state = w, state
        self._updates: list[tuple[Floats, Floats, float]] = []
        self._tangents = 0
        self.settled = 0.0
        self._fresh = self._blocked = False
        self._watchdog = True

    def converge(self, targets: Targets, patient: bool = True) -> None:
        """Unless `patient`, give up once a small det F cuts a step short."""
        stiffness = self._stiffness
        if not stiffness.ready or stiffness.negative_modes:
            self._refresh()
        # Iterations with an old factorisation that cost as much as a new one.
        budget = 8 + 2 * stiffness.factor_cost
        history: list[float] = []
        while True:
            step, decrement = self._direction()
            if decrement <= targets.decrement:
                return
            if stiffness.negative_modes and decrement <= targets.near and self._to_saddle():
                continue
            history.append(decrement)
            if not self._fresh and _remaining(history, targets.decrement) > budget:
                if decrement <= targets.floor and self._tangents >= 2:
                    self.settled = targets.floor
                    return
                self._refresh()
                history = []
                continue
            fresh, length = self._fresh, self._search(step, targets.noise)
            if not patient and self._blocked and self.state.least_determinant < _COLLAPSED:
                raise ConvergenceError(f"a part of the cell is collapsing ({self._where()})")
            if length == 0 and fresh:
                if decrement <= targets.floor:
                    self.settled = targets.floor
                    return
                raise ConvergenceError(f"the line search finds no lower energy ({self._where()})")
            worn = length < 1 or len(self._updates) > _MAX_UPDATES
            if worn or stiffness.negative_modes or stiffness.is_cheap_to_renew:
                self._refresh()
                history = []

    def _to_saddle(self) -> bool:
        """Take Newton's own step, also uphill, or round-off would choose how the cell buckles."""
        step = self._stiffness.precondition(-self.state.forces[:, None])[:, 0]
        length, trial = self._admissible(step, 1.0)
        if length < 1 or self._tangents > _MAX_TANGENTS // 4:
            return False
        self.w, self.state = self.w + step, trial
        self._refresh()
        return True

    def _where(self) -> str:
        negative = self._stiffness.negative_modes
        stability = f"{negative} unstable modes" if negative else "stable"
        return f"smallest det F {self.state.least_determinant:.2g}, {stability}"

    def _refresh(self) -> None:
        self._tangents += 1
        if self._tangents > _MAX_TANGENTS * (5 if self._stiffness.is_cheap_to_renew else 1):
            raise ConvergenceError(
                f"Newton has not converged after {self._tangents - 1} tangents ({self._where()})"
            )
        self._grid.tangent(self._e, self.w, self._stiffness.blocks, coupled=False)
        try:
            self._stiffness.factorise()
        except SingularError:
            raise ConvergenceError(f"the stiffness is singular ({self._where()})") from None
        self._updates, self._fresh = [], True

    def _direction(self) -> tuple[Floats, float]:
        """The step, and the energy that it stands to gain, doubled."""
        forces = self.state.forces
        remainder, shares = -forces, []
        for moved, change, inverse in reversed(self._updates):
            shares.append(inverse * (moved @ remainder))
            remainder = remainder - shares[-1] * change
        step = self._stiffness.precondition(remainder[:, None])[:, 0]
        for (moved, change, inverse), share in zip(self._updates, reversed(shares)):
            step += (share - inverse * (change @ step)) * moved
        slope = self._slope(step, self.state)
        if not self._stiffness.negative_modes:
            return step, abs(slope)
        # Newton's own step keeps to a symmetric path; where it leads uphill, go down instead.
        downhill = self._stiffness.precondition(-forces[:, None], absolute=True)[:, 0]
        return step if slope < 0 else downhill, -self._slope(downhill, self.state)

    def _slope(self, step: Floats, state: Residual) -> float:
        return float(self._stiffness.constraints.project(state.forces) @ step)

    def _admissible(self, step: Floats, length: float) -> tuple[float, Residual]:
        """The first of length, length / 2, … that keeps det F well above zero; 0 if none does."""
        while length >= _SHORTEST_STEP:
            trial = self._grid.residual(self._e, self.w + length * step)
            if fault(trial) is None and trial.least_determinant > self.state.least_determinant / 10:
                return length, trial
            length /= 2
        return 0.0, self.state

    def _search(self, step: Floats, noise: float) -> float:
        """Move along the step, and return how far."""
        slope = self._slope(step, self.state)
        length, trial = self._admissible(step, 1.0)
        self._blocked = length < 1
        while length > 0:
            gain, end_slope = trial.energy - self.state.energy, self._slope(step, trial)
            # A gain below the energy's round-off is judged by the slope alone.
            # A steep slope at the end is the wall of a barrier, which it is costly to get near.
            if gain <= 1e-4 * length * slope + noise and end_slope <= -0.9 * slope:
                if end_slope > slope:
                    change = trial.forces - self.state.forces
                    inverse = 1 / (length * (end_slope - slope))
                    self._updates.append((length * step, change, inverse))
                self.w, self.state, self._fresh = self.w + length * step, trial, False
                return length
            if not self._fresh:
                break
            if length == 1 and gain > 0 and self._watchdog and self._look_ahead(step, trial, noise):
                return 1.0
            length, trial = self._admissible(step, length / 2)
        return 0.0

    def _look_ahead(self, step: Floats, trial: Residual, noise: float) -> bool:
        """Go uphill for a few Newton steps, if they end lower than the start.

        A straight step strains a stiff inclusion that should rotate, and the next one mends that.
        Insisting on descent would take thousands of short steps instead.
        """
        start = self.w, self.state
        for _ in range(_WATCHDOG_STEPS):
            self.w, self.state = self.w + step, trial
            if trial.energy <= start[1].energy + noise:
                self._updates, self._fresh = [], False
                return True
            self._refresh()
            step = self._direction()[0]
            length, trial = self._admissible(step, 1.0)
            step *= length
        self.w, self.state = start
        self._watchdog, self._updates = False, []
        return False


def _remaining(history: list[float], target: float) -> float:
    """How many more iterations the recent rate of convergence needs."""
    recent = history[-5:]
    if len(recent) < 4:
        return 0.0
    rate = math.log(recent[0] / recent[-1]) / (len(recent) - 1)
    return math.log(recent[-1] / target) / rate if rate > 0 else math.inf
