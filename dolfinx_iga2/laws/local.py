"""A potential that is minimised over local unknowns y: Newton's step, and the condensed Hessian."""

from typing import NamedTuple

from dolfinx_iga2.laws.differentiate import directional, gradient
from dolfinx_iga2.laws.graph import Graph

# A pivot is kept above this share of its diagonal entry, so that unknowns may be redundant.
_LEAST_PIVOT = 1e-10
# In the tangent, an unknown is still at its bound if it amounts to less than this strain. A point
# that has just converged on its yield surface then starts the next step elastic, not by chance.
_AT_BOUND = 1e-9


class Unknowns(NamedTuple):
    starts: tuple[float, ...] = ()
    nonnegative: tuple[bool, ...] = ()


class Minimisation:
    """`modulus` is the node of a typical stiffness."""

    def __init__(self, g: Graph, potential: int, unknowns: Unknowns, modulus: int) -> None:
        self._g, self._potential, self._modulus = g, potential, modulus
        self._y = [g.node("unknown", k) for k in range(len(unknowns.starts))]
        self._bounded = unknowns.nonnegative
        self._slopes = gradient(g, potential, self._y)
        self._hessian = [directional(g, self._slopes[: k + 1], y) for k, y in enumerate(self._y)]

    def _factorised(self, free: list[int]) -> tuple[list[list[int]], list[int]]:
        """L and 1 / |D| of L D Lᵀ, for the `free` unknowns. The others get rows of the identity."""
        g, lower, inverses = self._g, list[list[int]](), list[int]()
        for i, row in enumerate(self._hessian):
            scaled: list[int] = []
            for j in range(i):
                entry = g.select(g.mul(free[i], free[j]), row[j], g.zero)
                scaled.append(g.sub(entry, g.dot(scaled, lower[j])))
            lower.append([g.mul(*pair) for pair in zip(scaled, inverses)])
            diagonal = g.select(free[i], row[i], g.one)
            pivot = g.node("fabs", g.sub(diagonal, g.dot(scaled, lower[i])))
            least = g.add(g.mul(g.number(_LEAST_PIVOT), g.node("fabs", diagonal)), g.number(1e-300))
            inverses.append(g.reciprocal(g.select(g.node("below", pivot, least), least, pivot)))
        return lower, inverses

    def _forward(self, lower: list[list[int]], free: list[int], right: list[int]) -> list[int]:
        g, result = self._g, list[int]()
        for row, is_free, entry in zip(lower, free, right):
            result.append(g.sub(g.select(is_free, entry, g.zero), g.dot(row, result)))
        return result

    def iteration(self) -> list[int]:
        """What local.h takes: the potential, its slopes, its curvatures, and a step downhill."""
        g = self._g
        free = [
            g.select(g.node("below", g.zero, y), g.one, g.node("below", slope, g.zero))
            if is_bounded
            else g.one
            for y, slope, is_bounded in zip(self._y, self._slopes, self._bounded)
        ]
        lower, inverses = self._factorised(free)
        steps = [g.neg(g.mul(*p)) for p in zip(self._forward(lower, free, self._slopes), inverses)]
        for i in reversed(range(len(steps))):
            steps[i] = g.sub(steps[i], g.dot([row[i] for row in lower[i + 1 :]], steps[i + 1 :]))
        return [self._potential, *self._slopes, *(row[-1] for row in self._hessian), *steps]

    def condensed(self, stresses: list[int], hessian: list[list[int]]) -> list[list[int]]:
        """The lower triangle by the strain, once the unknowns follow it."""
        g, least = self._g, self._g.mul(self._g.number(_AT_BOUND**2), self._modulus)
        free = [
            g.node("less", least, g.mul(g.node("fabs", row[-1]), g.mul(y, y))) if bounded else g.one
            for y, row, bounded in zip(self._y, self._hessian, self._bounded)
        ]
        lower, inverses = self._factorised(free)
        mixed = zip(*(directional(g, stresses, y) for y in self._y))
        left = [self._forward(lower, free, list(row)) for row in mixed]
        right = [[g.mul(*pair) for pair in zip(row, inverses)] for row in left]
        return [
            [g.sub(entry, g.dot(left[i], right[j])) for j, entry in enumerate(row)]
            for i, row in enumerate(hessian)
        ]
