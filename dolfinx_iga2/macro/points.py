"""One material at its share of the Gauss points, on the ranks that do its work."""

import contextlib
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_iga2.contract.inputs import Inputs
from dolfinx_iga2.contract.material import Material, MaterialState, Report
from dolfinx_iga2.contract.packed import Packed
from dolfinx_iga2.macro.sharing import Sharing, gather_rows
from dolfinx_iga2.support.arrays import Floats, Ints
from dolfinx_iga2.support.errors import ConvergenceError
from dolfinx_iga2.support.parallel import one_blas_thread, shared_errors


def describe_point(point: Floats, inputs: Inputs, values: Floats) -> str:
    lines = [f"  {name} = {inputs.tensor(values, name).tolist()}" for name in inputs.blocks]
    return "\n".join([f"at the macro point {point.tolist()}, where", *lines])


class MaterialPoints:
    """Its methods are collective. Their arrays have a row for each of its points in local cells.

    Args:
        numbers: Those points' numbers in the whole body.
        coordinates: Where they lie.
    """

    def __init__(
        self, material: Material, comm: MPI.Comm, numbers: Ints, coordinates: Floats, memory: float
    ) -> None:
        self.comm, self.solves_cells = comm, material.solves_cells
        self.sharing = Sharing(comm, numbers, even=material.solves_cells)
        self._where = self.sharing.to_workers(coordinates)
        with shared_errors(comm):
            self.material = material.at_points(coordinates.shape[1], comm, len(self._where), memory)

    def evaluate(self, inputs: Inputs, values: Floats, tangent: bool, report: Report) -> Packed:
        material, values = self.material, self.sharing.to_workers(values)
        with shared_errors(self.comm), self._naming_the_point(inputs, values):
            report(0.0)
            volumes = np.linalg.det(inputs.tensor(values, "F"))
            if material.needs_positive_volume and not (volumes > 0).all():
                raise ConvergenceError(f"det F is {volumes.min():.3g}", int(volumes.argmin()))
        errors = shared_errors(self.comm, may_block=material.may_communicate)
        with one_blas_thread(), errors, self._naming_the_point(inputs, values):
            response = material.evaluate(inputs, values, tangent, report)
        return response.map(self.sharing.to_owners)

    @contextlib.contextmanager
    def _naming_the_point(self, inputs: Inputs, values: Floats) -> Iterator[None]:
        try:
            yield
        except ConvergenceError as error:
            if error.point is None:
                raise
            place = describe_point(self._where[error.point], inputs, values[error.point])
            raise ConvergenceError(f"{error}\n{place}") from None

    def commit(self) -> None:
        with shared_errors(self.comm):
            self.material.commit()

    def rollback(self) -> None:
        with shared_errors(self.comm):
            self.material.rollback()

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

    def micro(self, number: int, inputs: Inputs, values: Floats) -> Any:
        """The micro fields of one point, on every rank."""
        return self.material.micro(inputs, values, self.fetch_state(np.array([number])))
