"""From the displacement to the response at the Gauss points, with what was last tried and kept."""

from typing import NamedTuple

import numpy as np

from dolfinx_iga2.contract.inputs import gradients
from dolfinx_iga2.contract.material import Material, Report, silent
from dolfinx_iga2.contract.packed import Packed
from dolfinx_iga2.fem.function import Function
from dolfinx_iga2.fem.quadrature import GaussPoints
from dolfinx_iga2.macro.coefficients import StressCoefficients
from dolfinx_iga2.macro.kinematics import Kinematics
from dolfinx_iga2.macro.points import MaterialPoints, describe_point
from dolfinx_iga2.support.arrays import Floats
from dolfinx_iga2.support.memory import require_memory
from dolfinx_iga2.support.parallel import on_all_ranks

# An older tangent serves while the strain has moved less than this: Newton does not notice.
_TANGENT_REACH = 1e-5


class _Evaluation(NamedTuple):
    strains: Floats
    response: Packed
    version: bytes | None
    tangent_strains: Floats | None


class StressEvaluator:
    """The inside of a `HomogenizedStress`. Its methods are collective.

    Attributes:
        level: How many coarser problems this one has started from.
        report: Hears how far an evaluation has come.
    """

    def __init__(self, u: Function, material: Material, memory: float) -> None:
        V = u.function_space
        self.u, self.comm, self.dim, self.level = u, V.mesh.comm, V.mesh.patch.dim, 0
        self.gauss = GaussPoints(V.mesh, V.control.degree + 1)
        self._require_room(order=1)
        self.coordinates = self.gauss.coordinates()
        self.points = MaterialPoints(
            material, self.comm, self.gauss.numbers, self.coordinates, memory
        )
        self.coefficients = StressCoefficients(self.gauss)
        self.report: Report = silent
        self._kinematics: Kinematics | None = None
        self._latest: _Evaluation | None = None
        self._committed: _Evaluation | None = None

    def _require_room(self, order: int) -> None:
        size, total = gradients(self.dim, order).size, self.gauss.total
        functions = self.u.function_space.control.basis.local_size
        # The tangent in a few copies, the operator B, and the coefficients with their dof maps.
        each = 8 * (size * (5 * size + functions) + 2 * self.dim**4)
        task = f"a macro problem of {total:,} Gauss points"
        require_memory(each * total / self.comm.size, task, "use fewer cells or more machines")

    def set_order(self, order: int) -> None:
        order = max(order, self.points.material.least_order)
        if self._kinematics is None or self._kinematics.inputs.order != order:
            self._require_room(order)
            self._kinematics = Kinematics(self.u.function_space, self.gauss, order)
            self._latest = self._committed = None

    @property
    def kinematics(self) -> Kinematics:
        if self._kinematics is None:
            self.set_order(2 if self.u.function_space.control.basis.continuity >= 1 else 1)
        assert self._kinematics is not None
        return self._kinematics

    @property
    def response(self) -> Packed:
        assert self._latest is not None
        return self._latest.response

    def strains(self) -> Floats:
        self.u.x.scatter_forward()
        return self.kinematics.strains(self.u.x.array)

    def update(self, tangent: bool) -> None:
        """Evaluate the material at the current `u`, unless that has been done."""
        strains, last, version = self.strains(), self._latest, self.points.material.version()
        valid = last is not None and version is not None and last.version == version
        known = last is not None and valid and np.array_equal(last.strains, strains)
        if on_all_ranks(self.comm, known) and (not tangent or self.has_tangent()):
            return
        response = self.points.evaluate(self.kinematics.inputs, strains, tangent, self.report)
        tangent_strains: Floats | None = strains
        if response.tangent is None:
            tangent_strains = last.tangent_strains if last and valid else None
            response = response._replace(tangent=last and last.response.tangent)
        self._show(_Evaluation(strains, response, version, tangent_strains))

    def has_tangent(self) -> bool:
        last, F = self._latest, self.kinematics.inputs.blocks["F"]
        if last is None or last.tangent_strains is None:
            return on_all_ranks(self.comm, False)
        moved = np.abs(last.strains[:, F] - last.tangent_strains[:, F]).max(initial=0.0)
        return on_all_ranks(self.comm, moved <= _TANGENT_REACH)

    def most_strained(self) -> str:
        """Where to look, when no single point is to blame."""
        strains, inputs = self.strains(), self.kinematics.inputs
        F = inputs.tensor(strains, "F")
        sizes = np.nan_to_num(np.linalg.norm(F.mT @ F - np.eye(self.dim), axis=(1, 2)))
        mine = (-1.0, "")
        if len(sizes):
            worst = sizes.argmax()
            mine = (sizes[worst], describe_point(self.coordinates[worst], inputs, strains[worst]))
        return f"The strain is largest {max(self.comm.allgather(mine))[1]}"

    def _show(self, evaluation: _Evaluation | None) -> None:
        self._latest = evaluation
        if evaluation is None:
            self.coefficients.clear()
        else:
            self.coefficients.write(self.kinematics.inputs, *evaluation.response[:2])

    def assume(self, energy: Floats, stress: Floats) -> None:
        """Take these as the converged response to the current `u`."""
        self._show(_Evaluation(self.strains(), Packed(energy, stress, None), None, None))
        self._committed = self._latest

    def commit(self) -> None:
        self.points.commit()
        self._committed = self._latest

    def rollback(self) -> None:
        self.points.rollback()
        self._show(self._committed)
