"""The macro stress: UFL coefficients at the Gauss points, and the material behind them."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import ufl
from numpy.typing import ArrayLike

from dolfinx_iga2.fem.function import Function
from dolfinx_iga2.fem.quadrature import GaussPoints
from dolfinx_iga2.kernels import strain
from dolfinx_iga2.kernels.strain import Packed
from dolfinx_iga2.macro.kinematics import Kinematics
from dolfinx_iga2.macro.materials import CallbackPoints, at_points, is_costly
from dolfinx_iga2.macro.neighbours import inherit_states
from dolfinx_iga2.macro.sharing import Sharing
from dolfinx_iga2.response import unpack_stress
from dolfinx_iga2.splines.patch import as_points
from dolfinx_iga2.support.arrays import Floats, positive_array
from dolfinx_iga2.support.errors import ConvergenceError
from dolfinx_iga2.support.memory import require_memory
from dolfinx_iga2.support.parallel import on_all_ranks, one_blas_thread, shared_errors

# An older tangent serves while the strain has moved less than this: Newton does not notice.
_TANGENT_REACH = 1e-5


class _Evaluation(NamedTuple):
    strains: Floats
    response: Packed
    version: bytes | None
    tangent_strains: Floats | None


class HomogenizedStress:
    """The stresses that a material gives for a displacement `u`, for use in a UFL residual.

    The residual sets the order of the macro continuum: with `P` alone it is classical, and an RVE
    sees no G; with `Q` it is second-gradient, and with `R` third-gradient.

    Args:
        u: The macro displacement.
        material: An `RVE`, a reduced one, a `Hyperelastic`, or `callback(F, G) -> Response` on
            arrays over this rank's Gauss points.
        memory: The most bytes that a rank spends on the points' warm starts.

    Attributes:
        P, Q, R, energy: Coefficients at the Gauss points.
        dx: The measure of these points.
        von_mises, hyperstress_norm: Expressions of the coefficients, for output.
        points: The coordinates of this rank's Gauss points, in the order that a callback sees.
    """

    def __init__(self, u: Function, material: Any, memory: float = 1e9) -> None:
        if not isinstance(u, Function):
            raise TypeError(f"u must be an iga.Function, not {type(u).__name__}")
        V = u.function_space
        self._dim = dim = V.mesh.patch.dim
        if dim == 1 or u.ufl_shape != (dim,):
            raise ValueError(
                f"u must be a displacement in 2D or 3D, but has shape {u.ufl_shape} on a {dim}D "
                "mesh: use iga.functionspace(mesh, shape=(dim,))"
            )
        self.u, self._comm, self._level = u, V.mesh.comm, 0
        self._gauss = gauss = GaussPoints(V.mesh, V._dofs.degree + 1)
        self._require_room(order=1)
        self.dx, self.points = gauss.dx, gauss.coordinates()
        self._sharing = Sharing(gauss, is_costly(material))
        memory, count = float(positive_array(memory, "memory")), len(self._sharing.working)
        with shared_errors(self._comm):
            self._material = at_points(material, dim, self._comm, count, memory)
        self._where = self._sharing.to_workers(self.points)
        self.energy = gauss.function((), "energy")
        self._tensors = [gauss.function((dim,) * (k + 2), name) for k, name in enumerate("PQR")]
        self.P, self.Q, self.R = self._tensors
        F = ufl.Identity(dim) + ufl.grad(u)
        cauchy = self.P * F.T / ufl.det(F)
        squared = 1.5 * ufl.inner(cauchy, cauchy) - 0.5 * ufl.tr(cauchy) ** 2
        self.von_mises = ufl.sqrt(ufl.max_value(squared, 0.0))
        self.hyperstress_norm = ufl.sqrt(ufl.inner(self.Q, self.Q))
        self._operator: Kinematics | None = None
        self._latest: _Evaluation | None = None
        self._committed: _Evaluation | None = None
        self._report: Callable[[float], None] = lambda done: None

    def _require_room(self, order: int) -> None:
        V, size = self.u.function_space, strain.size(self._dim, order)
        total = V.mesh._cell_owners.size * len(self._gauss.weights)
        # The tangent in a few copies, the operator B, and the coefficients with their dof maps.
        each = 8 * (size * (5 * size + V._dofs.basis.local_size) + 2 * self._dim**4)
        task = f"a macro problem of {total:,} Gauss points"
        require_memory(each * total / self._comm.size, task, "use fewer cells or more machines")

    def _set_order(self, order: int) -> None:
        order = max(order, self._material.least_order)
        if self._operator is None or self._operator.order != order:
            self._require_room(order)
            self._operator = Kinematics(self.u.function_space, self._gauss, order)
            self._latest = self._committed = None

    @property
    def _kinematics(self) -> Kinematics:
        if self._operator is None:
            self._set_order(2 if self.u.function_space._dofs.basis.continuity >= 1 else 1)
        assert self._operator is not None
        return self._operator

    @property
    def _response(self) -> Packed:
        assert self._latest is not None
        return self._latest.response

    def update(self) -> None:
        """Evaluate the material at the current `u`. Collective; `MacroProblem` does it itself."""
        self._update(tangent=False)

    def _update(self, tangent: bool) -> None:
        self.u.x.scatter_forward()
        strains, last = self._kinematics.strains(self.u.x.array), self._latest
        version = self._material.version()
        valid = last is not None and version is not None and last.version == version
        known = last is not None and valid and np.array_equal(last.strains, strains)
        if on_all_ranks(self._comm, known) and (not tangent or self._has_tangent()):
            return
        response = self._evaluate(strains, tangent)
        anchor: Floats | None = strains
        if response.tangent is None:
            anchor = last.tangent_strains if last and valid else None
            response = response._replace(tangent=last and last.response.tangent)
        self._show(_Evaluation(strains, response, version, anchor))

    def _has_tangent(self) -> bool:
        last, F = self._latest, slice(self._dim**2)
        if last is None or last.tangent_strains is None:
            return on_all_ranks(self._comm, False)
        moved = np.abs(last.strains[:, F] - last.tangent_strains[:, F]).max(initial=0.0)
        return on_all_ranks(self._comm, moved <= _TANGENT_REACH)

    def _evaluate(self, strains: Floats, tangent: bool) -> Packed:
        material, strains = self._material, self._sharing.to_workers(strains)
        with shared_errors(self._comm), self._naming_the_point(strains):
            self._report(0.0)
            volumes = np.linalg.det(strain.deformation_gradient(strains, self._dim))
            if material.needs_positive_volume and not (volumes > 0).all():
                raise ConvergenceError(f"det F is {volumes.min():.3g}", int(volumes.argmin()))
        sharing = shared_errors(self._comm, may_block=isinstance(material, CallbackPoints))
        with one_blas_thread(), sharing, self._naming_the_point(strains):
            response = material.evaluate(strains, tangent, self._report)
        return response.map(self._sharing.to_owners)

    @contextlib.contextmanager
    def _naming_the_point(self, strains: Floats) -> Iterator[None]:
        try:
            yield
        except ConvergenceError as error:
            if error.point is None:
                raise
            place = self._describe(self._where[error.point], strains[error.point])
            raise ConvergenceError(f"{error}\n{place}") from None

    def _describe(self, point: Floats, e: Floats) -> str:
        lines = [f"at the macro point {point.tolist()}, where"]
        for rank in range(strain.order_of(self._dim, len(e))):
            lines.append(f"  {'FGH'[rank]} = {e[strain.places(self._dim, rank + 1)].tolist()}")
        return "\n".join(lines)

    def _most_strained(self) -> str:
        """Where to look, when no single point is to blame."""
        strains = self._kinematics.strains(self.u.x.array)
        F = strain.deformation_gradient(strains, self._dim)
        sizes = np.nan_to_num(np.linalg.norm(F.mT @ F - np.eye(self._dim), axis=(1, 2)))
        mine = (-1.0, "")
        if len(sizes):
            mine = (
                sizes.max(),
                self._describe(self.points[sizes.argmax()], strains[sizes.argmax()]),
            )
        return f"The strain is largest {max(self._comm.allgather(mine))[1]}"

    def _show(self, evaluation: _Evaluation | None) -> None:
        self._latest = evaluation
        self._write(evaluation.response.stress if evaluation else np.zeros((self._gauss.count, 0)))
        self._gauss.assign(
            self.energy, evaluation.response.energy if evaluation else 0 * self.points[:, 0]
        )

    def _write(self, stress: Floats) -> None:
        """Put a packed stress in the coefficients; those beyond its order become zero."""
        for rank, function in enumerate(self._tensors, start=1):
            if strain.size(self._dim, rank) <= stress.shape[1]:
                self._gauss.assign(function, unpack_stress(stress, self._dim, rank))
            else:
                function.x.array[:] = 0.0

    def _assume(self, energy: Floats, stress: Floats) -> None:
        """Take these as the converged response to the current `u`."""
        strains = self._kinematics.strains(self.u.x.array)
        self._show(_Evaluation(strains, Packed(energy, stress, None), None, None))
        self._committed = self._latest

    def _commit(self) -> None:
        with shared_errors(self._comm):
            self._material.commit()
        self._committed = self._latest

    def _rollback(self) -> None:
        with shared_errors(self._comm):
            self._material.rollback()
        self._show(self._committed)

    def start_from(self, coarse: "HomogenizedStress") -> None:
        """Go on from a solution on a coarser macro mesh, with a coarser RVE, or both. Collective.

        The displacement is prolongated exactly. Each Gauss point starts from the micro state, or
        a callback's history, of the nearest coarse one.
        """
        if not isinstance(coarse, HomogenizedStress):
            raise TypeError(f"coarse must be a HomogenizedStress, not {type(coarse).__name__}")
        self.u.interpolate(coarse.u)
        inherit_states(self, coarse)
        self._level = coarse._level + 1

    def micro(self, point: ArrayLike) -> Any:
        """The `MicroFields` of the RVE nearest a macro point, on every rank. Collective.

        Its attribute `point` is the Gauss point that it belongs to.
        """
        target = as_points(point, self._dim, "point")[0]
        self.u.x.scatter_forward()
        strains = self._sharing.to_workers(self._kinematics.strains(self.u.x.array))
        # Rounded, so that a tie goes to the same point on any number of ranks.
        distances = np.linalg.norm(self._where - target, axis=1).astype(np.float32)
        mine: tuple[float, int, int] = (np.inf, 0, 0)
        if len(distances):
            mine = (distances.min(), self._comm.rank, int(distances.argmin()))
        _, root, index = min(self._comm.allgather(mine))
        found = None
        with shared_errors(self._comm):
            if self._comm.rank == root:
                found = (self._where[index], strains[index], self._material.export([index])[0])
        where, e, state = self._comm.bcast(found, root)
        fields = self._material.inspect(e, state)
        fields.point = where
        return fields
