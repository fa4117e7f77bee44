"""Refuse the DOLFINx calls that would take control values for nodal values.

DOLFINx has no hook for a space whose basis differs from cell to cell, and it reaches spline
objects only through their attributes. So the attributes look at who is asking.
"""

import sys
from typing import Any, NoReturn

_TO_LAGRANGE = "pass it iga.to_lagrange(u), which is an ordinary function"
_DOFS = "use iga.boundary_dofs(V, sides) or iga.locate_dofs(V, dim, entities)"
_ADVICE = {
    "Function.__init__": ("fem.Function", "use iga.Function(V)"),
    "Function.interpolate": ("interpolate", _TO_LAGRANGE),
    "locate_dofs_topological": ("fem.locate_dofs_topological", _DOFS),
    "locate_dofs_geometrical": ("fem.locate_dofs_geometrical", _DOFS),
}
_HARMLESS = {
    "dirichletbc",
    "FunctionSpace.contains",
    "FunctionSpace.__eq__",
    "FunctionSpace.__ne__",
}
FORM_ADVICE = (
    "use iga.form (or iga.LinearProblem, iga.NonlinearProblem) for forms, and "
    "iga.to_lagrange or iga.project for expressions"
)


def refuse(call: str, advice: str, subject: str = "splines") -> NoReturn:
    # Not a TypeError or AttributeError: DOLFINx catches those and tries something else.
    raise NotImplementedError(f"{call} would be wrong on {subject}: {advice}")


class SplineNeedsToLagrange:
    """For other code, which may only be asking `hasattr`. C++ shows this name on refusing it."""

    def __init__(self, refusal: tuple[str, str]) -> None:
        self._refusal = refusal

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        refuse(*self._refusal)


def _require_like_spaces(value: Any, V: Any) -> None:
    spaces = (getattr(value, "function_space", None), V)
    if all(s is not None for s in spaces) and len({hasattr(s, "control") for s in spaces}) > 1:
        refuse(
            "fem.dirichletbc between an ordinary and a spline space",
            "use iga.dirichletbc(function, sides, V), or iga.to_lagrange(u) the other way",
        )


class GuardedHandle:
    """A `_cpp_object` that only its owner's methods and `fem.dirichletbc` may read."""

    def __set__(self, owner: Any, value: Any) -> None:
        vars(owner)["_cpp_object"] = value

    def __get__(self, owner: Any, _: type | None = None) -> Any:
        if owner is None:
            return self
        frame = sys._getframe(1)
        caller = frame.f_code.co_qualname.partition(".<locals>")[0]
        asking = frame.f_locals.get("self")
        # A spline function reads its space's handle while it is being built.
        building = caller == "Function.__init__" and getattr(type(asking), "is_spline", False)
        if caller == "dirichletbc":
            _require_like_spaces(frame.f_locals.get("value"), frame.f_locals.get("V"))
        if caller in _HARMLESS or asking is owner or building:
            return vars(owner)["_cpp_object"]
        refusal = _ADVICE.get(caller, (caller.removesuffix(".__init__"), _TO_LAGRANGE))
        if frame.f_globals.get("__name__", "").startswith("dolfinx."):
            refuse(*refusal)
        return SplineNeedsToLagrange(refusal)
