"""One material point in equilibrium, under a mix of prescribed strains and stresses."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from dolfinx_iga2.contract.inputs import gradients
from dolfinx_iga2.contract.material import PointMaterial, require_positive_volume, silent
from dolfinx_iga2.contract.packed import Packed
from dolfinx_iga2.support.arrays import Bools, Floats
from dolfinx_iga2.support.errors import ConvergenceError

# The stress is met to this share of itself, or to the material's own accuracy.
_TOLERANCE = 1e-11
_MOST_ITERATIONS, _SHORTEST_STEP = 25, 2.0**-10
# A longer Newton step, as a strain, has left the branch that the specimen is on.
_LONGEST_STEP = 0.25
# A rotation is neutral if it changes the moment by less than this share of the stress.
_NEUTRAL = 0.05
# A stiffness below this share of the largest is none.
_SINGULAR = 1e-13


class Control(NamedTuple):
    """`values` are those of P where F is `free`, and of F elsewhere."""

    free: Bools
    values: Floats


class Specimen:
    """Where both shears of a pair are free, so is a rotation.

    F is first kept symmetric there. If a moment remains, as in an anisotropic material at finite
    strain, the specimen then turns, but not about an axis that the load leaves neutral.

    Attributes:
        F, P: The committed state.
        unbalanced: The largest moment that has remained even so.
    """

    def __init__(self, point: PointMaterial, dim: int, parameters: Floats) -> None:
        self._point, self._inputs = point, gradients(dim, point.least_order)
        self.F, self.unbalanced, self._places = np.eye(dim), 0.0, self._inputs.places["F"]
        self._rate: Floats | None = None
        self._begin(parameters)
        self.P = self._stress(self._evaluate(self.F, False))
        point.rollback()

    def reading(self) -> tuple[Floats, Floats, dict[str, Floats]]:
        return self.F, self.P, {name: own[0] for name, own in self._point.variables().items()}

    def micro(self) -> Any:
        point = self._point
        values, state = self._packed(self.F)[0], point.get_state([0])
        return point.micro(self._inputs, values, point.parameter_values[0], state)

    def turn(self) -> None:
        """The path takes a new direction, to which the last step is no guide."""
        self._rate = None

    def load(self, control: Control, parameters: Floats, span: float) -> None:
        """Take a step and commit it, or put everything back. Its `span` only scales a guess."""
        self._begin(parameters)
        try:
            F, response = self._solve(control, span)
            self._point.audit()
            self._point.stage()
        except BaseException:
            self._point.rollback()
            self._rate = None
            raise
        self._point.commit()
        self._rate, self.F, self.P = (F - self.F) / span, F, self._stress(response)

    def _begin(self, parameters: Floats) -> None:
        self._point.parameter_values = parameters[None]
        self._point.begin_step(1)

    def _packed(self, F: Floats) -> Floats:
        values = np.zeros((1, self._inputs.size))
        values[0, self._places] = F
        return values

    def _evaluate(self, F: Floats, tangent: bool) -> Packed:
        if self._point.needs_positive_volume:
            require_positive_volume(self._inputs, self._packed(F))
        return self._point.evaluate(self._inputs, self._packed(F), tangent, silent)

    def _stress(self, response: Packed) -> Floats:
        return response.stress[0, self._places]

    def _moduli(self, response: Packed) -> Floats:
        assert response.tangent is not None
        return response.tangent[0][np.ix_(self._places.ravel(), self._places.ravel())]

    def _solve(self, control: Control, span: float) -> tuple[Floats, Packed]:
        free, values = control
        if not free.any():
            return values, self._evaluate(values, False)
        stretches, spins = _directions(free)
        if self._rate is not None:
            F = self.F + span * self._rate
        else:
            # The tangent at the start of a step is the elastic one, which also serves to unload.
            F, moduli = np.where(free, self.F, values), self._moduli(self._evaluate(self.F, True))
            gap = (self.P - values).ravel() + moduli @ (F - self.F).ravel()
            F = F + _step(moduli, gap, stretches, spins[:, :0], 0.0).reshape(F.shape)
        F = np.where(free, np.where(free & free.T, (F + F.T) / 2, F), values)
        response = self._evaluate(F, True)
        F, response = self._iterate(F, response, values, stretches, spins[:, :0])
        F, response = self._iterate(F, response, values, stretches, spins)
        moments = spins.T @ (self._stress(response) - values).ravel()
        self.unbalanced = max(self.unbalanced, float(np.abs(moments).max(initial=0.0)))
        return F, response

    def _iterate(
        self, F: Floats, response: Packed, target: Floats, stretches: Floats, spins: Floats
    ) -> tuple[Floats, Packed]:
        """Newton's method. A step is halved until the next, with the same tangent, is shorter."""
        for _ in range(_MOST_ITERATIONS):
            P, moduli = self._stress(response), self._moduli(response)
            size, stiffest = float(np.abs(P).max()), np.abs(moduli).max()
            step = _step(moduli, (P - target).ravel(), stretches, spins, size)
            change = np.abs(np.c_[stretches, spins].T @ moduli @ step).max()
            if change <= _TOLERANCE * size + stiffest * max(
                self._point.accuracy, self._point.noise
            ):
                if (
                    np.abs(stretches.T @ (P - target).ravel()).max()
                    > 2 * change + _TOLERANCE * size
                ):
                    break
                return F, response
            length = min(1.0, _LONGEST_STEP / np.abs(step).max())
            F, response = self._search(F, step, length, target, (moduli, stretches, spins, size))
        raise ConvergenceError("no strain was found that carries this stress: is it past a limit?")

    def _search(
        self, F: Floats, step: Floats, length: float, target: Floats, linearised: Any
    ) -> tuple[Floats, Packed]:
        moduli, *directions = linearised
        shortest, fault = length * _SHORTEST_STEP, "no strain was found that carries this stress"
        while length >= shortest:
            trial = F + length * step.reshape(F.shape)
            try:
                response = self._evaluate(trial, True)
                following = _step(moduli, (self._stress(response) - target).ravel(), *directions)
                if np.linalg.norm(following) < np.linalg.norm(step):
                    return trial, response
            except ConvergenceError as error:
                fault = str(error)
            length /= 2
        raise ConvergenceError(f"{fault}: is it past a limit?")


def _directions(free: Bools) -> tuple[Floats, Floats]:
    """The free changes of F that are no rotations, and those that are, as flat columns."""
    units, both = np.eye(free.size).reshape(*free.shape, -1), free & free.T
    pairs = [(i, j) for i, j in itertools.combinations(range(len(free)), 2) if both[i, j]]
    alone = units[free & (~both | np.eye(len(free), dtype=bool))]
    stretches, spins = (
        np.reshape([units[i, j] + sign * units[j, i] for i, j in pairs], (-1, free.size)) / 2
        for sign in (1, -1)
    )
    return np.r_[alone, stretches].T, spins.T


def _step(moduli: Floats, gap: Floats, stretches: Floats, spins: Floats, stress: float) -> Floats:
    """Newton's, with the stretches condensed out of the equations for the spins."""
    compliance = np.linalg.pinv(stretches.T @ moduli @ stretches, _SINGULAR)
    relaxing = -stretches @ compliance @ stretches.T
    turns = spins + relaxing @ moduli @ spins
    step = relaxing @ gap
    if spins.size:
        left, sizes, right = np.linalg.svd(spins.T @ moduli @ turns)
        kept = sizes > max(_NEUTRAL * stress, _SINGULAR * np.abs(moduli).max())
        moments = left[:, kept].T @ spins.T @ (gap + moduli @ step)
        step -= turns @ right[kept].T @ (moments / sizes[kept])
    return step
