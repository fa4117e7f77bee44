"""An energy that is used at the macro scale as it is."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_iga2.contract.inputs import Inputs
from dolfinx_iga2.contract.material import PointMaterial, Report
from dolfinx_iga2.contract.packed import Packed
from dolfinx_iga2.contract.response import Response, pack_strain, unpack
from dolfinx_iga2.laws.energy import Energy
from dolfinx_iga2.laws.translate import count_strains
from dolfinx_iga2.support.arrays import Floats, finite_array
from dolfinx_iga2.support.errors import ConvergenceError


class Hyperelastic:
    """A UFL energy, used at the macro scale as it is. It can be called like `RVE.homogenize`."""

    solves_cells = False

    def __init__(self, energy: Callable[..., Any]) -> None:
        count_strains(energy, "energy")
        self._function = energy
        self._compiled: dict[int, Energy] = {}

    def _energy(self, dim: int) -> Energy:
        if dim not in (2, 3):
            raise ValueError(f"F must be 2 × 2 or 3 × 3, not of dimension {dim}")
        if dim not in self._compiled:
            self._compiled[dim] = Energy(self._function, dim)
        return self._compiled[dim]

    def __call__(
        self, F: ArrayLike, G: ArrayLike | None = None, H: ArrayLike | None = None
    ) -> Response:
        """The response at one strain, or at an array of them."""
        energy = self._energy(np.atleast_1d(finite_array(F, "F")).shape[-1])
        inputs, values = pack_strain(energy.dim, 3 if energy.order == 3 else None, F, G, H)
        packed = _respond(energy, inputs, np.atleast_2d(values))
        return unpack(inputs, packed.rows(0) if values.ndim == 1 else packed)

    def at_points(self, dim: int, comm: MPI.Comm, count: int, memory: float) -> PointMaterial:
        return EnergyPoints(self._energy(dim))


class EnergyPoints(PointMaterial):
    def __init__(self, energy: Energy) -> None:
        self._energy, self.least_order = energy, energy.order
        self.needs_positive_volume = energy.needs_positive_volume()

    def version(self) -> bytes:
        self._energy.refresh()
        return self._energy.parameters.tobytes()

    def signature(self) -> dict[str, Floats]:
        self._energy.refresh()
        return {"material": self._energy.signature()}

    def evaluate(self, inputs: Inputs, values: Floats, tangent: bool, report: Report) -> Packed:
        return _respond(self._energy, inputs, values, tangent)


def _respond(law: Energy, inputs: Inputs, values: Floats, tangent: bool = True) -> Packed:
    law.refresh()
    z = law.inputs.converted(values, inputs)
    (energy, stress), moduli = law.first(z), law.second(z) if tangent else None
    total = energy + stress.sum(axis=1) + (0.0 if moduli is None else moduli.sum(axis=(1, 2)))
    broken = ~np.isfinite(total)
    if broken.any():
        raise ConvergenceError("the energy or a derivative is not finite", int(broken.argmax()))
    return Packed(energy, stress, moduli).converted(inputs, law.inputs)
