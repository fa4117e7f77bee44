"""One RVE workspace serving many Gauss points, each with its own warm start."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_iga2.kernels import strain
from dolfinx_iga2.kernels.strain import Packed
from dolfinx_iga2.points import PointMaterial
from dolfinx_iga2.rve.fields import MicroFields
from dolfinx_iga2.rve.solver import State
from dolfinx_iga2.support.arrays import Floats
from dolfinx_iga2.support.errors import ConvergenceError

if TYPE_CHECKING:
    from dolfinx_iga2.rve.cell import RVE


def distinct_strains(strains: Floats, dim: int, size: float) -> tuple[Any, Any]:
    """The first of each group of strains that agree to round-off, and each strain's group."""
    order = strain.order_of(dim, strains.shape[1])
    keys = np.rint(strains * size ** (strain.ranks(dim, order) - 1) * 2.0**46) + 0.0
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    # In the points' own order, neighbours follow each other and can share a factorisation.
    by_position = np.argsort(first)
    return first[by_position], np.argsort(by_position)[group.ravel()]


class WarmStarts(PointMaterial):
    """The states of this rank's points: as last committed, and as last tried.

    They take at most `memory` bytes. If that is too little they are kept in single precision, and
    then only at every `stride`-th point; the points between start from the one before them.
    """

    def __init__(self, rve: "RVE", count: int, memory: float) -> None:
        self._rve, self._solver, self._count = rve, rve._solver, count
        needed = 2 * count * self._solver.rest.w.nbytes
        self._precision: Any = np.float64 if needed <= memory else np.float32
        self._stride = max(1, int(np.ceil(needed / 2 / memory)))
        self._committed: dict[int, State] = {}
        self._trial: dict[int, State] = {}

    def version(self) -> bytes:
        self._solver.refresh()
        return self._solver.parameters

    def signature(self) -> dict[str, Floats]:
        return self._rve._signature()

    def evaluate(self, strains: Floats, tangent: bool, report: Callable[[float], None]) -> Packed:
        solver, results, states = self._solver, [], {}
        solver.refresh()
        first, group = distinct_strains(strains, self._rve.dim, max(self._rve.size))
        state, wanted = solver.rest, set(group[:: self._stride].tolist())
        for number, point in enumerate(first.tolist()):
            start = self._trial.get(point, state)
            try:
                packed, state = solver.solve(strains[point], start, tangent)
            except ConvergenceError as error:
                error.point = point
                raise
            results.append(packed)
            self.solves += 1
            if number in wanted:
                states[number] = State(state.e, state.w.astype(self._precision))
                self._trial.pop(point, None)
            report((number + 1) / len(first))
        self._trial = {point: states[group[point]] for point in range(0, len(group), self._stride)}
        return strain.stacked(results, strains[first], tangent).rows(group)

    def commit(self) -> None:
        self._committed = dict(self._trial)

    def rollback(self) -> None:
        self._trial = dict(self._committed)

    def wanted_points(self) -> Sequence[int]:
        return range(0, self._count, self._stride)

    def export(self, points: Sequence[int]) -> list[Any]:
        """Control values, which another RVE can take up, of the state at or before each point."""
        expanded: dict[int, Any] = {}
        nearest = [point - point % self._stride for point in points]
        for point in set(nearest) & set(self._committed):
            e, w = self._committed[point]
            expanded[point] = e, self._solver.constraints.expand(w).astype(self._precision)
        return [expanded.get(point) for point in nearest]

    def adopt(self, exported: list[Any], which: Sequence[int], source: PointMaterial) -> None:
        if not isinstance(source, WarmStarts):
            return
        states: list[State | None] = []
        for item in exported:
            try:
                values = item and source._rve._basis.prolong(item[1], self._rve._basis)
            except ValueError:
                return  # This cell does not refine that one, whose fluctuation is no guide.
            w = item and self._solver.constraints.restrict(values).astype(self._precision)
            states.append(item and State(item[0], w))
        pairs = zip(self.wanted_points(), which)
        self._trial = {point: state for point, k in pairs if (state := states[k]) is not None}
        self.commit()

    def inspect(self, e: Floats, exported: Any) -> MicroFields:
        start = exported and State(exported[0], self._solver.constraints.restrict(exported[1]))
        return self._rve._inspect(e, start)
