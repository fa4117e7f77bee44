"""One call of a reduced cell: check and learn until every state is trusted, then answer."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from dolfinx_iga2.kernels.strain import Packed
from dolfinx_iga2.response import unpack_stress
from dolfinx_iga2.rve.reduced.surrogate import MOST_ANCHORS, Solve, Surrogate
from dolfinx_iga2.support.arrays import Bools, Floats, chunks
from dolfinx_iga2.support.errors import ConvergenceError
from dolfinx_iga2.support.parallel import shared_errors

if TYPE_CHECKING:
    from dolfinx_iga2.rve.reduced.model import ReducedRVE

_NOMINEES = 64
_ROUND_OFF = 1e-13


class Call:
    """All ranks of `comm` learn the same things, and share the full solves that this takes."""

    def __init__(
        self,
        model: "ReducedRVE",
        surrogate: Surrogate,
        comm: MPI.Comm,
        strains: Floats,
        report: Callable[[float], None],
    ) -> None:
        self._model, self._surrogate, self._comm, self._report = model, surrogate, comm, report
        self._strains = strains
        self._x, self._rotations = surrogate.coordinates.of(strains)
        self._exact: dict[int, Packed] = {}
        self._budget = MOST_ANCHORS

    def answer(self, tangent: bool) -> Packed:
        surrogate = self._surrogate
        if len(surrogate.x) == 0:
            with shared_errors(self._comm):
                rest = self._solve(np.zeros(surrogate.coordinates.size), None)
                surrogate.learn([rest], self._x, try_harder=False)
            self._model._count(1)
        # A first guess at the largest entries; the answer itself has the last word below.
        largest = 0.4 * surrogate.norms(surrogate.rough_stress(self._x)).max(axis=0, initial=0)
        while True:
            doubtful = self._train(self._allowance(largest))
            with shared_errors(self._comm):
                response, solves = self._evaluate(doubtful, tangent)
            self._model._count(self._comm.allreduce(solves))
            largest = self._largest_entries(response.stress)
            unproven = (self._excess(self._allowance(largest))[0] > 1).any()
            if not self._comm.allreduce(bool(unproven), op=MPI.LOR):
                return response

    def _allowance(self, largest: Floats) -> Floats:
        largest = np.max(self._comm.allgather(largest), axis=0)
        assert self._surrogate.projection is not None
        return self._model.tolerance * largest + _ROUND_OFF * self._surrogate.projection.modulus

    def _largest_entries(self, stress: Floats) -> Floats:
        coordinates = self._surrogate.coordinates
        tensors = [
            unpack_stress(stress, coordinates.dim, k + 1) for k in range(len(coordinates.lengths))
        ]
        return np.array([np.abs(tensor).max(initial=0) for tensor in tensors]) / coordinates.lengths

    def _excess(self, allowance: Floats) -> tuple[Floats, Floats, Bools]:
        """Each state's expected error over the allowed one; its novelty; whether it can be learned."""
        novelty, floor = self._surrogate.novelty(self._x)
        excess = (self._surrogate.expected_errors(self._x, novelty) / allowance).max(axis=1)
        excess[list(self._exact)] = 0.0
        return excess, novelty, novelty > np.maximum(2 * floor, 3e-6)

    def _train(self, allowance: Floats) -> Bools:
        """Returns the states that still cannot be trusted."""
        surrogate, comm = self._surrogate, self._comm
        audit_due, retries = False, 8
        while True:
            excess, novelty, learnable = self._excess(allowance)
            # The least familiar go first. Those that cannot be learned may still clear the rest.
            urgency = np.minimum(excess, 1e6) + novelty
            wanted = (excess > 1) & (learnable | (retries > 0))
            auditing = not comm.allreduce(bool(wanted.any()), op=MPI.LOR)
            if auditing:
                wanted = (excess > 0) & (excess <= 1) & audit_due
            picks = self._pick(np.flatnonzero(wanted), urgency) if self._budget > 0 else []
            if not picks:
                return excess > 1
            solves = self._solve_together(picks)
            with shared_errors(comm):
                self._report(0.0)
                ratios = [(surrogate.check(solve) / allowance).max() for solve in solves]
                self._model.error = self._model.tolerance * max(ratios)
                novelty, floor = surrogate.novelty(np.array([solve.x for solve in solves]))
                useful = novelty > np.maximum(2 * floor, 3e-6)
                stuck = any(ratio > 0.3 and not new for ratio, new in zip(ratios, useful))
                fresh = [solve for solve, new in zip(solves, useful) if new]
                if fresh or stuck:
                    surrogate.learn(fresh, np.array([x for _, _, x in picks]), try_harder=stuck)
            retries -= len(solves) - len(fresh)
            self._budget -= len(solves)
            audit_due = not auditing or max(ratios) > 1
            # Ranks must agree on these, even if their arithmetic differs in the last digit.
            retries, audit_due = comm.bcast((retries, audit_due))

    def _pick(self, wanted: np.ndarray, urgency: Floats) -> list[tuple[int, int, Floats]]:
        """(rank, point, x) of one state for each rank to solve, as unlike each other as can be."""
        comm = self._comm
        best = wanted[np.argsort(-urgency[wanted])[: _NOMINEES * comm.size]]
        best = (
            np.r_[best, wanted[:: max(1, len(wanted) // _NOMINEES)]] if comm.size > 1 else best[:1]
        )
        nominees = comm.gather([(urgency[k], comm.rank, int(k), self._x[k]) for k in best])
        picks: list[tuple[int, int, Floats]] = []
        if nominees is not None and (pool := [entry for part in nominees for entry in part]):
            scores, x = (
                np.array([entry[0] for entry in pool]),
                np.array([entry[3] for entry in pool]),
            )
            before, remaining = self._surrogate.novelty(x)[0], np.ones(len(pool))
            while len(picks) < comm.size and remaining.max() > 0.1:
                chosen = int((scores * remaining * (remaining > 0.1)).argmax())
                picks.append(pool[chosen][1:])
                after = self._surrogate.novelty(x, np.array([pick[2] for pick in picks]))[0]
                remaining = np.minimum(remaining, after / before) * (x != x[chosen]).any(axis=1)
        return comm.bcast(picks)

    def _solve_together(self, picks: list[tuple[int, int, Floats]]) -> list[Solve]:
        comm = self._comm
        outcome: Solve | ConvergenceError | None = None
        with shared_errors(comm):
            try:
                outcome = self._solve(picks[comm.rank][2], None) if comm.rank < len(picks) else None
            except ConvergenceError as error:
                outcome = error
        outcomes = comm.allgather(outcome)[: len(picks)]
        self._model._count(len(picks))
        with shared_errors(comm):
            for (rank, point, x), solve in zip(picks, outcomes):
                if isinstance(solve, ConvergenceError):
                    if rank == comm.rank:
                        raise ConvergenceError(str(solve), point)
                    continue
                same = np.flatnonzero((self._x == x).all(axis=1))
                self._exact |= dict.fromkeys(same.tolist(), solve.response)
        return outcomes

    def _solve(self, x: Floats, point: int | None) -> Solve:
        model, coordinates = self._model, self._surrogate.coordinates
        solver = model.rve._solver
        try:
            response, model._state = solver.solve(coordinates.strain(x), model._state)
        except ConvergenceError as error:
            raise ConvergenceError(str(error), point) from None
        columns = np.c_[model._state.w, solver.sensitivity @ coordinates.embedding]
        fields = np.stack([solver.constraints.expand(w) for w in columns.T], axis=2)
        return Solve(x, coordinates.restrict(response), fields.astype(np.float32))

    def _evaluate(self, doubtful: Bools, tangent: bool) -> tuple[Packed, int]:
        """The answer at every state, and the number of full solves that it took."""
        surrogate, (count, size) = self._surrogate, self._strains.shape
        answer = Packed(
            np.empty(count),
            np.empty((count, size)),
            np.empty((count, size, size)) if tangent else None,
        )
        solves = 0
        for part in chunks(count, 4 * size * size):
            x = self._x[part]
            response = surrogate(x, tangent)
            for k in range(len(x)):
                point = part.start + k
                if point not in self._exact and (doubtful[point] or np.isnan(response.energy[k])):
                    self._exact[point] = self._solve(x[k], point).response
                    solves += 1
                    self._report(point / count)
                if point in self._exact:
                    for whole, exact in zip(response, self._exact[point]):
                        if whole is not None:
                            whole[k] = exact
            for whole, values in zip(
                answer, surrogate.coordinates.extend(response, x, self._rotations[part])
            ):
                if whole is not None:
                    whole[part] = values
            self._report(part.stop / count)
        return answer, solves
