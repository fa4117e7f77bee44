"""What answers for the stress at the Gauss points: an RVE, an energy, or a user's callback."""

import inspect
import traceback
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_iga2.kernels import strain
from dolfinx_iga2.kernels.energy import Energy
from dolfinx_iga2.kernels.strain import Packed
from dolfinx_iga2.kernels.translate import count_strains
from dolfinx_iga2.points import PointMaterial
from dolfinx_iga2.response import Response, pack, pack_strain, unpack
from dolfinx_iga2.support.arrays import Floats, finite_array
from dolfinx_iga2.support.errors import ConvergenceError


class Hyperelastic:
    """A UFL energy, used at the macro scale as it is. It can be called like `RVE.homogenize`."""

    def __init__(self, energy: Callable[..., Any]) -> None:
        count_strains(energy, "energy")
        self._function = energy
        self._compiled: dict[int, Energy] = {}

    def _energy(self, dim: int) -> Energy:
        if dim not in (2, 3):
            raise ValueError(f"F must be 2 × 2 or 3 × 3, not of dimension {dim}")
        if dim not in self._compiled:
            self._compiled[dim] = Energy(self._function, dim)
        self._compiled[dim].refresh()
        return self._compiled[dim]

    def __call__(
        self, F: ArrayLike, G: ArrayLike | None = None, H: ArrayLike | None = None
    ) -> Response:
        """The response at one strain, or at an array of them."""
        energy = self._energy(np.atleast_1d(finite_array(F, "F")).shape[-1])
        strains = pack_strain(energy.dim, 3 if energy.order == 3 else None, F, G, H)
        packed = EnergyPoints(energy).evaluate(np.atleast_2d(strains), True, lambda _: None)
        return unpack(packed.rows(0) if strains.ndim == 1 else packed, energy.dim)


class EnergyPoints(PointMaterial):
    def __init__(self, energy: Energy) -> None:
        self._energy, self.least_order = energy, energy.order

    def version(self) -> bytes:
        self._energy.refresh()
        return self._energy.parameters.tobytes()

    def signature(self) -> dict[str, Floats]:
        return {"material": self._energy.signature()}

    def evaluate(self, strains: Floats, tangent: bool, report: Callable[[float], None]) -> Packed:
        self._energy.refresh()
        energy, stress, moduli = self._energy(strains)
        broken = ~np.isfinite(energy + stress.sum(axis=1) + moduli.sum(axis=(1, 2)))
        if broken.any():
            raise ConvergenceError("the energy or a derivative is not finite", int(broken.argmax()))
        extra = strains.shape[1] - stress.shape[1]
        moduli = np.pad(moduli, ((0, 0), (0, extra), (0, extra))) if extra else moduli
        return Packed(energy, strain.resized(stress, strains.shape[1]), moduli)


class CallbackPoints(PointMaterial):
    """A user's callback, with its optional hooks commit, rollback, get_state and set_state."""

    needs_positive_volume = False

    def __init__(self, callback: Any, dim: int, count: int) -> None:
        self._callback, self._dim, self._count = callback, dim, count
        self.least_order = count_strains(callback, "the material callback")
        parameters = inspect.signature(callback).parameters
        # An optional parameter is a strain only if it is named like one.
        self._most = max([self.least_order, *(k + 1 for k in (1, 2) if "FGH"[k] in parameters)])
        self.has_history = hasattr(callback, "commit")

    def evaluate(self, strains: Floats, tangent: bool, report: Callable[[float], None]) -> Packed:
        dim, order = self._dim, strain.order_of(self._dim, strains.shape[1])
        if self._count == 0:
            return strain.stacked([], strains, True)
        given = min(order, self._most)
        tensors = [strains[:, strain.places(dim, rank + 1)] for rank in range(given)]
        try:
            response = self._callback(*tensors)
        except Exception as error:
            frames = traceback.walk_tb(error.__traceback__)
            if any(frame.f_globals.get("__name__", "").startswith("ufl.") for frame, _ in frames):
                error.add_note(
                    "A callback gets NumPy arrays. Wrap a UFL energy in iga.Hyperelastic."
                )
            raise
        try:
            packed = pack(response, self._count, dim, order)
        except ValueError:
            determinants = np.linalg.det(strain.deformation_gradient(strains, dim))
            if determinants.min() <= 0:
                raise ConvergenceError(
                    "det F is not positive", int(determinants.argmin())
                ) from None
            raise
        assert packed.tangent is not None
        packed.tangent[:, :, strain.size(dim, given) :] = 0.0
        return packed

    def commit(self) -> None:
        getattr(self._callback, "commit", lambda: None)()

    def rollback(self) -> None:
        getattr(self._callback, "rollback", lambda: None)()

    def signature(self) -> None:
        self._require_state_hooks()

    def _require_state_hooks(self) -> None:
        hooks = hasattr(self._callback, "get_state") and hasattr(self._callback, "set_state")
        if self.has_history and not hooks:
            raise TypeError(
                "the callback has a commit hook, so its history must be saved or carried over: "
                "give it get_state() and set_state(array), with one row for each Gauss point"
            )

    def history(self) -> Floats:
        self._require_state_hooks()
        if not self.has_history or self._count == 0:
            return np.zeros((self._count, 0))
        rows = finite_array(self._callback.get_state(), "the callback's state")
        if rows.ndim != 2 or len(rows) != self._count:
            raise ValueError(f"get_state must return shape ({self._count}, k), not {rows.shape}")
        return rows

    def set_history(self, rows: Floats) -> None:
        self._require_state_hooks()
        if self.has_history and self._count:
            self._callback.set_state(rows)

    def export(self, points: Sequence[int]) -> list[Any]:
        return list(self.history()[list(points)])

    def wanted_points(self) -> Sequence[int]:
        return range(self._count if self.has_history else 0)

    def adopt(self, exported: list[Any], which: Sequence[int], source: PointMaterial) -> None:
        if self.has_history and self._count:
            if not source.has_history:
                raise ValueError("the callback has a history, but the coarse one has none to give")
            self.set_history(np.array(exported)[list(which)])


def is_costly(material: Any) -> bool:
    """Whether its points are worth sharing out evenly, whoever owns their cells."""
    return hasattr(material, "_at_points")


def at_points(material: Any, dim: int, comm: MPI.Comm, count: int, memory: float) -> PointMaterial:
    if isinstance(material, Hyperelastic):
        return EnergyPoints(material._energy(dim))
    if not is_costly(material):
        if not callable(material):
            raise TypeError(
                "material must be an RVE, a reduced RVE, iga.Hyperelastic(energy) or a callback, "
                f"not {type(material).__name__}"
            )
        return CallbackPoints(material, dim, count)
    if material.dim != dim:
        raise ValueError(f"the RVE is {material.dim}D, but the macro mesh is {dim}D")
    return material._at_points(comm, count, memory)
