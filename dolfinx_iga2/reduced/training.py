"""One call of a reduced cell: check and learn until every state is trusted, then answer."""

from mpi4py import MPI

import numpy as np

from dolfinx_iga2.contract.material import Report
from dolfinx_iga2.contract.packed import Packed
from dolfinx_iga2.reduced.model import ReducedModel
from dolfinx_iga2.reduced.surrogate import MOST_ANCHORS, Solve, Surrogate
from dolfinx_iga2.support.arrays import Floats, Ints, chunks
from dolfinx_iga2.support.errors import ConvergenceError
from dolfinx_iga2.support.parallel import on_all_ranks, shared_errors

_NOMINEES = 64
_BATCH = 12
_ROUND_OFF = 1e-13


class Trainer:
    """All ranks of `comm` learn the same things, and share the full solves that this takes."""

    def __init__(
        self,
        model: ReducedModel,
        surrogate: Surrogate,
        comm: MPI.Comm,
        strains: Floats,
        report: Report,
    ) -> None:
        self._model, self._surrogate, self._comm, self._report = model, surrogate, comm, report
        self._strains = strains
        self._x, self._rotations = surrogate.coordinates.of(strains)
        self._exact: dict[int, Packed] = {}

    def answer(self, tangent: bool) -> Packed:
        surrogate = self._surrogate
        if len(surrogate.x) == 0:
            with shared_errors(self._comm):
                rest = self._solve(np.zeros(surrogate.coordinates.size), None)
                surrogate.learn([rest], self._x, try_harder=False)
            self._model.full_solves += 1
        # A first guess at the largest entries; the answer itself has the last word below.
        largest = 0.4 * surrogate.norms(surrogate.rough_stress(self._x)).max(axis=0, initial=0)
        while True:
            self._train(self._allowance(largest))
            with shared_errors(self._comm):
                response, solves = self._evaluate(tangent)
            self._model.full_solves += self._comm.allreduce(solves)
            largest = self._largest_entries(response.stress)
            unproven = (self._excess(self._allowance(largest))[0] > 1).any()
            if on_all_ranks(self._comm, not unproven):
                return response

    def _allowance(self, largest: Floats) -> Floats:
        largest = np.max(self._comm.allgather(largest), axis=0)
        assert self._surrogate.projection is not None
        return self._model.tolerance * largest + _ROUND_OFF * self._surrogate.projection.modulus

    def _largest_entries(self, stress: Floats) -> Floats:
        coordinates = self._surrogate.coordinates
        tensors = [coordinates.inputs.conjugate(stress, name) for name in coordinates.inputs.blocks]
        return np.array([np.abs(tensor).max(initial=0) for tensor in tensors]) / coordinates.lengths

    def _excess(self, allowance: Floats) -> tuple[Floats, Floats]:
        """Each state's expected error over the allowed one, and its novelty."""
        novelty = self._surrogate.novelty(self._x)[0]
        excess = (self._surrogate.expected_errors(self._x, novelty) / allowance).max(axis=1)
        excess[list(self._exact)] = 0.0
        return excess, novelty

    def _train(self, allowance: Floats) -> None:
        """Solve doubtful states in full, the least familiar first, until none is left.

        Then one trusted state is solved as well. If the model fails there, training goes on.
        """
        comm, audit_due, done = self._comm, False, 0
        while True:
            excess, novelty = self._excess(allowance)
            wanted = excess > 1
            auditing = on_all_ranks(comm, not wanted.any())
            if auditing:
                wanted = (excess > 0) & audit_due
            # Each round costs a fit and a look at all states, so later rounds take on more.
            each = 1 if auditing else 1 + max(done, len(self._surrogate.x) // 2) // (6 * comm.size)
            picks = self._pick(
                np.flatnonzero(wanted), np.minimum(excess, 1e6) + novelty, min(each, _BATCH)
            )
            if not picks:
                return
            solves = self._solve_together(picks)
            with shared_errors(comm):
                self._report(0.0)
                worst = self._learn(solves, allowance, may_add=done < MOST_ANCHORS)
            done += len(solves)
            audit_due = not auditing or comm.bcast(worst > 1)

    def _learn(self, solves: list[Solve], allowance: Floats, may_add: bool) -> float:
        """Check the model, then enrich it. Returns its worst error over the allowed one."""
        surrogate, states = self._surrogate, np.array([solve.x for solve in solves])
        ratios = np.array([(surrogate.check(solve) / allowance).max() for solve in solves])
        self._model.error = self._model.tolerance * ratios.max()
        novelty, floor = surrogate.novelty(states)
        # Where g alone makes a state unfamiliar, only more modes and points help much.
        blurred = novelty < np.maximum(1.5 * floor, 3e-6)
        stuck = bool((ratios[blurred] > 0.3).any())
        useful = (novelty > 3e-6) & may_add & (~blurred | (len(surrogate.x) < MOST_ANCHORS // 3))
        surrogate.learn([solve for solve, new in zip(solves, useful) if new], states, stuck)
        return float(ratios.max())

    def _pick(self, wanted: Ints, urgency: Floats, each: int) -> list[tuple[int, int, Floats]]:
        """(rank, point, x) of `each` states a rank to solve, as unlike as can be."""
        comm, count = self._comm, each * self._comm.size
        best = wanted[np.argsort(-urgency[wanted])[: _NOMINEES * count]]
        best = np.r_[best, wanted[:: max(1, len(wanted) // _NOMINEES)]] if count > 1 else best[:1]
        nominees = comm.gather([(urgency[k], comm.rank, int(k), self._x[k]) for k in best])
        picks: list[tuple[int, int, Floats]] = []
        if nominees is not None and (pool := [entry for part in nominees for entry in part]):
            scores, x = (
                np.array([entry[0] for entry in pool]),
                np.array([entry[3] for entry in pool]),
            )
            before, remaining = self._surrogate.novelty(x)[0], np.ones(len(pool))
            while len(picks) < count and remaining.max() > 0.1:
                chosen = int((scores * remaining * (remaining > 0.1)).argmax())
                picks.append(pool[chosen][1:])
                after = self._surrogate.novelty(x, np.array([pick[2] for pick in picks]))[0]
                remaining = np.minimum(remaining, after / before) * (x != x[chosen]).any(axis=1)
        return comm.bcast(picks)

    def _solve_together(self, picks: list[tuple[int, int, Floats]]) -> list[Solve]:
        comm = self._comm
        mine: list[Solve | ConvergenceError] = []
        with shared_errors(comm):
            for _, _, x in picks[comm.rank :: comm.size]:
                try:
                    mine.append(self._solve(x, None))
                except ConvergenceError as error:
                    mine.append(error)
        parts = comm.allgather(mine)
        outcomes = [parts[k % comm.size][k // comm.size] for k in range(len(picks))]
        self._model.full_solves += len(picks)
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
        try:
            return self._model.solve(self._surrogate.coordinates, x)
        except ConvergenceError as error:
            raise ConvergenceError(str(error), point) from None

    def _evaluate(self, tangent: bool) -> tuple[Packed, int]:
        """The answer at every state, and how many full solves stood in for failed ones."""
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
                if point not in self._exact and np.isnan(response.energy[k]):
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
