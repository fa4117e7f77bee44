"""Dirichlet values and normal derivatives that vary along a side."""

from collections.abc import Callable
from functools import partial
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from dolfinx_iga2.fem import backend
from dolfinx_iga2.fem.boundary import SIDES, Sides, ds, points_near, side_facets, side_numbers
from dolfinx_iga2.fem.forms import forms_with_one_rule
from dolfinx_iga2.fem.function import Function, sample
from dolfinx_iga2.fem.projection import as_expression, solve_fit
from dolfinx_iga2.fem.space import SplineSpace, spline_space
from dolfinx_iga2.support.arrays import Floats
from dolfinx_iga2.support.parallel import shared_errors


class FittedBC(fem.DirichletBC):
    """A `fem.DirichletBC` whose control values are a least-squares fit on the boundary."""

    def __init__(self, V: SplineSpace, sides: Sides, value: Any, normal_derivative: Any) -> None:
        own = V.clone() if V.parent else V
        self._values = Function(own)
        measure, normal = ds(V.mesh, sides), ufl.FacetNormal(V.mesh)
        u, v = ufl.TrialFunction(own), ufl.TestFunction(own)
        traces: list[tuple[str, Any, Callable[[Expr], Expr]]] = [("value", value, lambda f: f)]
        if normal_derivative is not None:
            traces.append(
                ("normal_derivative", normal_derivative, lambda f: ufl.dot(ufl.grad(f), normal))
            )
        # Each layer of control points is fitted with the outer ones already in place.
        self._fits = []
        points = np.zeros(0, dtype=int)
        for layer, (name, given, trace) in enumerate(traces):
            misfits = []
            for side in side_numbers(V.mesh.patch, sides):
                target = as_expression(given, own, name, partial(_on_side, V=own, side=side))
                misfit = ufl.inner(target - trace(self._values), trace(v))
                misfits.append(misfit * ds(V.mesh, SIDES[side]))
            a, L = forms_with_one_rule([ufl.inner(trace(u), trace(v)) * measure, sum(misfits)])
            outer, points = points, points_near(own, sides, layer + 1)
            self._fits.append((a, L, own.entries(np.setdiff1d(points, outer))))
        self.update()
        if V.parent is None:
            plain = fem.dirichletbc(self._values, points.astype(np.int32))
        else:
            plain = fem.dirichletbc(self._values, [V.entries(points), own.entries(points)], V)
        super().__init__(backend.handle(plain))

    def update(self) -> None:
        """Fit again, after a constant or function in the given expressions has changed."""
        self._values.x.array[:] = 0.0
        for a, L, entries in self._fits:
            solve_fit(a, L, self._values, entries)


def _on_side(function: Callable[[Floats], Any], V: SplineSpace, side: int) -> Expr:
    """A function that matches a callable at the Gauss points of a side. It is called only there."""
    mesh, degree = V.mesh, V.control.degree
    variant, shape = basix.LagrangeVariant.gl_warped, V.value_shape or None
    space = fem.functionspace(
        mesh, basix.ufl.element("DG", mesh.basix_cell(), degree, variant, shape=shape)
    )
    result, nodes = fem.Function(space), space.element.interpolation_points.copy()
    nodes[:, side // 2] = side % 2
    cells = side_facets(mesh, side)[:, 0]
    points = mesh.patch.jets(mesh.cell_indices[cells], nodes, 0)[0].reshape(-1, mesh.patch.dim)
    with shared_errors(mesh.comm):
        values = sample(function, points, V.value_shape)
    result.x.array.reshape(-1, V.value_size)[space.dofmap.list[cells].ravel()] = values
    return result


def dirichletbc(
    value: Any, sides: Sides, V: SplineSpace, normal_derivative: Any = None
) -> FittedBC:
    """Prescribe the value on some sides, and with it the outward normal derivative. Collective.

    Both may be numbers, UFL expressions or callables of x (dim, n). V may be a component,
    `W.sub(i)`. The result is a `fem.DirichletBC`; its `update()` reads the expressions again.
    """
    return FittedBC(spline_space(V), sides, value, normal_derivative)
