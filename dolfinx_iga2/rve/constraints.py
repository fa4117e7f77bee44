"""The boundary conditions on the fluctuation, as fixed nodes and a few linear constraints.

A periodic cell can translate. One node of each piece is fixed to stop that, and the translation is
put back afterwards to meet what it can of the constraints. The others, at most a handful, border
the factorisation (see `stiffness`) and never enter the matrix.
"""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from dolfinx_iga2.kernels.dissection import dissect
from dolfinx_iga2.splines.tensor import TensorBasis, gauss_rule
from dolfinx_iga2.support.arrays import Bools, Floats, Ints

BOUNDARIES = ("dirichlet", "periodic", "periodic-mean")


class Constraints:
    """`nodes` numbers the free functions in elimination order; `rows` @ w = 0 on these.

    Args:
        order: The highest derivative in the energies.
        solid: The cells that are not void.
        stiffness: A modulus for each cell. The stiffest one gets a piece's fixed node.
    """

    def __init__(
        self, basis: TensorBasis, boundary: str, order: int, solid: Bools, stiffness: Floats
    ) -> None:
        self._basis = basis
        cells = np.argwhere(solid.reshape(basis.cells))
        dofs = basis.cell_dofs(cells)
        starts = np.arange(len(dofs) + 1) * basis.local_size
        incidence = scipy.sparse.csr_array(
            (np.ones(dofs.size), dofs.ravel(), starts), (len(dofs), basis.size)
        )
        adjacency = (incidence.T @ incidence).tocsr()
        positions = np.argwhere(np.ones(basis.shape, dtype=bool))
        free = adjacency.diagonal() > 0
        conditions = translations = np.zeros((0, basis.size))
        if boundary == "dirichlet":
            free &= ((positions >= order) & (positions < np.array(basis.shape) - order)).all(axis=1)
        else:
            piece = scipy.sparse.csgraph.connected_components(adjacency, directed=False)[1]
            translations = (piece == np.unique(piece[free])[:, None]).astype(float)
            mass = incidence.T @ stiffness[solid]
            free[(translations * mass).argmax(axis=1)] = False
            pinned = boundary == "periodic"
            conditions = _corner(basis, cells, order) if pinned else _face_means(basis, cells)
        absorbed = conditions @ translations.T
        self._shift = (translations.T, -np.linalg.pinv(absorbed, 1e-9) @ conditions)
        # Conditions have entries near 1, so what remains of an absorbed one is round-off.
        remaining = (conditions + absorbed @ self._shift[1])[:, free]
        _, sizes, directions = np.linalg.svd(remaining, full_matrices=False)
        rows = directions[sizes > 1e-9]
        if free.sum() <= len(rows):
            raise ValueError(
                f"cells={basis.cells} leaves the fluctuation no freedom with boundary={boundary!r}"
                + (
                    f", which clamps {order} layer(s) on each side"
                    if boundary == "dirichlet"
                    else ""
                )
                + ": use more cells or a higher degree"
            )
        self.separators = dissect(adjacency[free][:, free], positions[free])
        elimination = np.concatenate([separator.nodes for separator in self.separators])
        self._functions = np.flatnonzero(free)[elimination]
        self.positions = positions[self._functions]
        self.nodes = np.full(basis.size, -1)
        self.nodes[self._functions] = np.arange(len(elimination))
        self.rows: Any = np.kron(rows[:, elimination], np.eye(basis.dim))

    def expand(self, w: Floats) -> Floats:
        """The control values [function, component] of the fluctuation with these unknowns."""
        values = np.zeros((self._basis.size, self._basis.dim))
        values[self._functions] = w.reshape(-1, self._basis.dim)
        return values + self._shift[0] @ (self._shift[1] @ values)

    def restrict(self, values: Floats) -> Floats:
        """The admissible unknowns closest to the given control values."""
        translations = self._shift[0]
        fixed = (translations * (self.nodes < 0)[:, None]).T
        return self.project((values - translations @ (fixed @ values))[self._functions].ravel())

    def unconstrained(self, nodes: Ints) -> Ints:
        """Those of the nodes that can move alone without breaking a constraint."""
        by_node = np.abs(self.rows).reshape(-1, len(self.positions), self._basis.dim)
        return nodes[by_node.sum(axis=(0, 2))[nodes] <= 1e-12]

    def project(self, vectors: Floats) -> Floats:
        """Without their part across the constraints: of a force, the reactions."""
        return vectors - self.rows.T @ (self.rows @ vectors) if len(self.rows) else vectors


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
