"""The cell's microstructure, repeated over a macro body and solved without homogenization."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_iga2.cell.geometry import Geometry
from dolfinx_iga2.cell.problem import CellProblem
from dolfinx_iga2.cell.tiling import Tiling
from dolfinx_iga2.contract.inputs import Inputs
from dolfinx_iga2.contract.material import PointMaterial, Report, require_positive_volume
from dolfinx_iga2.contract.packed import Packed
from dolfinx_iga2.fem.quadrature import GaussPoints
from dolfinx_iga2.fem.space import SplineSpace
from dolfinx_iga2.laws.energy import Energy
from dolfinx_iga2.laws.hyperelastic import EnergyPoints
from dolfinx_iga2.support.arrays import Bools, Floats, scattered
from dolfinx_iga2.support.errors import renumbered, warn_of_accuracy


class TiledRVE:
    """A macro material, made by `RVE.tiled`: each Gauss point has the phase that it lies in."""

    solves_cells = False

    def __init__(
        self, problem: CellProblem, geometry: Geometry, functions: Mapping[int, Any], origin: Floats
    ) -> None:
        # A phase that the RVE's own mesh misses is still there.
        self._energies = [
            function and Energy(function, problem.dim, f"energy[{label}]")
            for label, function in functions.items()
        ]
        self.has_voids = None in self._energies
        self._problem, self._tile = problem, functools.partial(Tiling, problem, geometry, origin)

    def at_points(self, dim: int, comm: MPI.Comm, count: int, memory: float) -> PointMaterial:
        self._problem.require_dimension(dim)
        return _TiledPoints(self._tile, self._energies)


class _TiledPoints(PointMaterial):
    # Each phase looks at det F by itself, since a void's means nothing.
    needs_positive_volume = False

    def __init__(self, tile: Callable[..., Tiling], energies: list[Energy | None]) -> None:
        self._tile = tile
        self._laws = {k: EnergyPoints(energy) for k, energy in enumerate(energies) if energy}
        self._moduli = np.array([energy.modulus if energy else 0.0 for energy in energies])
        self.least_order = max(law.least_order for law in self._laws.values())

    def place(self, V: SplineSpace, gauss: GaussPoints, own: Bools) -> None:
        tiling, comm = self._tile(V, gauss, own), V.mesh.comm
        if (fault := tiling.fault(self._moduli)) and comm.rank == 0:
            warn_of_accuracy(fault)
        self._index = tiling.index.ravel()[own]
        self.voids = ~np.isin(self._index, list(self._laws))
        weights = 2 + scattered(gauss.total)[gauss.numbers[own]]
        self._layout, self._index = comm.allreduce(weights @ self._index), self._index[~self.voids]

    def version(self) -> bytes:
        return b"".join(law.version() for law in self._laws.values())

    def signature(self) -> dict[str, Floats]:
        laws = {f"tiled energy {k}": law.signature()["material"] for k, law in self._laws.items()}
        return {"tiled phases": np.array([self._layout]), **laws}

    def evaluate(self, inputs: Inputs, values: Floats, tangent: bool, report: Report) -> Packed:
        response = Packed.zeros(len(values), inputs.size, tangent)
        for position, law in self._laws.items():
            rows = np.flatnonzero(self._index == position)
            with renumbered(rows):
                if law.needs_positive_volume:
                    require_positive_volume(inputs, values[rows])
                response.set_rows(rows, law.evaluate(inputs, values[rows], tangent, report))
        return response
