"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), on many columns at once."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_iga2.support.arrays import Floats

# A column this far below its tolerance rests, since its next direction would be round-off.
_RESTING = 1e-6


class Outcome(enum.Enum):
    CONVERGED = enum.auto()
    INDEFINITE = enum.auto()
    OUT_OF_ITERATIONS = enum.auto()


class Iterate(NamedTuple):
    x: Floats
    residual: Floats
    iterations: int
    outcome: Outcome


def conjugate_gradients(
    multiply: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    x: Floats,
    residual: Floats,
    most_iterations: int,
    absolute: Floats | float = 0.0,
    relative: float = 0.0,
) -> Iterate:
    """Improve x, whose residual is given, until each column's error is small.

    The error is the residual times its preconditioned self, an energy. It is to fall below
    `absolute` plus `relative` times the energy gained so far.
    """
    direction, previous = np.zeros_like(x), np.full(x.shape[1], np.inf)
    gained = np.zeros(x.shape[1])
    for iteration in range(1, most_iterations + 1):
        step = precondition(residual)
        error, allowed = np.einsum("ij,ij->j", step, residual), absolute + relative * gained
        if (error <= allowed).all():
            return Iterate(x, residual, iteration, Outcome.CONVERGED)
        direction = step + error / previous * direction
        product = multiply(direction)
        curvature = np.einsum("ij,ij->j", direction, product)
        moving = error > _RESTING * allowed
        if not (curvature[moving] > 0).all():
            return Iterate(x, residual, iteration, Outcome.INDEFINITE)
        length = np.divide(error, curvature, out=np.zeros_like(error), where=moving)
        x, residual = x + length * direction, residual - length * product
        previous, gained = np.where(moving, error, np.inf), gained + length * error
    return Iterate(x, residual, most_iterations, Outcome.OUT_OF_ITERATIONS)
