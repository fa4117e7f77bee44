"""The reduced cell, as users and macro problems see it."""

import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_iga2.kernels import strain
from dolfinx_iga2.kernels.strain import Packed
from dolfinx_iga2.points import PointMaterial
from dolfinx_iga2.response import Response, pack_strain, unpack
from dolfinx_iga2.rve.fields import MicroFields
from dolfinx_iga2.rve.points import distinct_strains
from dolfinx_iga2.rve.reduced.surrogate import Surrogate
from dolfinx_iga2.rve.reduced.training import Call
from dolfinx_iga2.support.archive import (
    Arrays,
    first_difference,
    nest,
    read_archive,
    section,
    write_archive,
)
from dolfinx_iga2.support.arrays import Floats, positive_array
from dolfinx_iga2.support.errors import ConvergenceError
from dolfinx_iga2.support.parallel import on_all_ranks, one_blas_thread

if TYPE_CHECKING:
    from dolfinx_iga2.rve.cell import RVE

_KIND, _VERSION = "dolfinx_iga2 reduced model", 1


class ReducedRVE:
    """A fast stand-in for an RVE, made by `RVE.reduced`. It learns from the states it is asked for.

    Attributes:
        rve: The full model.
        tolerance: The error allowed in P and Q, relative to their largest entries in a call.
        full_solves: The full solves so far. In a macro problem, those of all ranks.
        error: The error, measured like the tolerance, at the latest check against the full model.
    """

    def __init__(self, rve: "RVE", tolerance: float) -> None:
        self.rve, self.dim = rve, rve.dim
        self.tolerance = float(positive_array(tolerance, "tolerance"))
        if not 1e-8 <= self.tolerance <= 0.1:
            raise ValueError(f"tolerance must lie between 1e-8 and 0.1, not {tolerance}")
        self.full_solves, self.error = 0, math.nan
        self._surrogates: dict[int, Surrogate] = {}
        self._parameters = rve._solver.parameters
        self._state = rve._solver.rest
        self._last = strain.identity(self.dim, 2)

    @property
    def modes(self) -> int:
        """The number of modes of the fluctuation."""
        return max(
            (int(s.projection.modes) for s in self._surrogates.values() if s.projection), default=0
        )

    @property
    def points(self) -> int:
        """The number of cubature points."""
        return max(
            (len(s.projection.weights) for s in self._surrogates.values() if s.projection),
            default=0,
        )

    def __repr__(self) -> str:
        return (
            f"<ReducedRVE: {self.modes} modes, {self.points} points, {self.full_solves} full "
            f"solves, measured error {self.error:.1e}, tolerance {self.tolerance:g}>"
        )

    def homogenize(
        self,
        F: ArrayLike,
        G: ArrayLike | None = None,
        H: ArrayLike | None = None,
        *,
        order: int | None = None,
        tangent: bool = True,
    ) -> Response:
        """As `RVE.homogenize`. Arrays of states are much faster than one state at a time."""
        strains = pack_strain(self.dim, order, F, G, H)
        with one_blas_thread():
            packed = self._evaluate(MPI.COMM_SELF, np.atleast_2d(strains), tangent, lambda _: None)
        self._last = strains if strains.ndim == 1 else strains[-1] if len(strains) else self._last
        return unpack(packed.rows(0) if strains.ndim == 1 else packed, self.dim)

    def moduli(self) -> Floats:
        """As `RVE.moduli`, by the full model."""
        return self.rve.moduli()

    def micro(self) -> MicroFields:
        """As `RVE.micro`, by a full solve."""
        return self.rve._inspect(self._last, self._state)

    def _refresh(self) -> None:
        """Start afresh if a constant in an energy has changed."""
        self.rve._solver.refresh()
        if self.rve._solver.parameters != self._parameters:
            self._parameters, self._surrogates = self.rve._solver.parameters, {}

    def _evaluate(
        self, comm: MPI.Comm, strains: Floats, tangent: bool, report: Callable[[float], None]
    ) -> Packed:
        self._refresh()
        order = strain.order_of(self.dim, strains.shape[1])
        if order not in self._surrogates:
            self._surrogates[order] = Surrogate(self.rve, order)
        first, group = distinct_strains(strains, self.dim, max(self.rve.size))
        try:
            response = Call(self, self._surrogates[order], comm, strains[first], report).answer(
                tangent
            )
        except ConvergenceError as error:
            if error.point is not None:
                error.point = int(first[error.point])
            raise
        return response if len(first) == len(strains) else response.rows(group)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write what has been learned to a file. Under MPI, call it on one rank."""
        arrays = nest("signature", self.rve._signature()) | self._to_arrays()
        write_archive(Path(path), _KIND, _VERSION, arrays)

    def load(self, path: str | os.PathLike[str]) -> "ReducedRVE":
        """Take up what a file for the same RVE has learned, in place of its own. Returns self."""
        arrays = read_archive(Path(path), _KIND, _VERSION)
        if name := first_difference(section("signature", arrays), self.rve._signature()):
            raise ValueError(f"{path} was trained for a different RVE: they differ in the {name}")
        self._from_arrays(arrays)
        return self

    def _to_arrays(self) -> Arrays:
        self._refresh()
        arrays = {"full solves": np.array(self.full_solves), "error": np.array(self.error)}
        for order, surrogate in self._surrogates.items():
            if surrogate.projection is not None:
                arrays |= nest(f"order {order}", surrogate.to_arrays())
        return arrays

    def _from_arrays(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._refresh()
        surrogates = {}
        for order in (1, 2, 3):
            if stored := section(f"order {order}", arrays):
                surrogates[order] = Surrogate(self.rve, order)
                with one_blas_thread():
                    surrogates[order].from_arrays(stored)
        self.full_solves, self.error = int(arrays["full solves"]), float(arrays["error"])
        self._surrogates = surrogates

    def _at_points(self, comm: MPI.Comm, count: int, memory: float) -> PointMaterial:
        return _ReducedPoints(self, comm)


class _ReducedPoints(PointMaterial):
    """The reduced cell keeps nothing for each point, so its memory does not grow with them."""

    def __init__(self, model: ReducedRVE, comm: MPI.Comm) -> None:
        self._model, self._comm = model, comm

    def evaluate(self, strains: Floats, tangent: bool, report: Callable[[float], None]) -> Packed:
        model, comm = self._model, self._comm
        # Between macro steps a rank may have used the model on its own.
        known = (model.full_solves, {k: s.x.tobytes() for k, s in model._surrogates.items()})
        if not on_all_ranks(comm, known == comm.bcast(known)):
            model._from_arrays(comm.bcast(model._to_arrays()))
        response = model._evaluate(comm, strains, tangent, report)
        self.solves += len(strains)
        self.noise = model._surrogates[strain.order_of(model.dim, strains.shape[1])].noise()
        return response

    def version(self) -> bytes:
        self._model._refresh()
        return self._model._parameters

    def signature(self) -> dict[str, Floats]:
        return self._model.rve._signature() | {
            "reduced tolerance": np.array([self._model.tolerance])
        }

    def learned(self) -> Arrays:
        return self._model._to_arrays()

    def relearn(self, arrays: Mapping[str, np.ndarray]) -> None:
        if arrays:
            self._model._from_arrays(arrays)

    def inspect(self, e: Floats, exported: Any) -> MicroFields:
        return self._model.rve._inspect(e)
