"""The boundary conditions on the fluctuation, as fixed nodes and a few linear constraints.

A periodic cell can translate. One node of each piece is fixed to stop that, and the translation is
put back afterwards to meet what it can of the constraints. At most a handful then remain.
"""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from dolfinx_iga2.splines.tensor import TensorBasis, gauss_rule
from dolfinx_iga2.support.arrays import Bools, Floats, Ints

BOUNDARIES = ("dirichlet", "periodic", "periodic-mean")
# Periodic, with no condition but against translation: the cell of asymptotic homogenization.
FREE = "periodic, and otherwise free"
# The conditions have entries near 1, so anything this small is round-off.
_NEGLIGIBLE = 1e-9


class Constraints:
    """The unknowns w are the components of the free functions, in the grid's order.

    Args:
        order: The highest derivative in the energies.
        solid: The cells that are not void.
        moduli: One for each cell. The stiffest one gets a piece's fixed node.

    Attributes:
        nodes: For each function its number among the free ones, or -1.
        positions: The index of each free function in each direction.
        pieces: [piece, function], 1 where the function belongs to a piece that can translate.
        rows: The remaining constraints, `rows` @ w = 0. They are orthonormal.
    """

    def __init__(
        self, basis: TensorBasis, boundary: str, order: int, solid: Bools, moduli: Floats
    ) -> None:
        self.basis = basis
        cells = np.argwhere(solid.reshape(basis.cells))
        dofs = basis.cell_dofs(cells)
        positions = np.argwhere(np.ones(basis.shape, dtype=bool))
        free = np.bincount(dofs.ravel(), minlength=basis.size) > 0
        conditions = translations = np.zeros((0, basis.size))
        if boundary == "dirichlet":
            free &= ((positions >= order) & (positions < np.array(basis.shape) - order)).all(axis=1)
        else:
            piece = _pieces(dofs, basis.size)
            translations = (piece == np.unique(piece[free])[:, None]).astype(float)
            mass = _scatter(basis, cells, np.repeat(moduli[solid], basis.local_size))
            free[(translations * mass).argmax(axis=1)] = False
            if boundary == "periodic":
                conditions = _corner(basis, cells, order)
            elif boundary != FREE:
                conditions = _face_means(basis, cells)
        self.pieces = translations
        absorbed = conditions @ translations.T
        self._shift = (translations.T, -np.linalg.pinv(absorbed, _NEGLIGIBLE) @ conditions)
        remaining = (conditions + absorbed @ self._shift[1])[:, free]
        _, sizes, directions = np.linalg.svd(remaining, full_matrices=False)
        rows = directions[sizes > _NEGLIGIBLE]
        if free.sum() <= len(rows):
            layers = f", which clamps {order} layer(s) on each side" * (boundary == "dirichlet")
            raise ValueError(
                f"cells={basis.cells} leaves the fluctuation no freedom with boundary={boundary!r}"
                f"{layers}: use more cells or a higher degree"
            )
        self._functions, self.positions = np.flatnonzero(free), positions[free]
        self.nodes = np.where(free, np.cumsum(free) - 1, -1)
        self.size = basis.dim * len(self._functions)
        self.rows: Any = np.kron(rows, np.eye(basis.dim))

    def expand(self, w: Floats) -> Floats:
        """The control values [function, component, *further axes of w] of these unknowns."""
        values = np.zeros((self.basis.size, w.size // len(self._functions)))
        values[self._functions] = w.reshape(len(self._functions), -1)
        values += self._shift[0] @ (self._shift[1] @ values)
        return values.reshape(self.basis.size, self.basis.dim, *w.shape[1:])

    def restrict(self, values: Floats) -> Floats:
        """The admissible unknowns closest to the given control values."""
        translations = self._shift[0]
        fixed = (translations * (self.nodes < 0)[:, None]).T
        return self.project((values - translations @ (fixed @ values))[self._functions].ravel())

    def forces(self, by_function: Floats) -> Floats:
        """Those on the unknowns, of balanced ones [function, component, column]."""
        return by_function[self._functions].reshape(self.size, -1)

    def unconstrained(self, nodes: Ints) -> Ints:
        """Those of the nodes that can move alone without breaking a constraint."""
        by_node = np.abs(self.rows).reshape(-1, len(self.positions), self.basis.dim)
        return nodes[by_node.sum(axis=(0, 2))[nodes] <= _NEGLIGIBLE]

    def project(self, vectors: Floats) -> Floats:
        """Without their part across the constraints: of a force, the reactions."""
        return vectors - self.rows.T.dot(self.rows.dot(vectors)) if len(self.rows) else vectors


def _pieces(dofs: Ints, count: int) -> Ints:
    """A number for each set of functions that cells with these dofs tie together."""
    links = (np.ones(dofs.size, dtype=bool), (np.repeat(dofs[:, 0], dofs.shape[1]), dofs.ravel()))
    graph = scipy.sparse.coo_array(links, (count, count))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


def _scatter(basis: TensorBasis, cells: Ints, values: Floats) -> Floats:
    return np.bincount(basis.cell_dofs(cells).ravel(), values.ravel(), basis.size)


def _corner(basis: TensorBasis, solid_cells: Ints, order: int) -> Floats:
    """The value of w at the corner, and its derivatives below `order`."""
    last = np.array(basis.cells) - 1
    touching = solid_cells[((solid_cells == 0) | (solid_cells == last)).all(axis=1)][:1]
    if len(touching) == 0:
        if order == 1:
            return np.zeros((0, basis.size))
        raise ValueError(
            'boundary="periodic" pins ∇w at the corner, which lies in a void: use '
            '"periodic-mean", or shift the phases (np.roll) to put solid there'
        )
    jets = basis.tabulate(touching, (touching > 0).astype(float), order - 1)
    return np.array([_scatter(basis, touching, jet) for jet in jets])


def _face_means(basis: TensorBasis, solid_cells: Ints) -> Floats:
    """The mean of w over the solid part of each pair of opposite faces."""
    means = []
    for axis in range(basis.dim):
        total = np.zeros(basis.size)
        for end in (0, 1):
            cells = solid_cells[solid_cells[:, axis] == end * (basis.cells[axis] - 1)]
            points, weights = gauss_rule(basis.degrees[0] + 1, basis.dim)
            points[:, axis] = end
            total += _scatter(basis, cells, weights @ basis.tabulate(cells, points)[0])
        if total.any():
            means.append(total / total.sum())
    return np.reshape(means, (-1, basis.size))
