"""Functions in a spline space, and their values at points."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from dolfinx import fem, la
from numpy.typing import ArrayLike

from dolfinx_iga2.fem.guards import GuardedHandle, refuse
from dolfinx_iga2.fem.mesh import spline_mesh
from dolfinx_iga2.fem.space import SplineSpace, spline_space
from dolfinx_iga2.splines import jets
from dolfinx_iga2.splines.patch import Patch, as_points
from dolfinx_iga2.splines.physical import find_parameters, tabulate_physical
from dolfinx_iga2.splines.singular import LIMIT_WEIGHTS, approach, singular_points
from dolfinx_iga2.splines.tensor import TensorBasis
from dolfinx_iga2.support.arrays import Floats, Ints, chunks, finite_array, integer
from dolfinx_iga2.support.limits import MOST_DERIVATIVE, require_at_most, require_memory
from dolfinx_iga2.support.parallel import shared_errors


class Function(fem.Function):
    """A function in a spline space. `x.array` holds its control values."""

    _cpp_object = GuardedHandle()
    is_spline = True

    def __init__(self, V: SplineSpace, x: la.Vector | None = None, name: str | None = None) -> None:
        super().__init__(spline_space(V), x, name)

    @property
    def rows(self) -> Floats:
        """The local control values as [control point, component]: a view."""
        V = self.function_space
        return self.x.array.reshape(-1, V.block_size)[:, V.columns]

    def gather(self) -> Floats:
        """All control values, on every rank."""
        return self.function_space.control.gather(self.rows)

    def assign(self, values: Floats) -> None:
        """Set the local part from all control values."""
        dofs = self.function_space.control
        self.rows[:] = values.reshape(dofs.basis.size, -1)[dofs.points]

    def interpolate(
        self, u0: "Callable[[Floats], ArrayLike] | Function", cells0: Any = None, cells1: Any = None
    ) -> None:
        """Interpolate a callable of x, shape (dim, n), at the Greville points.

        A spline function on the same patch or on a coarser one is carried over exactly.
        """
        basis, patch = self.function_space.control.basis, self.function_space.mesh.patch
        if cells0 is not None or cells1 is not None:
            refuse("interpolating on some cells", "use iga.project with a ufl.conditional")
        if isinstance(u0, Function):
            self._prolong(u0)
            return
        if not callable(u0) or hasattr(u0, "ufl_shape"):
            refuse(f"interpolating a {type(u0).__name__}", "use iga.project(expression, V)")
        axes = [factor.greville for factor in basis.factors]
        points = patch.geometry.on_grid(patch.control_points, axes)[0].reshape(-1, patch.dim)
        with shared_errors(self.function_space.mesh.comm):
            values = sample(u0, points, self.ufl_shape)
        self.assign(basis.interpolate(values.reshape(*basis.shape, -1)))

    def _prolong(self, coarse: "Function") -> None:
        if coarse.ufl_shape != self.ufl_shape:
            raise ValueError(f"cannot interpolate shape {coarse.ufl_shape} into {self.ufl_shape}")
        source, target = coarse.function_space, self.function_space
        if not source.mesh.patch.is_same_map(target.mesh.patch):
            raise ValueError(
                "the functions live on different patches: use "
                "iga.project(lambda x: iga.evaluate(u, x.T).T, V)"
            )
        self.assign(source.control.basis.prolong(coarse.gather(), target.control.basis))

    def interpolate_nonmatching(self, *_: Any, **__: Any) -> NoReturn:
        refuse("interpolate_nonmatching", "use iga.project(lambda x: iga.evaluate(u, x.T).T, V)")

    def eval(self, *_: Any, **__: Any) -> NoReturn:
        refuse("eval", "use iga.evaluate(u, points), which needs no cells")

    def evaluate(self, *_: Any, **__: Any) -> NoReturn:
        """UFL's own version, behind `u(x)`, would recurse without end."""
        refuse("calling a function at a point, u(x),", "use iga.evaluate(u, points)")

    def copy(self) -> "Function":
        """A function with the same values, in a vector of its own."""
        V = self.function_space
        duplicate = Function(V.clone() if V.parent else V, name=self.name)
        duplicate.rows[:] = self.rows
        return duplicate

    def sub(self, i: int) -> "Function":
        """Component `i`, as a view into this function."""
        return Function(self.function_space.sub(i), self.x, name=f"{self.name}_{i}")

    def collapse(self) -> "Function":
        """A component as a function of its own."""
        return self.copy()


def sample(
    function: Callable[[Floats], ArrayLike], points: Floats, shape: tuple[int, ...]
) -> Floats:
    """A user's callable of x (dim, n) at the points (n, dim), as (n, components)."""
    values = np.asarray(function(points.T.copy()))
    values = finite_array(values + 0 if values.dtype == bool else values, "the callable's result")
    count, size = len(points), int(np.prod(shape))
    if values.shape in ((*shape, count), (size, count)):
        return values.reshape(size, count).T
    if values.shape == shape:
        return np.tile(values.ravel(), (count, 1))
    raise ValueError(
        f"the callable must return shape {(*shape, count)} for x of shape {points.T.shape}, "
        f"not {values.shape}"
    )


def _tabulate_with_limits(
    patch: Patch, basis: TensorBasis, cells: Ints, local: Floats, order: int
) -> Floats:
    """[point, jet, function]. Where the map is singular, derivatives are limits from inside."""
    singular = singular_points(patch, cells, local[:, None])[:, 0] & (order > 0)
    table = tabulate_physical(
        patch, basis, cells, np.where(singular[:, None], 0.5, local)[:, None], order
    )[:, 0]
    if singular.any():
        near = tabulate_physical(patch, basis, cells[singular], approach(local[singular]), order)
        table[singular] = np.tensordot(LIMIT_WEIGHTS, near, (0, 1))
    return table


def evaluate(u: Function, points: ArrayLike, derivative: int = 0) -> Floats:
    """Values at physical points (n, dim), as (n, *u.ufl_shape). Collective.

    Each rank gets the values at all the points that it passes. With `derivative=k` the result is
    the k-th gradient, with k more axes; where that jumps, it is the value on one side,
    and where the patch is singular, the limit from inside.
    """
    if not isinstance(u, Function):
        raise TypeError(
            f"u must be an iga.Function, not {type(u).__name__}; project an expression first"
        )
    mesh, basis = spline_mesh(u.function_space.mesh), u.function_space.control.basis
    order, coefficients = integer(derivative, "derivative", 0), u.gather()
    require_at_most(order, MOST_DERIVATIVE, "derivative")
    slots = jets.tensor_slots(basis.dim, order)
    with shared_errors(mesh.comm):
        where = as_points(points, basis.dim)
        task = f"the result at {len(where):,} points"
        require_memory(8.0 * len(where) * coefficients.shape[1] * slots.size, task, "pass fewer")
        values = np.empty((len(where), coefficients.shape[1], *slots.shape))
        for part in chunks(len(where), basis.local_size * (slots.max() + 1)):
            cells, local = basis.locate(find_parameters(mesh.patch, where[part]))
            table = _tabulate_with_limits(mesh.patch, basis, cells, local, order)
            values[part] = (table @ coefficients[basis.cell_dofs(cells)]).mT[..., slots]
    return values.reshape(len(where), *u.ufl_shape, *slots.shape)
