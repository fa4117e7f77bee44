"""The cell's box of splines, with its Gauss points. Parameters are the coordinates X themselves."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from dolfinx_iga2.splines.basis import Basis
from dolfinx_iga2.splines.jets import multi_indices
from dolfinx_iga2.splines.tensor import TensorBasis, gauss_rule
from dolfinx_iga2.support.arrays import Floats, Ints, chunks


def box_basis(
    cells: Sequence[int], size: Sequence[float], degree: int, continuity: int, periodic: bool
) -> TensorBasis:
    """Equal cells on a box that is centred on the origin."""
    factors = []
    for count, length in zip(cells, size):
        unit = Basis.uniform(degree, count, degree - continuity)
        line = Basis(degree, (unit.breaks - 0.5) * length, unit.multiplicities)
        factors.append(line.closed(degree - continuity) if periodic else line)
    return TensorBasis(factors)


class Grid:
    """Gauss points are numbered cell by cell, with degree + 1 of them in each direction.

    Attributes:
        cells: The index of each cell in each direction.
        gauss: The Gauss points in a cell's own coordinates.
        weights: Their weights, which add up to 1 over the box.
    """

    def __init__(self, basis: TensorBasis) -> None:
        self.basis, self.dim, self.degree = basis, basis.dim, basis.degrees[0]
        self.size = tuple(float(2 * factor.breaks[-1]) for factor in basis.factors)
        self.cells = np.argwhere(np.ones(basis.cells, dtype=bool))
        self.gauss, weights = gauss_rule(self.degree + 1, self.dim)
        self.weights = weights / len(self.cells)

    def coordinates(self, cells: Ints, local: Floats | None = None) -> Floats:
        """X as [cell, point, direction], by default at the Gauss points."""
        local = self.gauss if local is None else local
        lines = [
            factor.breaks[cells[:, k], None] + factor.widths[cells[:, k], None] * local[..., k]
            for k, factor in enumerate(self.basis.factors)
        ]
        return np.stack(lines, axis=-1)

    def tabulate(self, cells: Ints, local: Floats, order: int) -> Floats:
        """Jets by X, as [cell, point, jet, function]."""
        widths = np.divide(self.size, self.basis.cells)
        scales = (widths ** -np.array(multi_indices(self.dim, order))).prod(axis=1)
        return np.moveaxis(self.basis.tabulate(cells, local, order), 0, 2) * scales[:, None]

    def jets(self, values: Floats, cells: Ints, local: Floats, order: int) -> Floats:
        """Jets of a field with control `values`, as [cell, point, jet, component]."""
        count = len(multi_indices(self.dim, order))
        jets = np.empty((len(cells), len(local), count, values.shape[1]))
        for part in chunks(len(cells), len(local) * count * self.basis.local_size):
            own = values[self.basis.cell_dofs(cells[part])]
            jets[part] = self.tabulate(cells[part], local, order) @ own[:, None]
        return jets

    def locate(self, points: Ints) -> tuple[Ints, Floats]:
        """For numbered Gauss points: their cells, and their places in these as [cell, 1, dim]."""
        cells, slots = np.divmod(points, len(self.gauss))
        return self.cells[cells], self.gauss[slots, None]

    def gradient_matrix(self, points: Ints, order: int) -> scipy.sparse.csr_array:
        """B at the numbered Gauss points: from control values to each point's derivatives."""
        cells, local = self.locate(points)
        table = self.tabulate(cells, local, order)[:, 0, 1:]
        columns = np.broadcast_to(self.basis.cell_dofs(cells)[:, None], table.shape)
        starts = np.arange(0, table.size + 1, self.basis.local_size)
        shape = (len(starts) - 1, self.basis.size)
        return scipy.sparse.csr_array((table.ravel(), columns.ravel(), starts), shape)
