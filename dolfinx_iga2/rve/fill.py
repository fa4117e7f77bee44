"""Newton steps for a cell whose void is closing.

The stiffness then changes wildly from step to step, but only in the void's soft fill. So only the
nodes around the fill are factorised anew. With the old factorisation of the whole cell for the
rest, they precondition conjugate gradients.
"""

import numpy as np
import scipy.sparse

from dolfinx_iga2.kernels.dissection import FrontTree, Sparsity, dissect
from dolfinx_iga2.kernels.factor import Factor
from dolfinx_iga2.rve.stiffness import Stiffness
from dolfinx_iga2.support.arrays import Floats, Ints

_ITERATIONS = 30
_ACCURACY = 1e-4


class FillStiffness:
    """Stands in for a `Stiffness` in `Newton`. `nodes` are the fill's unconstrained ones."""

    factor_cost = 0.0
    negative_modes = 0
    is_cheap_to_renew = True

    def __init__(self, whole: Stiffness, nodes: Ints) -> None:
        self._whole, self.blocks, self.constraints = whole, whole.blocks, whole.constraints
        self._nodes, self.ready = nodes, False
        dim, starts, rows = whole.sparsity
        count = len(starts) - 1
        # Entries are block numbers from 1 on, negative where the block is to be transposed.
        lower = scipy.sparse.csc_array((np.arange(1, len(rows) + 1), rows, starts), (count, count))
        part = (lower - scipy.sparse.tril(lower, -1).T).tocsr()[nodes][:, nodes]
        separators = dissect(abs(part), self.constraints.positions[nodes])
        order = np.concatenate([separator.nodes for separator in separators])
        part = scipy.sparse.tril(part[order][:, order], format="csc").sorted_indices()
        sparsity = Sparsity(dim, part.indptr.astype(np.int32), part.indices.astype(np.int32))
        self._sources, self._transposed = np.abs(part.data) - 1, part.data < 0
        self._dofs = (nodes[order, None] * dim + np.arange(dim)).ravel()
        self._factor = Factor(sparsity, FrontTree(separators, sparsity), single=False)

    def factorise(self) -> None:
        if not self._whole.ready:
            self._whole.factorise()
        diagonal = self._whole.sparsity.starts[self._nodes]
        sizes = np.abs(self.blocks[diagonal]) * np.eye(self.blocks.shape[1])
        # Where the fill is unstable, Levenberg's damping makes the step a short one downhill.
        for damping in (0.0, *10.0 ** np.arange(-6, 2)):
            self.blocks[diagonal] += damping * sizes
            local = self.blocks[self._sources]
            local[self._transposed] = local[self._transposed].mT
            self._factor.update(local)
            if (self._factor.signs > 0).all():
                break
        self.ready = True

    def _multiply(self, x: Floats) -> Floats:
        return self.constraints.project(self._whole.multiply(x))

    def _approximate(self, forces: Floats) -> Floats:
        """The fill, then the whole cell, then the fill again, which keeps it symmetric."""
        x = np.zeros_like(forces)
        x[self._dofs] = self._factor.solve(forces[self._dofs])
        x += self._whole.precondition(forces - self._multiply(x), absolute=True)
        rest = forces - self._multiply(x)
        x[self._dofs] += self._factor.solve(rest[self._dofs])
        return x

    def precondition(self, forces: Floats, absolute: bool = False) -> Floats:
        """A direction of descent that is close to Newton's wherever the stiffness is definite."""
        residual = self.constraints.project(forces)
        x, direction, previous, gained = np.zeros_like(forces), np.zeros_like(forces), np.inf, 0.0
        for _ in range(_ITERATIONS):
            step = self._approximate(residual)
            error = float(np.vdot(step, residual))
            direction = step + error / previous * direction
            product = self._multiply(direction)
            curvature = float(np.vdot(direction, product))
            if not (curvature > 0 and error > _ACCURACY * gained):
                return x if gained else step
            length, previous = error / curvature, error
            x, residual, gained = (
                x + length * direction,
                residual - length * product,
                gained + length * error,
            )
        self._whole.ready = False
        return x
