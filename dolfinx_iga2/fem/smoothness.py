"""Refuse derivatives of trial and test functions that their space is too rough for."""

import numpy as np
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.analysis import extract_type
from ufl.core.expr import Expr

from dolfinx_iga2.fem.space import SplineSpace
from dolfinx_iga2.fem.standins import argument_derivatives
from dolfinx_iga2.splines.patch import Patch
from dolfinx_iga2.support.arrays import Bools


def require_smooth(integrand: Expr) -> None:
    rough = {
        node: (space, order)
        for node, function, order in argument_derivatives(integrand)
        if isinstance(space := function.ufl_function_space(), SplineSpace)
        and order > space.control.basis.continuity + 1
    }
    if not rough:
        return
    # A space may be smooth enough in the directions that are really differentiated.
    for entry in extract_type(expand_indices(integrand), classes.Indexed):
        tensor, indices = entry.ufl_operands
        if tensor in rough:
            space, order = rough[tensor]
            involved = _dependence(space.mesh.patch)[[int(i) for i in indices[-order:]]]
            for direction, count in enumerate(involved.sum(axis=0)):
                if count > space.control.basis.factors[direction].continuity + 1:
                    raise ValueError(_message(space, direction, int(count)))


def _dependence(patch: Patch) -> Bools:
    """[x, parameter]: which parameters a derivative by x involves. All, unless it is a box."""
    net, axes = patch.control_points, tuple(range(patch.dim))
    extent = np.ptp(net, axis=axes).max()
    varies = np.array([np.ptp(net, axis=k).reshape(-1, patch.dim).max(axis=0) for k in axes]).T
    varies = varies > 1e-13 * extent
    aligned = patch.weights is None and varies.sum() == patch.dim
    return varies if aligned else np.ones_like(varies)


def _message(space: SplineSpace, direction: int, order: int) -> str:
    factor, patch = space.control.basis.factors[direction], space.mesh.patch
    own = patch.basis.factors[direction]
    joints = slice(None) if factor.periodic else slice(1, -1)
    knot = factor.breaks[joints][factor.multiplicities[joints].argmax()]
    place = "its seam" if knot == factor.breaks[0] else f"the knot {knot:g}"
    if factor.degree < order:
        remedy = f"build the patch with degree={order} or more, and elevate before you refine"
    elif own.continuity >= order - 1:
        remedy = "leave out the space's continuity="
    elif patch.weights is not None or factor.periodic:
        remedy = (
            "the geometry's own knots are that rough, as where the arcs of a NURBS circle meet, "
            "and no elevation or refinement smooths them. Use one arc, or a periodic B-spline"
        )
    else:
        remedy = "build the patch without repeated knots, and elevate before you refine"
    return (
        f"derivatives of order {order} of a trial or test function need a C{order - 1} space, but "
        f"in direction {direction} this one is C{factor.continuity} at {place}: {remedy}"
    )
