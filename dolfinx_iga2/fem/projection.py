"""L² projection onto a spline space, and conversion to Lagrange functions."""

from collections.abc import Callable
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import extract_elements
from ufl.core.expr import Expr

from dolfinx_iga2.fem.element import SplineDomain, is_quadrature
from dolfinx_iga2.fem.forms import forms_with_one_rule, mesh_of, tabulate
from dolfinx_iga2.fem.function import Function, sample
from dolfinx_iga2.fem.mesh import SplineMesh
from dolfinx_iga2.fem.quadrature import GaussPoints
from dolfinx_iga2.fem.space import SplineSpace, spline_space
from dolfinx_iga2.support.arrays import Floats, Ints, finite_array, integer
from dolfinx_iga2.support.parallel import shared_errors


def as_expression(
    value: Any, V: SplineSpace, name: str, from_callable: Callable[[Any], Expr]
) -> Expr:
    """A UFL expression, a callable of x or plain numbers, as UFL with the shape of V."""
    if isinstance(value, Expr):
        expression = value
    elif callable(value):
        expression = from_callable(value)
    else:
        numbers = finite_array(value, name)
        expression = fem.Constant(
            V.mesh, np.full(V.value_shape, numbers) if not numbers.ndim else numbers
        )
    if expression.ufl_shape != V.value_shape:
        raise ValueError(f"{name} has shape {expression.ufl_shape}, but V has {V.value_shape}")
    if isinstance(expression, ufl.classes.Zero):
        return fem.Constant(V.mesh, np.zeros(V.value_shape))
    return expression


def solve_fit(a: fem.Form, L: fem.Form, u: Function, entries: Ints | None = None) -> None:
    """Add to `u` the solution of a mass-matrix system, in all its entries or the given ones."""
    V = u.function_space
    owned = V.control.num_owned * V.block_size
    rows = np.arange(owned) if entries is None else entries[entries < owned]
    matrix, load = dolfinx.fem.petsc.assemble_matrix(a), dolfinx.fem.petsc.assemble_vector(L)
    matrix.assemble()
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    first = load.getOwnershipRange()[0]
    chosen = PETSc.IS().createGeneral((first + rows).astype(PETSc.IntType), comm=V.mesh.comm)
    block = matrix if entries is None else matrix.createSubMatrix(chosen, chosen)
    solution, right = block.createVecs()
    right.array[:] = load.array_r[rows]
    # On a box, the incomplete factorisation of a tensor-product mass matrix is exact.
    solver = PETSc.KSP().create(V.mesh.comm)
    solver.setOperators(block)
    solver.setType("gmres")
    solver.setGMRESRestart(100)
    solver.getPC().setType("bjacobi")
    solver.setTolerances(rtol=1e-14, atol=0.0, max_it=5000)
    try:
        if not np.isfinite(right.norm()):
            raise ValueError("the function to project is NaN or infinite at a Gauss point")
        if right.norm() > 0:
            solver.solve(right, solution)
            if solver.getConvergedReason() < 0:
                raise RuntimeError(
                    f"the projection failed: KSP reason {solver.getConvergedReason()}"
                )
            u.x.array[rows] += solution.array_r
        u.x.scatter_forward()
    finally:
        for item in (solver, solution, right, block, chosen, load, matrix):
            item.destroy()


def project(expression: Any, V: SplineSpace) -> Function:
    """The L² projection of a UFL expression, a callable of x (dim, n) or a number. Collective."""
    if spline_space(V).parent is not None:
        raise ValueError("cannot project onto a component: collapse it first")

    def at_gauss_points(function: Callable[[Floats], Any]) -> Expr:
        points = GaussPoints(V.mesh, V.control.degree + 1)
        values = points.function(V.value_shape)
        # A rank without cells calls too, in case the callable is collective.
        with shared_errors(V.mesh.comm):
            points.assign(values, sample(function, points.coordinates(), V.value_shape))
        return values

    target = as_expression(expression, V, "expression", at_gauss_points)
    u, v, result = ufl.TrialFunction(V), ufl.TestFunction(V), Function(V)
    a, L = forms_with_one_rule([ufl.inner(u, v) * ufl.dx, ufl.inner(target, v) * ufl.dx])
    solve_fit(a, L, result)
    return result


def values_in_cells(expression: Expr, mesh: SplineMesh, points: Floats) -> Floats:
    """As `tabulate`. What is known only at Gauss points follows the polynomial through these."""
    rules = list(filter(is_quadrature, extract_elements(expression)))
    if not rules:
        return tabulate(expression, mesh, points)
    gauss = rules[0].custom_quadrature()[0]
    degree = [round(len(gauss) ** (1 / mesh.patch.dim)) - 1] * mesh.patch.dim
    legendre = np.polynomial.legendre
    vander = (legendre.legvander, legendre.legvander2d, legendre.legvander3d)[mesh.patch.dim - 1]
    at_gauss, at_points = (
        vander(*(2 * x - 1).T, degree if len(degree) > 1 else degree[0])  # type: ignore[call-overload]
        for x in (gauss, points)
    )
    extrapolation = at_points @ np.linalg.inv(at_gauss)
    return np.einsum("pg,cg...->cp...", extrapolation, tabulate(expression, mesh, gauss))


def lagrange_degree(expression: Expr) -> int:
    """The highest degree among an expression's functions and its patch."""
    elements = [element for element in extract_elements(expression) if not is_quadrature(element)]
    domains = [d for d in ufl.domain.extract_domains(expression) if isinstance(d, SplineDomain)]
    degrees = [max(domain.spline_mesh.patch.degrees) for domain in domains]
    return max([1, *degrees, *(element.embedded_superdegree for element in elements)])


def to_lagrange(expression: Expr, degree: int | None = None, name: str | None = None) -> Any:
    """A spline function, or a UFL expression of some, as an ordinary `fem.Function`. Collective.

    A function becomes continuous Lagrange, and any other expression discontinuous. The degree
    defaults to the spline's, which reproduces a B-spline function exactly.
    """
    if not isinstance(expression, Expr):
        raise TypeError(
            f"expected a spline function or UFL expression, not {type(expression).__name__}"
        )
    mesh = mesh_of(expression)
    degree = lagrange_degree(expression) if degree is None else degree
    family = "Lagrange" if isinstance(expression, Function) else "DG"
    space = fem.functionspace(
        mesh, (family, integer(degree, "degree", 1), expression.ufl_shape or None)
    )
    result = fem.Function(space, name=name or getattr(expression, "name", None))
    fill_lagrange(result, expression)
    return result


def fill_lagrange(target: fem.Function, expression: Expr) -> None:
    space = target.function_space
    values = values_in_cells(expression, space.mesh, space.element.interpolation_points)
    size = space.value_size
    target.x.array.reshape(-1, size)[space.dofmap.list.ravel()] = values.reshape(-1, size)
    target.x.scatter_forward()
