"""One material at its share of the Gauss points, on the ranks that do its work."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dolfinx_iga2.contract.inputs import Inputs, gradients
from dolfinx_iga2.contract.material import (
    Audit,
    Material,
    MaterialState,
    Report,
    require_positive_volume,
)
from dolfinx_iga2.contract.packed import Packed
from dolfinx_iga2.fem.quadrature import GaussPoints
from dolfinx_iga2.fem.space import SplineSpace
from dolfinx_iga2.macro.sharing import Sharing, gather_rows
from dolfinx_iga2.support.arrays import Bools, Floats, Ints
from dolfinx_iga2.support.errors import ConvergenceError
from dolfinx_iga2.support.parallel import on_all_ranks, one_blas_thread, shared_errors

# An older tangent serves while the strain has moved less than this: Newton does not notice.
_TANGENT_REACH = 1e-5


def describe_point(point: Floats, inputs: Inputs, values: Floats) -> str:
    lines = [f"  {name} = {inputs.tensor(values, name).tolist()}" for name in inputs.blocks]
    return "\n".join([f"at the macro point {point.tolist()}, where", *lines])


class _Evaluation(NamedTuple):
    values: Floats
    response: Packed
    version: bytes | None
    tangent_values: Floats | None


class MaterialPoints:
    """Its methods are collective. Their arrays have a row for each of its points in local cells.

    Attributes:
        rows: Which of the local Gauss points those are. Voids are left out.
        inputs: What the material is given.
    """

    def __init__(
        self,
        material: Material,
        V: SplineSpace,
        gauss: GaussPoints,
        coordinates: Floats,
        own: Bools,
        memory: float,
    ) -> None:
        self.comm, self.solves_cells, dim = V.mesh.comm, material.solves_cells, V.mesh.patch.dim
        self._take(own, gauss, coordinates)
        with shared_errors(self.comm):
            self.material = material.at_points(dim, self.comm, len(self._where), memory)
        self.material.place(V, gauss, own)
        if self.material.voids is not None:
            solid = own.copy()
            solid[own] = ~self.material.voids
            self._take(solid, gauss, coordinates)
        self.inputs = gradients(dim, 1)
        self._latest: _Evaluation | None = None
        self._committed: _Evaluation | None = None

    def _take(self, own: Bools, gauss: GaussPoints, coordinates: Floats) -> None:
        self.rows: Any = slice(None) if own.all() else np.flatnonzero(own)
        self.sharing = Sharing(self.comm, gauss.numbers[own], even=self.solves_cells)
        self._where = self.sharing.to_workers(coordinates[own])

    def set_order(self, order: int) -> int:
        """Returns the order that the material gets."""
        inputs = gradients(self.inputs.dim, max(order, self.material.least_order))
        if inputs is not self.inputs:
            self.inputs, self._latest, self._committed = inputs, None, None
        return inputs.order

    @property
    def response(self) -> Packed | None:
        """The latest one, with the latest tangent."""
        return self._latest and self._latest.response

    def is_at(self, values: Floats) -> bool:
        """Whether this rank's latest response is to these values."""
        return self._latest is not None and np.array_equal(self._latest.values, values)

    def update(self, values: Floats, tangent: bool, report: Report) -> None:
        last, version = self._latest, self.material.version()
        valid = last is not None and version is not None and last.version == version
        if on_all_ranks(self.comm, valid and self.is_at(values)) and (
            not tangent or self.has_tangent()
        ):
            return
        response = self.evaluate(values, tangent, report)
        tangent_values: Floats | None = values
        if response.tangent is None:
            tangent_values = last.tangent_values if last and valid else None
            response = response._replace(tangent=last and last.response.tangent)
        self._latest = _Evaluation(values, response, version, tangent_values)

    def has_tangent(self) -> bool:
        last, F = self._latest, self.inputs.blocks["F"]
        if last is None or last.tangent_values is None:
            return on_all_ranks(self.comm, False)
        moved = np.abs(last.values[:, F] - last.tangent_values[:, F]).max(initial=0.0)
        return on_all_ranks(self.comm, moved <= _TANGENT_REACH)

    def assume(self, values: Floats, response: Packed) -> None:
        """Take this as the converged response."""
        self._latest = self._committed = _Evaluation(values, response, None, None)

    def audit(self) -> Audit:
        assert self._latest is not None
        values = self.sharing.to_workers(self._latest.values)
        with one_blas_thread(), shared_errors(self.comm), self._naming_the_point(values):
            return self.material.audit()

    def evaluate(self, values: Floats, tangent: bool, report: Report) -> Packed:
        """A trial that is not remembered here."""
        inputs = self.inputs
        material, values = self.material, self.sharing.to_workers(values)
        with shared_errors(self.comm), self._naming_the_point(values):
            report(0.0)
            if material.needs_positive_volume:
                require_positive_volume(inputs, values)
        errors = shared_errors(self.comm, may_block=material.may_communicate)
        with one_blas_thread(), errors, self._naming_the_point(values):
            response = material.evaluate(inputs, values, tangent, report)
        return response.map(self.sharing.to_owners)

    @contextlib.contextmanager
    def _naming_the_point(self, values: Floats) -> Iterator[None]:
        try:
            yield
        except ConvergenceError as error:
            if error.point is None:
                raise
            place = describe_point(self._where[error.point], self.inputs, values[error.point])
            raise ConvergenceError(f"{error}\n{place}") from None

    def commit(self) -> None:
        with shared_errors(self.comm):
            self.material.commit()
        self._committed = self._latest

    def rollback(self) -> None:
        with shared_errors(self.comm):
            self.material.rollback()
        self._latest = self._committed

    def fetch_state(self, numbers: Ints) -> MaterialState:
        """The history and guesses of any of its points, from the ranks that work on them."""
        comm = self.comm
        sources, which = np.unique(numbers, return_inverse=True)
        workers = self.sharing.worker(sources)
        requests = comm.alltoall([sources[workers == rank] for rank in range(comm.size)])
        with shared_errors(comm):
            states = [self.material.get_state(self.sharing.positions(own)) for own in requests]
        replies = comm.alltoall([state._replace(learned=None) for state in states])
        position = np.argsort(np.argsort(workers, kind="stable"))
        return MaterialState.joined(replies).rows(position[which])

    def stateful_numbers(self) -> Ints:
        """The points that `set_state` takes a row for."""
        return self.sharing.working[list(self.material.stateful_points())]

    def set_state(self, state: MaterialState) -> None:
        with shared_errors(self.comm):
            self.material.set_state(state)

    def lasting_state(self) -> MaterialState:
        """On rank 0, what is learned, and the history of all points in ascending order."""
        with shared_errors(self.comm):
            history, _, learned = self.material.get_state(range(len(self._where)))
        if history is not None:
            history = gather_rows(self.comm, self.sharing.working, history)
        return MaterialState(history, None, learned)

    def restore(self, state: MaterialState) -> None:
        """Take up a `lasting_state`, which every rank passes."""
        self.set_state(state.rows(np.searchsorted(self.sharing.numbers, self.stateful_numbers())))

    def micro(self, number: int, values: Floats) -> Any:
        """The micro fields of one point, on every rank."""
        return self.material.micro(self.inputs, values, self.fetch_state(np.array([number])))
