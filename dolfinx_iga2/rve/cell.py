"""The representative volume element, as users see it."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_iga2.kernels import strain
from dolfinx_iga2.kernels.assembly import Assembler
from dolfinx_iga2.kernels.energy import Energy
from dolfinx_iga2.response import Response, pack_strain, unpack
from dolfinx_iga2.rve.constraints import BOUNDARIES, Constraints
from dolfinx_iga2.rve.fields import MicroFields
from dolfinx_iga2.rve.memory import require_room
from dolfinx_iga2.rve.phases import PhaseMap
from dolfinx_iga2.rve.points import WarmStarts
from dolfinx_iga2.rve.reduced.model import ReducedRVE
from dolfinx_iga2.rve.solver import CellSolver, State
from dolfinx_iga2.splines.basis import Basis
from dolfinx_iga2.splines.tensor import TensorBasis
from dolfinx_iga2.support.arrays import (
    Floats,
    integer,
    integers_per_direction,
    per_direction,
    positive_array,
)
from dolfinx_iga2.support.parallel import one_blas_thread

type UFLEnergy = Callable[..., Any]

_VOIGT = {2: ([0, 1, 0], [0, 1, 1]), 3: ([0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1])}


class RVE:
    """A box of material, centred on the origin, whose response to a macro strain is solved for.

    Args:
        energy: A function of F, (F, G) or (F, G, H) that returns a UFL scalar; or a dict from each
            phase's label to one, or to None for a void.
        phases: An integer or boolean image indexed [x, y, z], of any resolution; or a callable of
            x, shape (dim, n), that returns labels.
        size: The edge length, or one for each direction.
        cells: The cells in each direction. By default, the image's voxels.
        degree: The degree of the splines.
        boundary: "dirichlet", "periodic" or "periodic-mean".
        continuity: The number of continuous derivatives, by default degree - 1. With 0 the strain
            of a first-gradient cell can jump between phases.
        tolerance: The error of the micro strain, as an energy-weighted root mean square.
    """

    def __init__(
        self,
        energy: UFLEnergy | Mapping[int, UFLEnergy | None],
        phases: ArrayLike | Callable[[Floats], ArrayLike] | None = None,
        size: float | Sequence[float] = 1.0,
        cells: int | Sequence[int] | None = None,
        degree: int = 2,
        boundary: str = "dirichlet",
        continuity: int | None = None,
        tolerance: float = 1e-11,
    ) -> None:
        if not isinstance(boundary, str) or boundary not in BOUNDARIES:
            raise ValueError(f"unknown boundary {boundary!r}: choose one of {BOUNDARIES}")
        self.boundary, self.degree = boundary, integer(degree, "degree", 1)
        self.cells, self.size = _dimensions(cells, size, phases)
        self.dim = len(self.cells)
        smoothness = degree - 1 if continuity is None else integer(continuity, "continuity", 0)
        if smoothness >= degree:
            raise ValueError(f"continuity must be below the degree, {degree}; it is {continuity}")
        tolerance = float(positive_array(tolerance, "tolerance"))
        if not 1e-15 <= tolerance <= 1e-2:
            raise ValueError(f"tolerance must lie between 1e-15 and 1e-2, not {tolerance}")
        functions = _labelled(energy)
        self._basis = self._build_basis(smoothness)
        require_room(self._basis, boundary)
        self._phases = PhaseMap(phases, functions, self._basis)

        fractions = self._phases.volume_fractions()
        self._energies = {
            label: Energy(function, self.dim, "energy" if phases is None else f"energy[{label}]")
            for label, function in functions.items()
            if function is not None and fractions[label] > 0
        }
        order = max(energy.order for energy in self._energies.values())
        if smoothness < order - 1:
            raise ValueError(
                f"the energy depends on {'FGH'[order - 1]}, which needs a C{order - 1} basis, but "
                f"this one is C{smoothness}: use degree={order} or more, at full continuity"
            )
        labels, energies = list(self._energies), list(self._energies.values())
        index = np.array([labels.index(k) if k in labels else -1 for k in self._phases.labels])
        self._point_phases = index = index[self._phases.index]
        moduli = np.array([energy.modulus for energy in energies])
        solid = self._phases.solid
        constraints = Constraints(self._basis, boundary, order, solid, moduli[index].mean(axis=1))
        grid = Assembler(self._basis, constraints.nodes, energies, index)
        self._solver = CellSolver(grid, constraints, energies, tolerance)
        self._state = self._solver.rest
        self._last = strain.identity(self.dim, 2)

    def _build_basis(self, continuity: int) -> TensorBasis:
        factors = []
        for count, length in zip(self.cells, self.size):
            unit = Basis.uniform(self.degree, count, self.degree - continuity)
            line = Basis(self.degree, (unit.breaks - 0.5) * length, unit.multiplicities)
            periodic = self.boundary != "dirichlet"
            factors.append(line.closed(self.degree - continuity) if periodic else line)
        return TensorBasis(factors)

    def __repr__(self) -> str:
        return (
            f"<RVE: cells={self.cells}, degree={self.degree}, boundary={self.boundary!r}, "
            f"{self._solver.grid.size} unknowns>"
        )

    @property
    def volume_fractions(self) -> dict[int, float]:
        """Each phase's share of the cell, as the Gauss points integrate it."""
        return self._phases.volume_fractions()

    @property
    def solves(self) -> int:
        """How many strains this rank has solved the cell for."""
        return self._solver.solves

    def homogenize(
        self,
        F: ArrayLike,
        G: ArrayLike | None = None,
        H: ArrayLike | None = None,
        *,
        order: int | None = None,
        tangent: bool = True,
    ) -> Response:
        """The energy, stresses and consistent tangents at a macro strain, or at an array of them.

        The solve starts from the last converged state. `order` is that of the macro continuum:
        2 by default, 3 if H is given, and 1 to pay nothing for G.
        """
        strains = pack_strain(self.dim, order, F, G, H)
        self._solver.refresh()
        results = []
        with one_blas_thread():
            for e in np.atleast_2d(strains):
                packed, self._state = self._solver.solve(e, self._state, tangent)
                self._last = e
                results.append(packed)
        packed = results[0] if strains.ndim == 1 else strain.stacked(results, strains, tangent)
        return unpack(packed, self.dim)

    def moduli(self) -> Floats:
        """The effective small-strain stiffness in Voigt form, for engineering shear strains.

        The order is 11, 22, 33, 23, 13, 12; in 2D, 11, 22, 12.
        """
        solver = self._solver
        solver.refresh()
        with one_blas_thread():
            C = unpack(solver.solve(solver.rest.e, solver.rest)[0], self.dim).dP_dF
        C = (C + C.transpose(1, 0, 2, 3)) / 2
        C = (C + C.transpose(0, 1, 3, 2)) / 2
        i, j = _VOIGT[self.dim]
        return C[i, j][:, i, j]

    def reduced(self, tolerance: float = 1e-4) -> ReducedRVE:
        """A reduced model with the same calls, which trains and checks itself as it is used.

        Its P and Q stay within `tolerance`, relative to their largest entries in a call.
        """
        return ReducedRVE(self, tolerance)

    def micro(self) -> MicroFields:
        """The inside of the cell at the last strain that `homogenize` converged for."""
        return self._inspect(self._last, self._state)

    def _inspect(self, e: Floats, start: State | None = None) -> MicroFields:
        solver = self._solver
        solver.refresh()
        with one_blas_thread():
            _, state = solver.solve(e, start or solver.rest, tangent=False)
        w = strain.turned(state.w, solver.frame(e))
        return MicroFields(solver, self._phases, self._energies, e, w)

    def _at_points(self, comm: MPI.Comm, count: int, memory: float) -> WarmStarts:
        """This cell at `count` Gauss points of a macro problem."""
        return WarmStarts(self, count, memory)

    def _signature(self) -> dict[str, Floats]:
        """Numbers that agree for cells with equal responses."""
        self._solver.refresh()
        used = np.isin(self._phases.labels, list(self._energies))
        index = np.where(used, np.cumsum(used), 0)[self._phases.index].astype("<i8")
        layout = [*self.cells, *self._basis.shape, self.degree, BOUNDARIES.index(self.boundary)]
        digest = hashlib.sha256(index.tobytes()).digest()
        energies = enumerate(self._energies.values())
        return {
            "RVE mesh or boundary": np.array(layout, dtype=float),
            "RVE size": np.array(self.size),
            "RVE phases": np.frombuffer(digest, np.uint8).astype(float),
            **{f"RVE energy {number}": energy.signature() for number, energy in energies},
        }


def _dimensions(cells: Any, size: Any, phases: Any) -> tuple[tuple[int, ...], tuple[float, ...]]:
    image = () if phases is None or callable(phases) else np.shape(phases)
    if cells is None and not image:
        raise ValueError("cells is missing: say how many the RVE has, as in cells=(8, 8, 8)")
    cells = image if cells is None else cells
    dim = next((np.size(given) for given in (cells, image or 0, size) if np.ndim(given)), 3)
    if dim not in (2, 3):
        raise ValueError(f"an RVE has 2 or 3 directions, but cells, phases or size has {dim}")
    lengths = positive_array(per_direction(size, dim, "size"), "size")
    return integers_per_direction(cells, dim, "cells", 1), tuple(lengths.tolist())


def _labelled(energy: Any) -> dict[int, UFLEnergy | None]:
    if not isinstance(energy, Mapping):
        if energy is None or isinstance(energy, Sequence):
            raise TypeError("energy must be a function, or a dict such as {0: matrix, 1: None}")
        return {0: energy}
    if not all(isinstance(label, int | np.integer | np.bool_) for label in energy):
        raise TypeError(f"energy's keys must be the integer labels of phases, not {list(energy)}")
    if all(function is None for function in energy.values()):
        raise ValueError("energy has no solid phase: give at least one label a function")
    return {label: energy[label] for label in sorted(map(int, energy))}
