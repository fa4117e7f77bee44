"""One cell solver serving many points, each with its own guess."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dolfinx_iga2.cell.constraints import Constraints
from dolfinx_iga2.cell.fields import MicroFields
from dolfinx_iga2.cell.solver import CellSolver
from dolfinx_iga2.cell.state import CellState, Solution
from dolfinx_iga2.contract.inputs import Inputs
from dolfinx_iga2.contract.material import MaterialState, PointMaterial, Report
from dolfinx_iga2.contract.packed import Packed
from dolfinx_iga2.support.arrays import Floats, Ints
from dolfinx_iga2.support.errors import ConvergenceError, InstabilityWarning

# Strains this close are equal but for the round-off of the macro gradients.
_SAME_STRAIN = 2.0**-46


def distinct_strains(inputs: Inputs, values: Floats, size: float) -> tuple[Ints, Ints]:
    """The first of each group of strains that agree to round-off, and each strain's group."""
    keys = np.rint(values * inputs.length_powers(size) / _SAME_STRAIN) + 0.0
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    # In the points' own order, neighbours follow each other and can share a factorisation.
    by_position = np.argsort(first)
    return first[by_position], np.argsort(by_position)[group.ravel()]


def warn_if_unstable(solution: Solution) -> None:
    if solution.negative_modes:
        warnings.warn(
            "an RVE is in an unstable equilibrium: it would buckle, and be softer than its "
            "response says. Give the phases a slight imperfection to follow the buckled path",
            InstabilityWarning,
            stacklevel=2,
        )


class _Guess(NamedTuple):
    """A state with the meaning of its unknowns, so that another cell can take it up."""

    state: CellState
    constraints: Constraints


class CellPoints(PointMaterial):
    """The guesses of this rank's points: as last committed, and as last tried.

    They take at most `memory` bytes. If that is too little they are kept in single precision, and
    then only at every `stride`-th point; the points between start from the one before them.
    """

    def __init__(self, solver: CellSolver, count: int, memory: float) -> None:
        self._solver, self._problem, self._count = solver, solver.problem, count
        single = 2 * count * solver.operator.size * np.dtype(np.float32).itemsize
        self._precision: Any = np.float64 if 2 * single <= memory else np.float32
        self._stride = max(1, int(np.ceil(single / memory)))
        self._committed: dict[int, CellState] = {}
        self._trial: dict[int, CellState] = {}

    def version(self) -> bytes:
        return self._solver.refresh()

    def signature(self) -> dict[str, Floats]:
        return self._problem.signature()

    def evaluate(self, inputs: Inputs, values: Floats, tangent: bool, report: Report) -> Packed:
        self._solver.refresh()
        first, group = distinct_strains(inputs, values, max(self._problem.grid.size))
        response, states = Packed.zeros(len(first), inputs.size, tangent), {}
        state, wanted = None, set(group[:: self._stride].tolist())
        for number, point in enumerate(first.tolist()):
            try:
                solution = self._solver.solve(
                    inputs, values[point], self._trial.get(point, state), tangent
                )
            except ConvergenceError as error:
                error.point = point
                raise
            warn_if_unstable(solution)
            response.set_rows(number, solution.response)
            state = solution.state
            self.solves += 1
            if number in wanted:
                states[number] = CellState(inputs, state.e, state.w.astype(self._precision))
                self._trial.pop(point, None)
            report((number + 1) / len(first))
        self._trial = {point: states[group[point]] for point in self.stateful_points()}
        return response.rows(group)

    def commit(self) -> None:
        self._committed = dict(self._trial)

    def rollback(self) -> None:
        self._trial = dict(self._committed)

    def stateful_points(self) -> Sequence[int]:
        return range(0, self._count, self._stride)

    def get_state(self, points: Sequence[int]) -> MaterialState:
        states = (self._committed.get(point - point % self._stride) for point in points)
        constraints = self._problem.constraints
        return MaterialState(guesses=[state and _Guess(state, constraints) for state in states])

    def set_state(self, state: MaterialState) -> None:
        guesses = state.guesses or ()
        distinct = {id(guess): guess for guess in guesses}
        taken = {key: self._take_up(guess) for key, guess in distinct.items()}
        pairs = zip(self.stateful_points(), guesses)
        self._trial = {point: own for point, guess in pairs if (own := taken[id(guess)])}
        self.commit()

    def _take_up(self, guess: Any) -> CellState | None:
        """None unless this cell refines the guess's, whose fluctuation is otherwise no guide."""
        if not isinstance(guess, _Guess):
            return None
        (inputs, e, w), theirs, own = *guess, self._problem.constraints
        try:
            values = theirs.basis.prolong(theirs.expand(w), own.basis)
        except ValueError:
            return None
        return CellState(inputs, e, own.restrict(values).astype(self._precision))

    def micro(self, inputs: Inputs, values: Floats, state: MaterialState) -> MicroFields:
        guess = self._take_up(state.guesses[0]) if state.guesses else None
        return MicroFields(self._solver, inputs, values, guess)
