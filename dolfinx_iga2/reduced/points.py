"""A reduced cell at the points of a macro problem, or of one call."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_iga2.cell.fields import MicroFields
from dolfinx_iga2.cell.points import distinct_strains
from dolfinx_iga2.contract.inputs import Inputs
from dolfinx_iga2.contract.material import MaterialState, PointMaterial, Report
from dolfinx_iga2.contract.packed import Packed
from dolfinx_iga2.reduced.model import ReducedModel
from dolfinx_iga2.reduced.training import Trainer
from dolfinx_iga2.support.arrays import Floats
from dolfinx_iga2.support.errors import ConvergenceError
from dolfinx_iga2.support.parallel import on_all_ranks


class ReducedPoints(PointMaterial):
    """It keeps nothing for each point, so its memory does not grow with them."""

    def __init__(self, model: ReducedModel, comm: MPI.Comm) -> None:
        self._model, self._comm = model, comm

    def evaluate(self, inputs: Inputs, values: Floats, tangent: bool, report: Report) -> Packed:
        model, comm = self._model, self._comm
        # Between macro steps a rank may have used the model on its own.
        known = (model.full_solves, {k: s.x.tobytes() for k, s in model.surrogates.items()})
        if not on_all_ranks(comm, known == comm.bcast(known)):
            model.from_arrays(comm.bcast(model.to_arrays()))
        surrogate = model.surrogate(inputs)
        first, group = distinct_strains(inputs, values, max(model.solver.problem.grid.size))
        try:
            response = Trainer(model, surrogate, comm, values[first], report).answer(tangent)
        except ConvergenceError as error:
            if error.point is not None:
                error.point = int(first[error.point])
            raise
        self.solves += len(values)
        self.noise = surrogate.noise()
        return response if len(first) == len(values) else response.rows(group)

    def version(self) -> bytes:
        return self._model.refresh()

    def signature(self) -> dict[str, Floats]:
        tolerance = np.array([self._model.tolerance])
        return self._model.solver.problem.signature() | {"reduced tolerance": tolerance}

    def get_state(self, points: Sequence[int]) -> MaterialState:
        return MaterialState(learned=self._model.to_arrays())

    def set_state(self, state: MaterialState) -> None:
        if state.learned:
            self._model.from_arrays(state.learned)

    def micro(self, inputs: Inputs, values: Floats, state: MaterialState) -> MicroFields:
        return MicroFields(self._model.solver, inputs, values, None)
