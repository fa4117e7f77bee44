"""What a reduced cell knows for one order of macro strain, and how far that can be trusted."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dolfinx_iga2.cell.problem import CellProblem
from dolfinx_iga2.contract.packed import Packed
from dolfinx_iga2.reduced.coordinates import Coordinates
from dolfinx_iga2.reduced.correction import Correction
from dolfinx_iga2.reduced.cubature import Cubature
from dolfinx_iga2.reduced.projection import LEVELS, Projection, Snapshot, project
from dolfinx_iga2.reduced.sample import Sample
from dolfinx_iga2.support.archive import Arrays, nest, section
from dolfinx_iga2.support.arrays import Floats

MOST_ANCHORS = 120
_LEAST_CHECKS, _RECENT_CHECKS = 4, 6
_SAFETY = 3.0
_FAR = 0.3


def _joined(first: Floats, second: Floats) -> Floats:
    return np.concatenate([first, second])


class Solve(NamedTuple):
    """A full solve in the model's coordinates. `fields` is as in `Snapshot`."""

    x: Floats
    response: Packed
    fields: Floats


class Surrogate:
    """The projected cell plus its correction.

    Anchors are the full solves that it interpolates, the one at rest first. A check is the error
    that it made at a state before it learned from it.
    """

    def __init__(self, problem: CellProblem, coordinates: Coordinates) -> None:
        self._problem, self.coordinates, order = problem, coordinates, coordinates.inputs.order
        self._mirrored = problem.is_centrosymmetric()
        ranks, size = self.coordinates.ranks, self.coordinates.size
        self._blocks = [ranks == rank + 1 for rank in range(order)]
        self.x = np.zeros((0, size))
        self._known = Packed.zeros(0, size, True)
        self._snapshots: list[Snapshot] = []
        self._level = 0
        self.projection: Projection | None = None
        # A row for each check: its state, the anchors known by then, and each stress's error.
        self._checks = np.zeros((0, size + 1 + order))

    def __call__(self, x: Floats, tangent: bool) -> Packed:
        """The energy is NaN where the projected cell finds no stable equilibrium."""
        return self._cubature(x, tangent).map(np.add, self._correction(x, tangent))

    def rough_stress(self, x: Floats) -> Floats:
        """The linear response, for orders of magnitude."""
        assert self._known.tangent is not None
        return self._known.stress[0] + x @ self._known.tangent[0]

    def noise(self) -> float:
        """The strain that its round-off amounts to."""
        assert self.projection is not None
        return 1e-13 + self._correction.round_off / float(self.projection.modulus)

    def norms(self, stress: Floats) -> Floats:
        """The norms of P, Q, … along the last axis."""
        return np.stack([np.linalg.norm(stress[..., b], axis=-1) for b in self._blocks], axis=-1)

    def _levers(self, x: Floats) -> Floats:
        """What each stress's error grows with, beside novelty. A mirrored cell's Q needs a G."""
        stretch, higher = self.norms(x)[:, 0], np.linalg.norm(x[:, ~self._blocks[0]], axis=1)
        levers = [np.ones(len(x)), higher + stretch * (not self._mirrored), higher + stretch]
        return np.stack(levers[: len(self._blocks)], axis=1)

    def novelty(self, x: Floats, also_known: Floats | None = None) -> tuple[Floats, Floats]:
        return self._correction.novelty(
            x, self.x if also_known is None else np.r_[self.x, also_known]
        )

    def expected_errors(self, x: Floats, novelty: Floats) -> Floats:
        """For each state and stress, the error that the latest checks suggest.

        It is taken to fall no faster than the novelty, and to rise with its cube. Beyond twice the
        novelty of any check nothing is expected: the error is infinite.
        """
        size, recent = self.coordinates.size, self._checks[-_RECENT_CHECKS:]
        rates, reach = np.zeros((len(x), len(self._blocks))), 0.0
        for check in recent:
            known = self.x[: int(check[size])]
            then = max(self._correction.novelty(check[None, :size], known)[0][0], 1e-12)
            ratio, reach = novelty / then, max(reach, 2 * then)
            rates = np.maximum(rates, np.outer(np.maximum(ratio, ratio**3), check[size + 1 :]))
        errors = _SAFETY * rates * self._levers(x)
        errors[novelty > (min(reach, _FAR) if len(recent) >= _LEAST_CHECKS else 0.0)] = np.inf
        # Within round-off of an anchor.
        errors[novelty < 1e-13] = 0.0
        return errors

    def check(self, solve: Solve) -> Floats:
        """Compare with a full solve, remember the outcome, and return each stress's error."""
        x, exact = solve.x[None], solve.response
        guess = self(x, True)
        assert guess.tangent is not None
        if not np.isfinite(guess.energy[0]):
            return np.full(len(self._blocks), np.inf)
        errors, levers = self.norms(guess.stress[0] - exact.stress), self._levers(x)[0]
        rates = np.divide(errors, levers, out=np.zeros_like(errors), where=levers > 1e-8)
        # The tangent speaks for the directions of g that this state does not happen to have.
        misfit = (guess.tangent[0] - exact.tangent)[:, ~self._blocks[0]]
        for k, block in enumerate(self._blocks[1:], start=1):
            share = (
                max(0.1, np.linalg.norm(solve.x[~self._blocks[0]]) / levers[k]) if rates[k] else 1
            )
            rates[k] = max(
                rates[k], share * np.linalg.norm(misfit[block]) / np.sqrt(misfit.shape[1])
            )
        if self.novelty(x)[0][0] > 1e-9:
            self._checks = np.r_[self._checks, [np.r_[solve.x, len(self.x), rates]]][
                -_RECENT_CHECKS:
            ]
        return errors

    def learn(self, solves: list[Solve], focus: Floats, try_harder: bool) -> None:
        """Take up full solves. When there are too many, forget those farthest from `focus`."""
        # Needing many anchors shows that the projection leaves too much to the correction.
        try_harder |= len(self.x) > (self._level + 1) * MOST_ANCHORS // len(LEVELS)
        rebuild = try_harder and self._level + 1 < len(LEVELS)
        self._level += rebuild
        for solve in solves:
            rebuild |= self._consider_snapshot(solve)
            self.x = np.r_[self.x, solve.x[None]]
            self._known = self._known.map(lambda old, new: np.r_[old, [new]], solve.response)
        if (excess := len(self.x) - MOST_ANCHORS) > 0:
            older = self.x[1 : -_RECENT_CHECKS - len(solves)]
            distances = np.linalg.norm(older[:, None] - focus, axis=2).min(axis=1)
            self._forget(1 + np.argsort(-distances)[:excess])
        if rebuild:
            sample = Sample(self._problem, self.coordinates, self._mirrored)
            effort = LEVELS[self._level]
            self._set_projection(project(sample, self.coordinates.ranks, self._snapshots, effort))
        if rebuild or solves:
            self._fit()

    def _consider_snapshot(self, solve: Solve) -> bool:
        """Keep a solve's fields if it lies well outside those that the modes came from."""
        assert solve.response.tangent is not None
        states = np.array([snapshot.x for snapshot in self._snapshots] + [solve.x])
        gaps = np.linalg.norm(states[:, None] - states, axis=2)
        most = LEVELS[self._level].snapshots
        apart = 0.5 if len(states) <= most else 1.3
        if self._snapshots and gaps[-1, :-1].min() <= max(apart * gaps[0, :-1].max(), 0.01):
            return False
        self._snapshots.append(
            Snapshot(solve.x, solve.response.stress, solve.response.tangent, solve.fields)
        )
        if len(states) > most:
            np.fill_diagonal(gaps, np.inf)
            del self._snapshots[1 + gaps[1:-1].min(axis=1).argmin()]
        return True

    def _forget(self, anchors: Any) -> None:
        size = self.coordinates.size
        self._checks[:, size] -= (anchors < self._checks[:, size, None]).sum(axis=1)
        self.x, self._projected = np.delete(self.x, anchors, axis=0), self._known.rows(slice(0))
        self._known = self._known.map(lambda part: np.delete(part, anchors, axis=0))

    def _set_projection(self, projection: Projection) -> None:
        phases, weights, operators, modes, modulus = self.projection = projection
        energies = [self._problem.energies[phase] for phase in phases]
        self._cubature = Cubature(energies, weights, operators, int(modes), float(modulus))
        self._projected = self._known.rows(slice(0))

    def _fit(self) -> None:
        added = self._cubature(self.x[len(self._projected.energy) :], True)
        self._projected = projected = self._projected.map(_joined, added)
        defects = self._known.map(np.subtract, projected)
        failed = ~np.isfinite(projected.energy)
        if failed[0]:
            raise ValueError("the RVE cannot be reduced: it has no stable equilibrium at rest")
        if failed.any():
            self._forget(np.flatnonzero(failed))
            defects = defects.rows(~failed)
        stretches = self.coordinates.stretches
        odd = (self.coordinates.ranks[stretches:] == 2) & self._mirrored
        self._correction = Correction(self.x, defects, stretches, odd)

    def to_arrays(self) -> Arrays:
        assert self.projection is not None
        snapshots = Snapshot(*map(np.array, zip(*self._snapshots)))
        return {
            "x": self.x,
            "checks": self._checks,
            "level": np.array(self._level),
            **nest("known", self._known._asdict()),
            **nest("snapshots", snapshots._asdict()),
            **nest("projection", {k: np.asarray(v) for k, v in self.projection._asdict().items()}),
        }

    def from_arrays(self, arrays: Mapping[str, np.ndarray]) -> None:
        def parts(name: str, kind: Any) -> list[Any]:
            return [section(name, arrays)[field] for field in kind._fields]

        self.x, self._checks, self._level = (
            arrays["x"],
            arrays["checks"].copy(),
            int(arrays["level"]),
        )
        self._known = Packed(*parts("known", Packed))
        self._snapshots = [Snapshot(*row) for row in zip(*parts("snapshots", Snapshot))]
        projection = Projection(*parts("projection", Projection))
        count, energies = len(projection.phases), self._problem.energies
        shape = (count, self._problem.inputs.size, projection.modes + self.coordinates.size)
        # These go to C, which checks nothing.
        fits = projection.operators.shape == shape and projection.weights.shape == (count,)
        floats = projection.operators.dtype == projection.weights.dtype == np.float64
        if not (
            fits
            and floats
            and projection.modes >= 0
            and set(projection.phases) <= set(range(len(energies)))
        ):
            raise ValueError("the stored reduced model is damaged: its arrays do not fit together")
        self._set_projection(projection)
        self._fit()
