"""The asymptotic material: W₁(F) of the classical periodic cell, plus ½ (FᵀG) : D⁺ : (FᵀG)."""

from collections.abc import Sequence

import numpy as np

from dolfinx_iga2.cell.correctors import Correctors, two_scale_fluctuation
from dolfinx_iga2.cell.fields import MicroFields
from dolfinx_iga2.cell.points import warn_of_buckling
from dolfinx_iga2.cell.solver import CellSolver
from dolfinx_iga2.contract.inputs import Inputs, gradients
from dolfinx_iga2.contract.material import Audit, MaterialState, PointMaterial, Report
from dolfinx_iga2.contract.packed import Packed
from dolfinx_iga2.support.arrays import Floats, chunks
from dolfinx_iga2.support.parallel import one_blas_thread

# Below this share of C × size², D is round-off.
_NEGLIGIBLE = 1e-11


class GradientEnergy:
    """The second term, for a cell that is periodic and otherwise free.

    A small-strain cell is not objective, and gets ½ G : D⁺ : G, so that a linear one stays linear.
    """

    def __init__(self, solver: CellSolver) -> None:
        self.solver, dim = solver, solver.problem.dim
        self.classical, self.inputs = gradients(dim, 1), gradients(dim, 2)
        self._known: tuple[bytes, Packed] | None = None

    def moduli(self) -> Packed:
        """Those at rest, for the energies' present constants."""
        version = self.solver.refresh()
        if self._known is None or self._known[0] != version:
            with one_blas_thread(), self.solver.progress.shown(self.solver.problem.comm):
                correctors = Correctors(self.solver, self.classical.rest)
                self._known = version, correctors.moduli()
            warn_of_buckling(np.array([correctors.negative_modes]), self.solver.problem.comm)
        return self._known[1]

    def positive_part(self) -> tuple[Floats, float]:
        """D⁺, packed; and ‖D - D⁺‖ / ‖D‖. Both are taken of the full tensor."""
        tangent, (F, G) = self.moduli().tangent, self.inputs.blocks.values()
        assert tangent is not None
        roots = np.sqrt(self.inputs.repeats[G])
        values, vectors = np.linalg.eigh(tangent[G, G] / np.outer(roots, roots))
        scale = np.abs(tangent[F, F]).max() * max(self.solver.problem.grid.size) ** 2
        values[np.abs(values) < _NEGLIGIBLE * scale] = 0.0
        vectors *= roots[:, None]
        dropped = np.linalg.norm(values[values < 0]) / (np.linalg.norm(values) or 1.0)
        return vectors * np.maximum(values, 0.0) @ vectors.T, float(dropped)

    def added_to(self, classical: Packed, inputs: Inputs, values: Floats) -> Packed:
        """The whole response at the rows of `values`, from W₁'s."""
        if inputs is self.classical:
            return classical
        own, D = self.inputs, self.positive_part()[0]
        response = Packed.zeros(len(values), inputs.size, classical.tangent is not None)
        for part in chunks(len(values), 16 * own.size**2):
            term = self._term(D, own.converted(values[part], inputs), response.tangent is not None)
            response.set_rows(part, term.converted(inputs, own))
        F = own.blocks["F"]
        response.energy[:] += classical.energy
        response.stress[:, F] += classical.stress
        if response.tangent is not None and classical.tangent is not None:
            response.tangent[:, F, F] += classical.tangent
        return response

    def _term(self, D: Floats, e: Floats, tangent: bool) -> Packed:
        count, dim, (F, G) = len(e), self.inputs.dim, self.inputs.blocks.values()
        # As [point, derivative, spatial component].
        f, g = (e[:, block].reshape(count, -1, dim) for block in (F, G))
        is_finite, jets = self.solver.problem.needs_positive_volume, g.shape[1]
        f = f if is_finite else np.broadcast_to(np.eye(dim), f.shape)
        curvature = (g @ f.mT).reshape(count, -1)
        moment = curvature @ D
        # ∂(FᵀG)/∂e, as [point, derivative of G, column of F, derivative in e, spatial component].
        slope: Floats = np.zeros((count, jets, dim, dim + jets, dim))
        slope[:, range(jets), :, range(dim, dim + jets)] = f
        slope[:, :, range(dim), range(dim)] = is_finite * g[:, :, None]
        slope = slope.reshape(count, len(D), -1)
        energy, stress = (moment * curvature).sum(axis=1) / 2, (moment[:, None] @ slope)[:, 0]
        if not tangent:
            return Packed(energy, stress, None)
        moduli = slope.mT @ (D @ slope)
        by_vector = moduli.reshape(count, dim + jets, dim, dim + jets, dim)
        for i in range(dim * is_finite):
            by_vector[:, dim:, i, :dim, i] += moment.reshape(g.shape)
            by_vector[:, :dim, i, dim:, i] += moment.reshape(g.shape).mT
        return Packed(energy, stress, moduli)

    def micro(self, classical: MicroFields, inputs: Inputs, e: Floats) -> MicroFields:
        """The fields with both correctors, from those of W₁ at the same F."""
        if inputs is self.classical:
            return classical
        e = self.inputs.converted(e, inputs)
        return MicroFields(self.solver, self.inputs, e, classical.state, two_scale_fluctuation)


class AsymptoticPoints(PointMaterial):
    """The points of W₁, full or reduced, which keep all state and never see G."""

    def __init__(self, classical: PointMaterial, term: GradientEnergy) -> None:
        self._classical, self._term = classical, term
        self.needs_positive_volume = classical.needs_positive_volume
        term.moduli()

    def evaluate(self, inputs: Inputs, values: Floats, tangent: bool, report: Report) -> Packed:
        own, first = self._classical, self._term.classical
        try:
            response = own.evaluate(first, first.converted(values, inputs), tangent, report)
        finally:
            self.solves, self.noise, self.accuracy = own.solves, own.noise, own.accuracy
        return self._term.added_to(response, inputs, values)

    def signature(self) -> dict[str, Floats]:
        return {**(self._classical.signature() or {}), "asymptotic formulation": np.ones(1)}

    def micro(self, inputs: Inputs, values: Floats, state: MaterialState) -> MicroFields:
        first = self._term.classical
        fields = self._classical.micro(first, first.converted(values, inputs), state)
        return self._term.micro(fields, inputs, values)

    def begin_step(self, steps_left: int) -> None:
        self._classical.begin_step(steps_left)

    def version(self) -> bytes | None:
        return self._classical.version()

    def audit(self) -> Audit:
        return self._classical.audit()

    def commit(self) -> None:
        self._classical.commit()

    def rollback(self) -> None:
        self._classical.rollback()

    def stateful_points(self) -> Sequence[int]:
        return self._classical.stateful_points()

    def get_state(self, points: Sequence[int]) -> MaterialState:
        return self._classical.get_state(points)

    def set_state(self, state: MaterialState) -> None:
        self._classical.set_state(state)
