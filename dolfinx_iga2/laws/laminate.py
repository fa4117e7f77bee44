"""The law of a point that an interface passes close by: a laminate of the phases there.

These are the composite voxels of Kabel, Merkert and Schneider (2015), at finite strain as in Kabel,
Ospald and Schneider (2016).
"""

import copy
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dolfinx_iga2.contract.inputs import gradients
from dolfinx_iga2.laws.energy import Energy, PointLaw
from dolfinx_iga2.support.arrays import Floats
from dolfinx_iga2.support.build import address, c_source, load_library, record


class Laminate(PointLaw):
    """Its data are a unit normal and each energy's fraction. Only F differs between the layers."""

    def __init__(self, energies: Sequence[Energy]) -> None:
        self.dim, self.order = energies[0].dim, max(energy.order for energy in energies)
        self.inputs = gradients(self.dim, self.order)
        self.size, self.num_data = self.inputs.size, self.dim + len(energies)
        rows, columns = np.tril_indices(self.size)
        self.num_entries, self.slots = len(rows), np.zeros((self.size,) * 2, dtype=np.int32)
        self.slots[rows, columns] = self.slots[columns, rows] = np.arange(len(rows))
        self.is_quadratic = all(energy.is_quadratic for energy in energies)
        folder, most = Path(__file__).parent, max(energy.num_entries for energy in energies)
        header = c_source(folder / "point.h", DIM=self.dim, STRAINS=self.size, ENTRIES=most)
        self.library = load_library(header + (folder / "laminate.c").read_text(), ["-O2"])
        self._energies, laws = energies, []
        for energy in energies:
            kernels = map(address, (energy.library.first, energy.library.second))
            sizes = (energy.size, energy.needs_positive_volume())
            laws.append(record(*kernels, energy.prepared, energy.slots, *sizes))
        self._laws, self.fixed = np.array(laws), np.zeros(0)
        self.prepared = record(len(laws), self._laws, 0)

    def needs_positive_volume(self) -> bool:
        return bool(self._laws[:, -1].any())

    def at(self, data: Floats) -> "Laminate":
        """The law of one point, which takes nothing but the strain."""
        law = copy.copy(self)
        law.fixed, law.num_data = np.array(data, dtype=float), 0
        law.prepared = record(len(self._laws), self._laws, law.fixed)
        return law
