"""Static condensation: the macro tangent MᵀAM - (BᵀAM)ᵀ K⁻¹ (BᵀAM), and the sensitivities."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_iga2.cell.newton import Targets
from dolfinx_iga2.cell.state import Load
from dolfinx_iga2.cell.tangent import TangentSolver
from dolfinx_iga2.contract.inputs import Inputs
from dolfinx_iga2.linalg.protocol import SingularError
from dolfinx_iga2.support.arrays import EPSILON, Floats

# The round-off of a sum over the cell, relative to its terms.
_ROUND_OFF = 100 * EPSILON
# When round-off stops all progress, a strain error of this many tolerances is accepted.
_STALLED = 100
# Within this strain of an equilibrium, Newton's own step converges.
_LOCAL_STRAIN = 1e-4
# The last Newton step is solved for to this share of the tolerance.
_STEP_ERROR = 0.1
# A block of the tangent that is this far below its upper bound counts as zero.
_VANISHING = 1e-10
# The solve is refined if the tangent turns out this many times softer than was assumed.
_SOFTER = 3.0


class Condensed(NamedTuple):
    """For the given forces: Newton's step, its change of the stress, and its decrement."""

    tangent: Floats
    step: Floats
    correction: Floats
    decrement: float


class Condenser:
    """A workspace that remembers the latest tangent.

    Attributes:
        targets: Newton's, which scale with that tangent; None before the first.
    """

    def __init__(self, solver: TangentSolver, tolerance: float) -> None:
        self._solver, self._tolerance = solver, tolerance
        self.targets: Targets | None = None
        self._latest: tuple[Inputs, Floats] | None = None
        self._softening, self._coupling = 1.0, np.zeros((0, 0))

    def forget(self) -> None:
        self.targets, self._latest, self._softening = None, None, 1.0
        self._solver.forget()

    def sensitivity(self, inputs: Inputs) -> Floats:
        """∂w/∂e at the latest tangent, with e in the frame of the unknowns too."""
        assert self._latest is not None
        return inputs.converted(self._latest[1], self._latest[0])

    def constraint_stiffness(self, block: slice) -> Floats:
        """What the constraints add to a diagonal block of the tangent that was just condensed."""
        return self._solver.constraint_energy(self._coupling[:, block])

    def condense(self, load: Load, w: Floats, forces: Floats) -> Condensed:
        inputs, (right, direct) = load.inputs, self._solver.linearise(load, w, coupled=True)
        if not math.isfinite(np.vdot(direct, direct)):
            raise SingularError
        right[:, -1], self._coupling = forces, right
        if self._solver.is_exact:
            self._solver.update()
            x = self._solver.solve(right)
            products = right.T.dot(x)
        else:
            x, products = self._iterate(load, right, direct)
        tangent = direct - products[:-1, :-1]
        F = inputs.blocks["F"]
        bound = max(map(abs, direct.diagonal()[F].tolist()))
        modulus = max(*map(abs, tangent.diagonal()[F].tolist()), _VANISHING * bound)
        if modulus == 0:
            raise SingularError
        decrement, noise = self._tolerance**2 * modulus, _ROUND_OFF * bound
        floor = noise**2 / modulus + _STALLED**2 * decrement
        self.targets = Targets(decrement, floor, noise, _LOCAL_STRAIN**2 * modulus)
        self._latest = inputs, x[:, :-1].dot(-inputs.rotation_matrix(load.frame))
        last = products[-1]
        # A step within its own error is round-off, which would roughen an exact field.
        step = -x[:, -1] * (abs(last[-1]) > _STEP_ERROR**2 * decrement)
        return Condensed((tangent + tangent.T) / 2, step, -last[:-1], float(last[-1]))

    def _iterate(self, load: Load, right: Floats, direct: Floats) -> tuple[Floats, Floats]:
        """x = K⁻¹ right, and rightᵀ x, formed so that its error is the square of x's.

        That error is judged against the tangent itself, which at first is known only from above.
        """
        inputs, x = load.inputs, np.zeros_like(right)
        if self._latest is not None:
            x[:, :-1] = self.sensitivity(inputs) @ -inputs.rotation_matrix(load.frame).T
        bounds = _block_sizes(inputs, direct)
        sizes = bounds * self._softening
        while True:
            tolerances = np.r_[sizes, _STEP_ERROR**2 * self._tolerance * sizes[0]] * self._tolerance
            x, residual = self._solver.refine(right, x, tolerances)
            products = right.T @ x + x.T @ residual
            tangent = direct - products[:-1, :-1]
            assumed, sizes = sizes, np.maximum(_block_sizes(inputs, tangent), _VANISHING * bounds)
            if not (assumed > _SOFTER * sizes).any():
                self._softening = (sizes / bounds).min()
                return x, products


def _block_sizes(inputs: Inputs, tangent: Floats) -> Floats:
    """For each packed entry, the largest modulus of its input."""
    moduli = np.abs(np.diagonal(tangent))
    for block in inputs.blocks.values():
        moduli[block] = max(moduli[block].max(), np.finfo(float).tiny)
    return moduli
