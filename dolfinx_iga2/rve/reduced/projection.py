"""Modes by proper orthogonal decomposition, and their integration by empirical cubature.

Both come from a few full solves with their sensitivities, seen at a sample of the Gauss points.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

from dolfinx_iga2.kernels import strain
from dolfinx_iga2.kernels.assembly import gauss_coordinates, gauss_weights, jet_scales, spread
from dolfinx_iga2.kernels.cubature import Cubature
from dolfinx_iga2.rve.reduced.coordinates import Coordinates
from dolfinx_iga2.splines.tensor import gauss_rule
from dolfinx_iga2.support.arrays import Floats, Ints

if TYPE_CHECKING:
    from dolfinx_iga2.rve.cell import RVE

_SAMPLE_SIZE = 2400
_DIRECTIONS = 6


class Effort(NamedTuple):
    """The energy that the modes may miss, the misfit of the cubature, and limits on the size."""

    missed: float
    misfit: float
    modes: int
    points: int
    snapshots: int


LEVELS = (
    Effort(1e-3, 2e-2, 40, 120, 5),
    Effort(1e-4, 4e-3, 64, 320, 7),
    Effort(2e-6, 3e-4, 96, 800, 10),
)


class Snapshot(NamedTuple):
    """A full solve. `fields` has the control values [function, component] of w and each ∂w/∂x."""

    x: Floats
    stress: Floats
    tangent: Floats
    fields: Floats


class Projection(NamedTuple):
    """The arguments of a `Cubature`, with `phases` in place of the energies."""

    phases: Ints
    weights: Floats
    operators: Floats
    modes: int
    modulus: float

    def compiled(self, rve: "RVE") -> Cubature:
        energies = [rve._solver.energies[phase] for phase in self.phases]
        return Cubature(
            energies, self.weights, self.operators, int(self.modes), float(self.modulus)
        )


def is_mirrored(rve: "RVE") -> bool:
    """Whether X → -X maps the cell on itself, so that its energy is even in G."""
    index, dim = rve._point_phases.ravel(), rve.dim
    return np.array_equal(index, index[::-1]) and all(
        energy.is_invariant(lambda z, n=energy.order: z * (-1.0) ** (strain.ranks(dim, n) - 1))  # type: ignore[misc]
        for energy in rve._solver.energies
    )


class _Sample:
    """Some Gauss points with the operators B and M there. In a mirrored cell they come in pairs."""

    def __init__(self, rve: "RVE", coordinates: Coordinates, mirrored: bool) -> None:
        grid, index = rve._solver.grid, rve._point_phases.ravel()
        basis, self.energies, self.dim = grid.basis, rve._solver.energies, rve.dim
        eligible = np.flatnonzero(index >= 0)
        self.group = 2 if mirrored else 1
        eligible = eligible[2 * eligible < len(index)] if mirrored else eligible
        rng, weights = np.random.default_rng(0), gauss_weights(basis, grid.cells).ravel()
        chosen, scaled = [], []
        for phase in np.unique(index[eligible]):
            own = eligible[index[eligible] == phase]
            quota = (
                _SAMPLE_SIZE / self.group * max(len(own) / len(eligible), 0.2 / len(self.energies))
            )
            chosen.append(rng.choice(own, min(len(own), int(quota) + 1), replace=False))
            volume = weights[index == phase].sum() / self.group
            scaled.append(weights[chosen[-1]] * volume / weights[chosen[-1]].sum())
        points = np.concatenate(chosen)
        points = np.column_stack([points, len(index) - 1 - points])[:, : self.group].ravel()
        self.weights, self.phases = np.repeat(np.concatenate(scaled), self.group), index[points]

        cells, slots = grid.cells[points // basis.local_size], points % basis.local_size
        local = gauss_rule(basis.degrees[0] + 1, self.dim)[0][slots, None]
        scale = jet_scales(basis, grid.order)
        table = (basis.tabulate(cells, local, grid.order)[:, :, 0].T * scale).transpose(1, 2, 0)[
            :, 1:
        ]
        columns = np.broadcast_to(basis.cell_dofs(cells)[:, None], table.shape)
        starts = np.arange(0, table.size + 1, basis.local_size)
        self._B = scipy.sparse.csr_array(
            (table.ravel(), columns.ravel(), starts), (len(starts) - 1, basis.size)
        )
        X = gauss_coordinates(basis, cells)[np.arange(len(cells)), slots]
        M = spread(X, grid.order, int(coordinates.ranks.max()))
        self.M = (M @ coordinates.embedding.reshape(M.shape[2], -1)).reshape(
            len(X), -1, coordinates.size
        )
        dofs = basis.cell_dofs(grid.cells).ravel()
        self.mirror = np.arange(basis.size)
        self.mirror[dofs] = dofs[::-1]
        self._rest = strain.identity(self.dim, grid.order)
        self.rest_moduli = self.response(np.zeros(self.M.shape[:2]))[1]

    def strains(self, fields: Floats) -> Floats:
        """B of control values [function, component, field], as [point, strain, field]."""
        return (self._B @ fields.reshape(len(fields), self.dim * fields.shape[2])).reshape(
            *self.M.shape[:2], fields.shape[2]
        )

    def response(self, z: Floats) -> tuple[Floats, Floats]:
        """∂Ψ/∂z and ∂²Ψ/∂z² at I + z."""
        flux, moduli = np.zeros(z.shape), np.zeros((*z.shape, z.shape[1]))
        z = z + self._rest
        for phase, energy in enumerate(self.energies):
            own, size = self.phases == phase, energy.size
            _, flux[own, :size], moduli[own, :size, :size] = energy(z[own])
        return np.nan_to_num(flux), np.nan_to_num(moduli)


def _modes(
    sample: _Sample, snapshots: Sequence[Snapshot], scales: Floats, effort: Effort
) -> Floats:
    """The strains [point, strain, mode] of unit-energy modes; odd or even in a mirrored cell."""
    columns = []
    for snapshot in snapshots:
        amplitude = np.linalg.norm(snapshot.x / scales) or 1.0
        columns.append(snapshot.fields * np.r_[1 / amplitude, scales])
    fields = np.concatenate(columns, axis=2)
    parts = [fields]
    if sample.group == 2:
        parts = [(fields + sign * fields[sample.mirror]) / 2 for sign in (-1, 1)]
    moduli = np.abs(np.diagonal(sample.rest_moduli, axis1=1, axis2=2))
    metric = np.sqrt(sample.weights[:, None] * moduli)[..., None]
    sizes, modes = [], []
    for part in parts:
        features = sample.strains(part)
        features *= metric
        features = features.reshape(-1, part.shape[2])
        values, vectors = np.linalg.eigh(features.T @ features)
        kept = values > 1e-10 * max(values[-1], 1.0)
        sizes.append(values[kept])
        modes.append(np.tensordot(part, vectors[:, kept] / np.sqrt(values[kept]), 1))
    energies = np.concatenate(sizes)
    order = np.argsort(energies)
    needed = order[np.cumsum(energies[order]) > effort.missed * fields.shape[2]][-effort.modes :]
    return sample.strains(np.concatenate(modes, axis=2)[..., needed])


def _conditions(
    sample: _Sample, snapshots: Sequence[Snapshot], modes: Floats, scales: Floats, effort: Effort
) -> tuple[Floats, Floats]:
    """Integrands [point, condition], and their exact integrals: equilibrium, stress and tangent."""
    rng, count = np.random.default_rng(0), modes.shape[2]
    tests = np.concatenate([modes, sample.M * scales], axis=2).mT
    integrands, integrals = [], []
    for snapshot in snapshots:
        strains = sample.strains(snapshot.fields)
        flux, moduli = sample.response(strains[..., 0] + sample.M @ snapshot.x)
        directions = rng.standard_normal((len(scales), _DIRECTIONS * (1 + 4 // len(snapshots))))
        directions *= scales[:, None] / np.linalg.norm(directions, axis=0)
        amplitude = np.linalg.norm(snapshot.x / scales) + 1e-3 / scales.min()
        fluxes = [
            flux[..., None] / amplitude,
            moduli @ ((strains[..., 1:] + sample.M) @ directions),
        ]
        integrands.append(tests @ np.concatenate(fluxes, axis=2))
        macro = np.c_[snapshot.stress / amplitude, snapshot.tangent @ directions] * scales[:, None]
        integrals.append(np.r_[np.zeros((count, macro.shape[1])), macro])
        # The modes' own stiffness need only be about right, so the sample stands for the cell.
        integrands.append(
            tests
            @ (moduli @ (modes @ rng.normal(0, 30 * effort.misfit, (count, 2))))
            / np.sqrt(count or 1)
        )
        integrals.append(np.tensordot(sample.weights, integrands[-1], 1))
    stacked = np.concatenate(integrands, axis=2).reshape(len(tests), -1)
    return stacked, np.concatenate(integrals, axis=1).ravel()


def _sparse_weights(integrands: Floats, integrals: Floats, tolerance: float, most: int) -> Floats:
    """Few positive weights that fit the integrals, by adding the most promising points in turn."""
    sizes = np.linalg.norm(integrands, axis=1)
    # A point that carries next to nothing, as in a void's soft fill, would need a huge weight.
    usable = np.flatnonzero(sizes > 1e-3 * np.sqrt(np.mean(sizes**2)))
    columns = integrands[usable] / sizes[usable, None]
    active, found, residual = np.zeros(0, dtype=int), np.zeros(0), integrals
    for _ in range(most):
        promise = columns @ residual
        promise[active] = -np.inf
        fresh = np.argsort(-promise)[: min(1 + len(active) // 12, most - len(active))]
        fresh = fresh[promise[fresh] > 0]
        if len(fresh) == 0 or np.linalg.norm(residual) <= tolerance * np.linalg.norm(integrals):
            break
        active = np.r_[active, fresh]
        chosen = columns[active]
        root = scipy.linalg.cholesky(chosen @ chosen.T + 1e-10 * np.eye(len(active)))
        right = scipy.linalg.solve_triangular(root, chosen @ integrals, trans="T")
        found = scipy.optimize.nnls(root, right, maxiter=30 * len(active))[0]
        residual = integrals - found @ chosen
        active, found = active[found > 0], found[found > 0]
    weights = np.zeros(len(integrands))
    weights[usable[active]] = found / sizes[usable[active]]
    return weights


def project(
    rve: "RVE",
    coordinates: Coordinates,
    mirrored: bool,
    snapshots: Sequence[Snapshot],
    effort: Effort,
) -> Projection:
    """The first snapshot must be the one at rest."""
    sample = _Sample(rve, coordinates, mirrored)
    moduli = np.abs(np.diagonal(snapshots[0].tangent))
    scales = np.empty(len(moduli))
    for rank in np.unique(coordinates.ranks):
        block = coordinates.ranks == rank
        scales[block] = 1 / np.sqrt(moduli[block].mean() + 1e-12 * moduli.max())
    modes = _modes(sample, snapshots, scales, effort)
    integrands, integrals = _conditions(sample, snapshots, modes, scales, effort)
    grouped = integrands.reshape(-1, sample.group, len(integrals)).sum(axis=1)
    weights = np.repeat(
        _sparse_weights(grouped, integrals, effort.misfit, effort.points // sample.group),
        sample.group,
    )
    kept = weights > 0
    at_rest, modes = sample.rest_moduli[kept], modes[kept]
    stiffness = np.tensordot(weights[kept], modes.mT @ at_rest @ modes, 1)
    values, vectors = np.linalg.eigh(stiffness)
    modulus, stable = 1 / scales[0] ** 2, values > 1e-3
    modes = modes @ (vectors[:, stable] * np.sqrt(modulus / values[stable]))
    operators = np.concatenate([modes, sample.M[kept]], axis=2)
    return Projection(sample.phases[kept], weights[kept], operators, modes.shape[2], modulus)
