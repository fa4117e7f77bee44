"""Functions of tensors, for use in an energy or a law.

`log`, `exp` and `power` act on a symmetric tensor's eigenvalues. Stresses and tangents are exact
also where these coincide, as they do at rest.
"""

from typing import Any

import ufl
from ufl.core.expr import Expr

from dolfinx_iga2.laws.spectral import Spectral

__all__ = ["exp", "in_3d", "log", "power"]


def log(A: Expr) -> Expr:
    """The logarithm of a symmetric, positive definite tensor."""
    return Spectral("log", A)


def exp(A: Expr) -> Expr:
    """The exponential of a symmetric tensor."""
    return Spectral("exp", A)


def power(A: Expr, exponent: Any) -> Expr:
    """A real power of a symmetric, positive definite tensor: U is power(F.T * F, 0.5)."""
    return Spectral("power", A, exponent)


def in_3d(F: Expr) -> Expr:
    """F as 3 × 3: in 2D, that of plane strain."""
    if F.ufl_shape == (3, 3):
        return F
    return ufl.as_matrix([[F[0, 0], F[0, 1], 0], [F[1, 0], F[1, 1], 0], [0, 0, 1]])
