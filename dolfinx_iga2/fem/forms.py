"""Compile UFL forms and expressions that hold splines."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_elements
from ufl.algorithms.analysis import extract_constants, extract_type
from ufl.core.expr import Expr

from dolfinx_iga2.fem import backend
from dolfinx_iga2.fem.boundary import exterior_facets
from dolfinx_iga2.fem.element import SplineDomain, is_quadrature
from dolfinx_iga2.fem.extraction import Wrapper
from dolfinx_iga2.fem.guards import refuse
from dolfinx_iga2.fem.mesh import SplineMesh, spline_mesh
from dolfinx_iga2.fem.pointwise import Pointwise
from dolfinx_iga2.fem.sources import WatchedForm, sources_of
from dolfinx_iga2.fem.space import SplineSpace
from dolfinx_iga2.fem.standins import StandIns, argument_derivatives
from dolfinx_iga2.support.arrays import Floats, Ints
from dolfinx_iga2.support.build import address
from dolfinx_iga2.support.parallel import shared_errors


def form(form: Any, form_compiler_options: dict[str, Any] | None = None) -> Any:
    """Compile a UFL form, or nested lists of them, to `dolfinx.fem.Form`. Collective.

    An integral that names no quadrature degree gets degree + 1 Gauss points in each direction.
    """
    if isinstance(form, ufl.ZeroBaseForm):
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        return backend.create_form(spaces[0].mesh, spaces, [], [], [])
    if isinstance(form, ufl.Form):
        if not any(isinstance(domain, SplineDomain) for domain in form.ufl_domains()):
            _require_no_splines(form)
            return fem.form(form, form_compiler_options=form_compiler_options)
        compiled = _compile(form, dict(form_compiler_options or {}))
        sources = sources_of(form.coefficients())
        for source in sources:
            source.refresh()
        return WatchedForm(backend.handle(compiled), sources) if sources else compiled
    if form is None or isinstance(form, fem.Form):
        return form
    if isinstance(form, Iterable) and not isinstance(form, Expr | str):
        return _compile_blocks(form, form_compiler_options)
    raise TypeError(f"expected a UFL form, not {type(form).__name__}; is its measure missing?")


def unwatched_form(original: ufl.Form) -> fem.Form:
    """For a caller who sees to the form's point data itself."""
    return _compile(original, {}) if isinstance(original, ufl.Form) else form(original)


def _compile_blocks(blocks: Iterable[Any], options: dict[str, Any] | None) -> list[Any]:
    return [form(block, options) for block in blocks]


def _require_no_splines(form: ufl.Form) -> None:
    for function in extract_type(form, ufl.classes.FormArgument):
        if isinstance(function.ufl_function_space(), SplineSpace):
            raise ValueError(f"the spline {function} is integrated over another mesh than its own")


def mesh_of(expression: Any) -> SplineMesh:
    """The one spline mesh that a form or expression lives on."""
    # A constant has one value on any mesh, so it may come from another.
    fields = extract_type(expression, (ufl.classes.FormArgument, ufl.classes.GeometricQuantity))
    domains = {ufl.domain.extract_unique_domain(field) for field in fields}
    if isinstance(expression, ufl.Form):
        domains |= {integral.ufl_domain() for integral in expression.integrals()}
    domains = domains or set(ufl.domain.extract_domains(expression))
    meshes = [domain.spline_mesh for domain in domains if isinstance(domain, SplineDomain)]
    if len(meshes) != 1:
        raise ValueError(f"expected an expression on one spline mesh, but it is on {len(meshes)}")
    return spline_mesh(meshes[0])


def _compile(original: ufl.Form, options: dict[str, Any]) -> fem.Form:
    mesh = mesh_of(original)
    spaces = [argument.ufl_function_space() for argument in original.arguments()]
    if len({argument.number() for argument in original.arguments()}) != len(spaces):
        raise ValueError("the form has arguments from several spaces: use ufl.extract_blocks")
    default_degree = options.pop("quadrature_degree", _default_degree(original, mesh))

    expanded, stand_ins = expand_derivatives(original), StandIns(mesh)
    for integral in expanded.integrals():
        _require_supported(integral.integral_type())
        _require_smooth(integral.integrand())
    pointwise = None if options else Pointwise.if_faster(expanded, stand_ins, default_degree)
    regions: dict[tuple[str, int, int, Any], tuple[int, Ints]] = {}
    integrals = []
    for integral in expanded.integrals():
        kind, tags = integral.integral_type(), integral.subdomain_data()
        integrand = stand_ins.scaled(stand_ins.rewrite(integral.integrand()), kind)
        integrand = pointwise.rewrite(integrand) if pointwise else integrand
        metadata = {"quadrature_degree": default_degree, **integral.metadata()}
        ids = integral.subdomain_id()
        for value in ids if isinstance(ids, tuple) else (ids,):
            # Numbering the regions anew lets one form use several sets of tags.
            key = (kind, metadata["quadrature_degree"], id(tags), value)
            if key not in regions:
                regions[key] = (len(regions), _entities(mesh, kind, tags, value))
            number = regions[key][0]
            integrals.append(
                ufl.Integral(integrand, kind, stand_ins.domain, number, metadata, None)
            )
    lagrange = ufl.Form(integrals)
    if lagrange.empty() or len(lagrange.arguments()) < len(spaces):
        if integrals:
            raise ValueError("a term of the form lacks its test or trial function")
        return backend.create_form(mesh, spaces, [], [], [])

    coefficients = [stand_ins.sources[c] for c in lagrange.coefficients()]
    wrapper = Wrapper(coefficients, spaces, mesh.patch.dim, stand_ins.rational)
    if pointwise:
        rules = [key[:2] for key in regions]
        source, stride = pointwise.source(wrapper, rules), pointwise.point_size
    else:
        source, stride = wrapper.form_source(len(regions)), 0
    with shared_errors(mesh.comm):
        library = backend.compile_with_ffcx(lagrange, source, options, stride)
    kernels = [
        (key[0], address(library[f"kernel_{number}"]), entities)
        for key, (number, entities) in regions.items()
    ]
    constants = [stand_ins.sources[c] for c in lagrange.constants()]
    return backend.create_form(mesh, spaces, kernels, wrapper.packed, constants)


def _default_degree(form: ufl.Form, mesh: SplineMesh) -> int:
    elements = extract_elements(form)
    degrees = [e.embedded_superdegree for e in elements if not is_quadrature(e)]
    return 2 * max([*mesh.patch.degrees, *degrees]) + 1


def forms_with_one_rule(forms: list[ufl.Form]) -> list[fem.Form]:
    """Compile with a common quadrature, so that a fit reproduces what lies in the space."""
    degree = max(_default_degree(each, mesh_of(each)) for each in forms)
    return form(forms, {"quadrature_degree": degree})


def _require_supported(kind: str) -> None:
    if kind not in ("cell", "exterior_facet"):
        refuse(
            f"an integral over {kind.replace('_', ' ')}s (dS, dP, dr)",
            "use ufl.dx and iga.ds. A smooth basis needs no interior penalty",
        )


def _require_smooth(integrand: Expr) -> None:
    for _, function, order in argument_derivatives(integrand):
        space = function.ufl_function_space()
        if isinstance(space, SplineSpace) and order > space.control.basis.continuity + 1:
            raise ValueError(
                f"derivatives of order {order} of a trial or test function need a C{order - 1} "
                f"space, but this one is C{space.control.basis.continuity}: build the patch with "
                f"degree={order} or more, and without repeated knots (elevate before refine)"
            )


def _entities(mesh: SplineMesh, kind: str, tags: Any, value: Any) -> Ints:
    if value == "everywhere":
        return np.arange(len(mesh.cell_indices)) if kind == "cell" else exterior_facets(mesh)
    if tags is None:
        raise ValueError(
            f"the measure asks for subdomain {value} but has no subdomain_data: "
            "pass it tags, or use iga.ds(mesh, side)"
        )
    dim, topology = mesh.patch.dim - (kind != "cell"), backend.handle(mesh.topology)
    if not isinstance(tags, list) and (tags.dim != dim or tags.topology is not topology):
        raise ValueError(f"the measure's tags must mark entities of dimension {dim} of its mesh")
    return backend.tagged_entities(kind, tags, value)


def tabulate(expression: Expr, mesh: SplineMesh, points: Floats) -> Floats:
    """An expression at the same reference points in each local cell: [cell, point, *shape]."""
    if ufl.algorithms.extract_arguments(expression):
        raise ValueError("an expression to evaluate cannot hold trial or test functions")
    for source in sources_of(extract_coefficients(expression)):
        source.refresh()
    stand_ins = StandIns(mesh)
    lagrange = stand_ins.rewrite(expand_derivatives(expression))
    values = np.zeros((len(mesh.cell_indices), len(points), *expression.ufl_shape))
    if isinstance(lagrange, ufl.classes.Zero):
        return values
    coefficients = [stand_ins.sources[c] for c in extract_coefficients(lagrange)]
    constants = [stand_ins.sources[c] for c in extract_constants(lagrange)]
    wrapper = Wrapper(coefficients, [], mesh.patch.dim, stand_ins.rational)
    points = np.ascontiguousarray(points)
    with shared_errors(mesh.comm):
        library = backend.compile_with_ffcx((lagrange, points), wrapper.expression_source(), None)
    # The kernel runs as that of a linear form, whose test space has a dof for each value.
    result = mesh.cell_data(values)
    space, kernel = result.function_space, address(library.kernel_0)
    integral = ("cell", kernel, np.arange(len(values)))
    fem.assemble_vector(
        result.x.array, backend.create_form(mesh, [space], [integral], wrapper.packed, constants)
    )
    return result.x.array.reshape(values.shape)[space.dofmap.list[:, 0]]
