"""Matrices of 3D forms with higher derivatives, as Σ Bᵀ D B over the Gauss points.

FFCx loops over all pairs of basis functions once for each pair of derivatives, of which a
second-gradient form has hundreds. Here it computes only their factors D at each point, as the
matrix of a form whose arguments are constant vectors that stand for the derivatives. Two dense
products with the spline basis do the rest.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_elements
from ufl.core.expr import Expr

from dolfinx_iga2.fem.element import is_quadrature
from dolfinx_iga2.fem.extraction import FORM_CALL, Wrapper
from dolfinx_iga2.fem.space import SplineSpace
from dolfinx_iga2.fem.standins import StandIns, argument_derivatives
from dolfinx_iga2.splines.basis import legendre
from dolfinx_iga2.splines.jets import multi_indices, tensor_slots
from dolfinx_iga2.support.arrays import Floats

_CELL = basix.CellType.hexahedron
_PRELUDE = Path(__file__).with_suffix(".h").read_text()


def _points(kind: str, degree: int) -> Floats:
    """FFCx's default points in the cell's coordinates, as [cell or facet, point, direction]."""
    if kind == "cell":
        return basix.make_quadrature(_CELL, degree)[0][None]
    local = basix.make_quadrature(basix.CellType.quadrilateral, degree)[0]
    corners = basix.geometry(_CELL)[basix.topology(_CELL)[2]]
    return corners[:, :1] + local @ (corners[:, 1:3] - corners[:, :1])


def _has_default_points(integral: ufl.Integral, default_degree: int) -> bool:
    points = _points(
        integral.integral_type(), integral.metadata().get("quadrature_degree", default_degree)
    )[0]
    rules = [e.custom_quadrature()[0] for e in extract_elements(integral) if is_quadrature(e)]
    same = all(rule.shape == points.shape and np.allclose(rule, points) for rule in rules)
    return same and set(integral.metadata()) <= {"quadrature_degree"}


class Pointwise:
    """The rewriting and the wrapper for one bilinear form."""

    def __init__(self, stand_ins: StandIns, spaces: Sequence[SplineSpace], order: int) -> None:
        self._domain, self._spaces, self._order = stand_ins.domain, spaces, order
        self._indices = indices = multi_indices(3, order)
        # The chain rule: for each derivative by x, the factor of each derivative by ξ.
        inverse = ufl.Identity(3) if stand_ins.on_reference else ufl.inv(ufl.Jacobian(self._domain))
        self._chain: list[dict[int, Any]] = [{0: ufl.as_ufl(1)}]
        for index in indices[1:]:
            j = int(np.flatnonzero(index)[0])
            factors: dict[int, Any] = {}
            for place, factor in self._chain[indices.index(_moved(index, j, -1))].items():
                if ufl.domain.extract_domains(factor):
                    factors[place] = factors.get(place, 0) + factor.dx(j)
                for k in range(3):
                    higher = indices.index(_moved(indices[place], k, 1))
                    factors[higher] = factors.get(higher, 0) + factor * inverse[k, j]
            self._chain.append(factors)

    @classmethod
    def if_faster(
        cls, form: ufl.Form, stand_ins: StandIns, default_degree: int
    ) -> "Pointwise | None":
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        splines = len(spaces) == 2 and all(isinstance(space, SplineSpace) for space in spaces)
        if not splines or stand_ins.mesh.atlas.dim != 3:
            return None
        order = max((order for _, _, order in argument_derivatives(form)), default=0)
        if any(
            integral.integral_type() not in ("cell", "exterior_facet")
            for integral in form.integrals()
        ):
            return None
        usual = all(_has_default_points(integral, default_degree) for integral in form.integrals())
        return cls(stand_ins, spaces, order) if order >= 2 and usual else None

    def rewrite(self, integrand: Expr) -> Expr:
        """With each stand-in argument's derivatives by ξ as the entries of a constant one."""
        integrand, replacements = expand_derivatives(integrand), {}
        for node, argument, order in argument_derivatives(integrand):
            size = self._spaces[argument.number()].value_size
            element = basix.ufl.element("DG", _CELL, 0, shape=(len(self._indices) * size,))
            jets = ufl.Argument(
                ufl.FunctionSpace(self._domain, element), argument.number(), argument.part()
            )
            slots = tensor_slots(3, order)
            entries = np.empty((size, slots.size), dtype=object)
            for i, k in np.ndindex(entries.shape):
                terms = self._chain[slots.ravel()[k]].items()
                entries[i, k] = sum(factor * jets[place * size + i] for place, factor in terms)
            nested = entries.reshape(node.ufl_shape).tolist()
            replacements[node] = ufl.as_tensor(nested) if node.ufl_shape else nested
        return ufl.replace(integrand, replacements)

    @property
    def point_size(self) -> int:
        """The number of entries of D."""
        return len(self._indices) ** 2 * self._spaces[0].value_size * self._spaces[1].value_size

    def source(self, wrapper: Wrapper, rules: Sequence[tuple[str, int]]) -> str:
        """C with one kernel for each (integral type, quadrature degree)."""
        points = [_points(*rule) for rule in rules]
        jets, most = len(self._indices), max(p.shape[1] for p in points)
        rows, columns = (space.control.basis.local_size for space in self._spaces)
        tests, trials = (space.value_size for space in self._spaces)
        length = -(-columns // 4)
        declarations, calls = [f"static const int jets[][3] = {_braces(self._indices)};"], []
        for name, space, stride in zip(("test", "trial"), self._spaces, (rows, 4 * length)):
            basis = space.control.basis
            degree = max(basis.degrees)
            for k, where in enumerate(points):
                table = np.stack(
                    [legendre(degree, where, d) for d in range(self._order + 1)], axis=-2
                )
                declarations.append(
                    f"static const double {name}_{k}[] = {_braces(table.ravel().tolist())};"
                )
            names = ", ".join(f"{name}_{k}" for k in range(len(points)))
            declarations.append(f"static const double *const {name}_tables[] = {{{names}}};")
            calls.append(
                f"tabulate(basis.{name} + q * {jets * stride}, {stride}, "
                f"{name}_tables[id] + (first + q) * {3 * (self._order + 1) * (degree + 1)}, "
                f"w + {wrapper.operators[space.control]}, jets, {jets}, {self._order + 1}, "
                f"{degree + 1}, {', '.join(str(p + 1) for p in basis.degrees)}, "
                f"{int(basis.is_rational)});"
            )
        body = f"""
  static const int counts[] = {_braces([p.shape[1] for p in points])};
  static const int on_facets[] = {_braces([int(len(p) > 1) for p in points])};
  static _Thread_local struct {{
    double test[{most * jets * rows}], trial[{most * jets * 4 * length}];
    row half[{most * jets * length}];
  }} basis;
  const int count = counts[id], first = on_facets[id] ? facet[0] * count : 0;
  memset(t0, 0, count * {self.point_size} * sizeof(double));
  {FORM_CALL}
  for (int q = 0; q < count; q++) {{ {" ".join(calls)} }}
  for (int i = 0; i < {tests}; i++)
    for (int k = 0; k < {trials}; k++) {{
      for (int s = 0; s < count * {jets}; s++)
        combine(basis.half + s * {length}, t0 + (s * {tests} + i) * {jets * trials} + k, {trials},
                (const row *)basis.trial + s / {jets} * {jets * length}, {jets}, {length});
      for (int a = 0; a < {rows}; a++) {{
        row line[{length}];
        combine(line, basis.test + a, {rows}, basis.half, count * {jets}, {length});
        for (int b = 0; b < {columns}; b++)
          A[((a * {tests} + i) * {columns} + b) * {trials} + k] += line[b / 4][b % 4];
      }}
    }}"""
        return wrapper.source(
            body, most * self.point_size, len(rules), _PRELUDE + "\n".join(declarations)
        )


def _moved(index: tuple[int, ...], direction: int, by: int) -> tuple[int, ...]:
    return tuple(count + by * (k == direction) for k, count in enumerate(index))


def _braces(values: Sequence[Any]) -> str:
    entries = (_braces(value) if isinstance(value, tuple) else repr(value) for value in values)
    return f"{{{', '.join(entries)}}}"
