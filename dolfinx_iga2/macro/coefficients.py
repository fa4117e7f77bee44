"""The stress as UFL: coefficients that hold a value at each Gauss point."""

from dolfinx_iga2.contract.inputs import GRADIENTS, Inputs
from dolfinx_iga2.fem.quadrature import GaussPoints
from dolfinx_iga2.fem.sources import Source
from dolfinx_iga2.support.arrays import Floats


class StressCoefficients:
    """The `energy`, and the `tensors` P, Q and R."""

    def __init__(self, gauss: GaussPoints, source: Source) -> None:
        self._gauss, dim = gauss, gauss.mesh.patch.dim
        self.energy = gauss.function((), "energy")
        self.tensors = [gauss.function((dim,) * (g.rank + 1), g.conjugate) for g in GRADIENTS]
        for function in (self.energy, *self.tensors):
            function.source = source

    def write_stress(self, inputs: Inputs, stress: Floats) -> None:
        """The tensors beyond the order of the packed stress become zero."""
        for member, function in zip(GRADIENTS, self.tensors):
            if member in inputs.members:
                self._gauss.assign(function, inputs.conjugate(stress, member.name))
            else:
                function.x.array[:] = 0.0

    def write(self, inputs: Inputs, energy: Floats, stress: Floats) -> None:
        self._gauss.assign(self.energy, energy)
        self.write_stress(inputs, stress)

    def clear(self) -> None:
        for function in (self.energy, *self.tensors):
            function.x.array[:] = 0.0
