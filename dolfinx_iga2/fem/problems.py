"""DOLFINx's linear and nonlinear problems, taking UFL forms on splines as they are."""

from collections.abc import Sequence
from typing import Any

import dolfinx.fem.petsc
from dolfinx import fem

from dolfinx_iga2.fem.forms import form
from dolfinx_iga2.fem.function import Function
from dolfinx_iga2.fem.space import SplineSpace


def _unknown(L: Any) -> Any:
    if isinstance(L, Sequence):
        return [_unknown(block) for block in L]
    if isinstance(L, fem.Form):
        raise TypeError("with a compiled form, pass the unknown as u=iga.Function(V)")
    space = L.arguments()[0].ufl_function_space()
    return Function(space) if isinstance(space, SplineSpace) else fem.Function(space)


class LinearProblem(dolfinx.fem.petsc.LinearProblem):
    """`dolfinx.fem.petsc.LinearProblem`, with its forms compiled by `iga.form`."""

    # DOLFINx's destructor reads these, also after a form was refused.
    _solver = _A = _b = _x = _P_mat = None

    def __init__(self, a: Any, L: Any, *, u: Any = None, P: Any = None, **options: Any) -> None:
        unknown = _unknown(L) if u is None else u
        a, L, P = form([a, L, P], options.pop("form_compiler_options", None))
        super().__init__(a, L, u=unknown, P=P, **options)


class NonlinearProblem(dolfinx.fem.petsc.NonlinearProblem):
    """`dolfinx.fem.petsc.NonlinearProblem`, with its forms compiled by `iga.form`."""

    _snes = _A = _b = _x = _P_mat = None

    def __init__(self, F: Any, u: Any, *, J: Any = None, P: Any = None, **options: Any) -> None:
        jacobian = fem.forms.derivative_block(F, u) if J is None else J
        F, J, P = form([F, jacobian, P], options.pop("form_compiler_options", None))
        super().__init__(F, u, J=J, P=P, **options)
