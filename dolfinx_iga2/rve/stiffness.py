"""Linear solves with the cell's tangent stiffness K, under its constraints.

A small cell is factorised in double precision at every tangent. A larger one keeps a
single-precision factorisation, of this or an earlier tangent, as the preconditioner of conjugate
gradients on all right-hand sides at once. Whatever that cannot handle (an indefinite tangent, an
extreme contrast) goes back to double precision.
"""

import numpy as np

from dolfinx_iga2.kernels.assembly import Assembler
from dolfinx_iga2.kernels.dissection import FrontTree
from dolfinx_iga2.kernels.factor import Factor, SingularError
from dolfinx_iga2.kernels.strain import turned_columns
from dolfinx_iga2.rve.constraints import Constraints
from dolfinx_iga2.support.arrays import Floats

_DIRECT_FLOPS = 1e8
_TYPICAL_COLUMNS = 29
# A mode of negative stiffness keeps a squared residual near 1 in the probe: see `solve`.
_PROBE_TOLERANCE = 1e-3


class Stiffness:
    is_cheap_to_renew = False

    def __init__(self, grid: Assembler, constraints: Constraints) -> None:
        self.sparsity, self.constraints = grid.sparsity, constraints
        self.tree = FrontTree(constraints.separators, grid.sparsity)
        self.blocks = np.zeros((len(grid.sparsity.rows), grid.dim, grid.dim))
        self._single_works = self.tree.flops > _DIRECT_FLOPS
        self._factor: Factor | None = None
        self.ready = self.current = False
        self.negative_modes = self.factorisations = 0
        # Costs are counted in CG iterations, from operation counts so that runs repeat exactly.
        sweep = _TYPICAL_COLUMNS * (4 * self.tree.factor_size + 4 * self.blocks.size)
        self.factor_cost = self.tree.flops / sweep
        self._costs: list[float] = []
        self.rotation = self._factor_rotation = np.eye(grid.dim)

    def factorise(self, single: bool = True) -> None:
        """Factorise the current `blocks`."""
        single = single and self._single_works and not self.negative_modes
        self.ready = False
        if self._factor is None or self._factor.single != single:
            self._factor = None
            self._factor = Factor(self.sparsity, self.tree, single)
        factor, rows = self._factor, self.constraints.rows
        try:
            factor.update(self.blocks)
            if single and (factor.signs < 0).any():
                raise SingularError
        except SingularError:
            if not single:
                raise
            del factor
            self.factorise(single=False)
            return
        self.factorisations += 1
        self._factor_rotation, self._costs = self.rotation, []
        self._borders: dict[bool, Floats] = {}
        self.negative_modes = int((factor.signs < 0).sum())
        if len(rows) and self.negative_modes:
            # Sylvester's law: the constraints take these negative modes away.
            across = np.linalg.eigvalsh(rows @ factor.solve(rows.T))
            self.negative_modes -= int((across < 0).sum())
        if single:
            noise = self.constraints.project(factor.white_noise())
            self._probe = np.c_[self.multiply(noise), noise]
        self.ready = self.current = True

    def precondition(self, forces: Floats, absolute: bool = False) -> Floats:
        """The displacements that the factorised stiffness gives for each column of forces.

        The factorisation turns with the cell, which an objective energy's stiffness does too.
        """
        assert self._factor is not None
        turn, rows = self.rotation @ self._factor_rotation.T, self.constraints.rows
        result = self._factor.solve(self.constraints.project(forces), absolute, turn)
        if len(rows):
            if absolute not in self._borders:
                response = self._factor.solve(rows.T, absolute)
                self._borders[absolute] = response @ np.linalg.inv(rows @ response)
            # The constraints treat all components alike, so they commute with the turn.
            reactions = turned_columns(rows @ result, turn.T)
            result -= turned_columns(self._borders[absolute] @ reactions, turn)
        return result

    def multiply(self, x: Floats) -> Floats:
        assert self._factor is not None
        return self._factor.multiply(self.blocks, x)

    def _is_worn(self) -> bool:
        """Whether the last use cost more than the average one, factorising included."""
        costs = self._costs
        return bool(costs) and costs[-1] * len(costs) > self.factor_cost + sum(costs)

    def solve(self, forces: Floats, guess: Floats, tolerances: Floats) -> tuple[Floats, Floats]:
        """x with K x = forces, to each column's squared energy error, and the residual."""
        reusable = self._factor is not None and self._factor.single and not self._is_worn()
        if not (self.ready and (self.current or reusable)):
            self.factorise()
        while self._factor is not None and self._factor.single:
            if (result := self._conjugate_gradients(forces, guess, tolerances)) is not None:
                return result
            if self.current:
                self._single_works = False
            self.factorise()
        return self.precondition(forces), np.zeros_like(forces)

    def _conjugate_gradients(
        self, forces: Floats, guess: Floats, tolerances: Floats
    ) -> tuple[Floats, Floats] | None:
        """None if K is not positive definite, or if factorising again is the faster way."""
        assert self._factor is not None
        x, columns = guess, forces.shape[1]
        if not self.current:
            # An old factorisation says nothing of stability, and the forces may be too symmetric
            # to stir a buckling mode. CG cannot converge on a random force without meeting it.
            probe = turned_columns(self._probe, self.rotation @ self._factor_rotation.T)
            forces, x = np.c_[forces, probe[:, 0]], np.c_[x, probe[:, 1]]
            tolerances = np.r_[tolerances, _PROBE_TOLERANCE]
        residual = self.constraints.project(forces - self.multiply(x))
        direction, previous = np.zeros_like(x), np.full(len(tolerances), np.inf)
        for iteration in range(1, 7 + round(self.factor_cost)):
            step = self.precondition(residual)
            error = np.einsum("ij,ij->j", step, residual)
            if (error <= tolerances).all():
                self._costs.append(iteration)
                return x[:, :columns], residual[:, :columns]
            direction = step + error / previous * direction
            product = self.constraints.project(self.multiply(direction))
            curvature = np.einsum("ij,ij->j", direction, product)
            moving = error > 1e-6 * tolerances
            if not (curvature[moving] > 0).all():
                return None
            length = np.divide(error, curvature, out=np.zeros_like(error), where=moving)
            x, residual = x + length * direction, residual - length * product
            previous = np.where(moving, error, np.inf)
        return None
