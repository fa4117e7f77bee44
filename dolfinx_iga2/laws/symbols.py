"""The UFL terminals that stand for a law's arguments."""

import functools
from typing import Any

import basix.ufl
import ufl


@functools.cache
def domain_of(dim: int) -> ufl.Mesh:
    cell = {2: "triangle", 3: "tetrahedron"}[dim]
    return ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(dim,)))


@functools.cache
def space_of(dim: int, shape: tuple[int, ...]) -> ufl.FunctionSpace:
    """Of a degree at which UFL takes no spatial derivative for zero."""
    cell = domain_of(dim).ufl_cell().cellname
    return ufl.FunctionSpace(domain_of(dim), basix.ufl.element("P", cell, 4, shape=shape or None))


class Symbol(ufl.Coefficient):
    def evaluate(self, *_: Any, **__: Any) -> Any:
        # UFL's own version recurses without end when math.log or float meets a strain.
        raise TypeError("a strain has no numerical value: use UFL's functions, such as ufl.ln")
