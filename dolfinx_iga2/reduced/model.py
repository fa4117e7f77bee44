"""What a reduced cell has learned, and its stored form."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dolfinx_iga2.cell.points import warn_if_unstable
from dolfinx_iga2.cell.solver import CellSolver
from dolfinx_iga2.cell.state import CellState
from dolfinx_iga2.contract.inputs import GRADIENTS, Inputs, gradients
from dolfinx_iga2.reduced.coordinates import Coordinates
from dolfinx_iga2.reduced.surrogate import Solve, Surrogate
from dolfinx_iga2.support.archive import Arrays, nest, section
from dolfinx_iga2.support.arrays import Floats
from dolfinx_iga2.support.parallel import one_blas_thread


class ReducedModel:
    """A surrogate for each order of macro strain. It sees the cell only through its solutions."""

    def __init__(self, solver: CellSolver, tolerance: float) -> None:
        self.solver, self.tolerance = solver, tolerance
        self.full_solves, self.error = 0, math.nan
        self.surrogates: dict[Inputs, Surrogate] = {}
        self.guess: CellState | None = None
        self._version = solver.refresh()

    def refresh(self) -> bytes:
        """Start afresh if a constant in an energy has changed."""
        if (version := self.solver.refresh()) != self._version:
            self._version, self.surrogates = version, {}
        return version

    def surrogate(self, inputs: Inputs) -> Surrogate:
        self.refresh()
        if inputs not in self.surrogates:
            self.surrogates[inputs] = self._untrained(inputs)
        return self.surrogates[inputs]

    def _untrained(self, inputs: Inputs) -> Surrogate:
        problem = self.solver.problem
        coordinates = Coordinates(inputs, max(problem.grid.size), problem.seems_objective())
        return Surrogate(problem, coordinates)

    def solve(self, coordinates: Coordinates, x: Floats) -> Solve:
        solution = self.solver.solve(coordinates.inputs, coordinates.strain(x), self.guess)
        warn_if_unstable(solution)
        self.guess = solution.state
        columns = np.c_[solution.state.w, solution.sensitivity @ coordinates.embedding]
        fields: Any = self.solver.problem.constraints.expand(columns).astype(np.float32)
        return Solve(x, coordinates.restrict(solution.response), fields)

    def to_arrays(self) -> Arrays:
        self.refresh()
        arrays = {"full solves": np.array(self.full_solves), "error": np.array(self.error)}
        for inputs, surrogate in self.surrogates.items():
            if surrogate.projection is not None:
                arrays |= nest(f"order {inputs.order}", surrogate.to_arrays())
        return arrays

    def from_arrays(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.refresh()
        surrogates = {}
        for highest in GRADIENTS:
            if stored := section(f"order {highest.rank}", arrays):
                inputs = gradients(self.solver.problem.dim, highest.rank)
                surrogates[inputs] = self._untrained(inputs)
                with one_blas_thread():
                    surrogates[inputs].from_arrays(stored)
        self.full_solves, self.error = int(arrays["full solves"]), float(arrays["error"])
        self.surrogates = surrogates
