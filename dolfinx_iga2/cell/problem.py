"""What defines a cell. Solving it changes nothing here."""

import copy
import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dolfinx_iga2.cell.constraints import BOUNDARIES, FREE, Constraints
from dolfinx_iga2.cell.formulation import TaylorFormulation
from dolfinx_iga2.cell.grid import Grid
from dolfinx_iga2.cell.phases import Geometry, PhaseMap
from dolfinx_iga2.contract.inputs import gradients
from dolfinx_iga2.contract.packed import Packed
from dolfinx_iga2.laws.energy import Energy
from dolfinx_iga2.support.arrays import Floats, Ints

type UFLEnergy = Callable[..., Any]

# Below this share of the stiffest phase's modulus a phase is soft: a void's fill, or rubber around
# particles.
SOFT = 1e-3


class CellProblem:
    """The grid, the phases, their energies and the formulation.

    Attributes:
        energies: Those of the solid phases that have Gauss points.
        point_phases: [cell, Gauss point], the position of its energy; -1 in a void.
        inputs: The micro gradients that any of the energies takes.
        tolerance: The error allowed in the micro strain.
    """

    def __init__(
        self,
        grid: Grid,
        functions: Mapping[int, UFLEnergy | None],
        geometry: Geometry,
        boundary: str,
        continuity: int,
        tolerance: float,
    ) -> None:
        self.grid, self.dim, self.tolerance = grid, grid.dim, tolerance
        self.continuity = continuity
        self.phases = PhaseMap(geometry, functions, grid)
        fractions = self.phases.volume_fractions()
        energies = {
            label: Energy(function, self.dim, f"energy[{label}]" if geometry.is_given else "energy")
            for label, function in functions.items()
            if function is not None and fractions[label] > 0
        }
        self.energies = list(energies.values())
        order = max(energy.order for energy in self.energies)
        self.inputs = gradients(self.dim, order)
        if continuity < order - 1:
            raise ValueError(
                f"the energy depends on {self.inputs.members[-1].name}, which needs a C{order - 1} "
                f"basis, but this one is C{continuity}: use degree={order} or more, "
                "at full continuity"
            )
        used = np.isin(self.phases.labels, list(energies))
        self.point_phases = np.where(used, np.cumsum(used) - 1, -1)[self.phases.index]
        self.formulation = self._formulation(boundary)
        self.needs_positive_volume = any(e.needs_positive_volume() for e in self.energies)

    def _formulation(self, boundary: str) -> TaylorFormulation:
        order, solid = self.inputs.order, self.phases.solid
        return TaylorFormulation(self.grid, boundary, order, solid, self.cell_moduli())

    @property
    def constraints(self) -> Constraints:
        return self.formulation.constraints

    def with_boundary(self, boundary: str) -> "CellProblem":
        """The same cell under other conditions, which must suit its grid."""
        other = copy.copy(self)
        other.formulation = self._formulation(boundary)
        return other

    def require_dimension(self, dim: int) -> None:
        if self.dim != dim:
            raise ValueError(f"the RVE is {self.dim}D, but the macro mesh is {dim}D")

    def version(self) -> bytes:
        """Changes with the value of any `fem.Constant` in an energy, which it reads anew."""
        for energy in self.energies:
            energy.refresh()
        return b"".join(energy.parameters.tobytes() for energy in self.energies)

    def moduli(self) -> Floats:
        """Each energy's largest modulus at rest."""
        return np.array([energy.modulus for energy in self.energies])

    def cell_moduli(self) -> Floats:
        """Their mean over each cell's Gauss points."""
        return np.r_[self.moduli(), 0.0][self.point_phases].mean(axis=1)

    def seems_objective(self) -> bool:
        """Whether a rotation leaves the energies unchanged, at some sample strains."""
        return all(energy.seems_objective() for energy in self.energies)

    def is_centrosymmetric(self) -> bool:
        """Whether X → -X maps the cell on itself, so that its energy is even in G."""
        index = self.point_phases.ravel()
        return np.array_equal(index, index[::-1]) and all(
            energy.seems_centrosymmetric() for energy in self.energies
        )

    def micro_response(self, phases: Ints, z: Floats, tangent: bool) -> Packed:
        """Ψ and its derivatives at points of the given phases, whose strains are the rows of z."""
        response = Packed.zeros(len(z), z.shape[1], tangent)
        for phase, energy in enumerate(self.energies):
            own, size = phases == phase, energy.size
            response.energy[own], response.stress[own, :size] = energy.first(z[own])
            if response.tangent is not None:
                response.tangent[own, :size, :size] = energy.second(z[own])
        return response

    def signature(self) -> dict[str, Floats]:
        """Numbers that agree for cells with equal responses."""
        self.version()
        basis, boundary = self.grid.basis, (*BOUNDARIES, FREE).index(self.formulation.boundary)
        layout = [*basis.cells, *basis.shape, self.grid.degree, boundary]
        digest = hashlib.sha256((self.point_phases + 1).astype("<i8").tobytes()).digest()
        return {
            "RVE mesh or boundary": np.array(layout, dtype=float),
            "RVE size": np.array(self.grid.size),
            "RVE phases": np.frombuffer(digest, np.uint8).astype(float),
            **{f"RVE energy {k}": energy.signature() for k, energy in enumerate(self.energies)},
        }
