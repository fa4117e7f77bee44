"""Residual and tangent of energies on a box of spline cells, for the strain z = B w + M(X) e.

w is a fluctuation on the grid and e a packed macro strain, whose Taylor polynomial M spreads over
the box. Every integral is divided by the box's volume.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dolfinx_iga2.kernels import strain
from dolfinx_iga2.kernels.codegen import c_source
from dolfinx_iga2.kernels.dissection import Sparsity
from dolfinx_iga2.kernels.energy import Energy
from dolfinx_iga2.kernels.plan import ContractionPlan
from dolfinx_iga2.splines.jets import multi_indices
from dolfinx_iga2.splines.tensor import TensorBasis, gauss_rule
from dolfinx_iga2.support.arrays import Bools, Floats, Ints, aligned_zeros
from dolfinx_iga2.support.build import address, call, load_library, record, vector_lanes


class Residual(NamedTuple):
    energy: float
    forces: Floats
    stress: Floats
    mean_flux: Floats
    least_determinant: float


@functools.cache
def taylor_terms(dim: int, micro_order: int, macro_order: int) -> Ints:
    """Rows (micro jet, macro jet, monomial) of M: ∂ᵅ of X^γ / γ! is X^(γ-α) / (γ-α)!."""
    powers = multi_indices(dim, macro_order - 1)
    micro, macro = multi_indices(dim, micro_order)[1:], multi_indices(dim, macro_order)[1:]
    terms = []
    for (a, alpha), (c, gamma) in itertools.product(enumerate(micro), enumerate(macro)):
        power = tuple(np.subtract(gamma, alpha).tolist())
        if power in powers:
            terms.append((a, c, powers.index(power)))
    return np.array(terms, dtype=np.int32)


def monomials(points: Floats, degree: int) -> Floats:
    """X^μ / μ! for all μ up to `degree`, in place of the points' last axis."""
    powers = multi_indices(points.shape[-1], degree)
    terms = [(points**mu).prod(axis=-1) / math.prod(map(math.factorial, mu)) for mu in powers]
    return np.stack(terms, axis=-1)


def spread(points: Floats, micro_order: int, macro_order: int) -> Floats:
    """M(X) at points (n, dim), as [point, micro jet, macro jet]."""
    dim = points.shape[-1]
    sizes = [strain.size(dim, order) // dim for order in (micro_order, macro_order)]
    micro, macro, power = taylor_terms(dim, micro_order, macro_order).T
    matrix = np.zeros((len(points), *sizes))
    matrix[:, micro, macro] = monomials(points, macro_order - 1)[:, power]
    return matrix


def gauss_coordinates(basis: TensorBasis, cells: Ints) -> Floats:
    """The cells' Gauss points as [cell, point, direction]. The basis' parameters are X itself."""
    local, _ = gauss_rule(basis.degrees[0] + 1, basis.dim)
    lines = [
        factor.breaks[cells[:, k], None] + factor.widths[cells[:, k], None] * local[:, k]
        for k, factor in enumerate(basis.factors)
    ]
    return np.stack(lines, axis=-1)


def gauss_weights(basis: TensorBasis, cells: Ints) -> Floats:
    """Their weights, as [cell, point], which add up to 1 over the box."""
    shares = [f.widths[cells[:, k]] / f.widths.sum() for k, f in enumerate(basis.factors)]
    return np.prod(shares, axis=0)[:, None] * gauss_rule(basis.degrees[0] + 1, basis.dim)[1]


def jet_scales(basis: TensorBasis, order: int) -> Floats:
    """The factors from jets by a cell's own coordinates to jets by X."""
    widths = np.array([factor.widths[0] for factor in basis.factors])
    return (widths ** -np.array(multi_indices(basis.dim, order))).prod(axis=1)


def _in_lanes(rows: Any, fill: float) -> Any:
    """[cell, ...] as [batch, ..., lane], with the last batch filled up."""
    lanes = vector_lanes()
    padding = np.full((-len(rows) % lanes, *rows.shape[1:]), fill, dtype=rows.dtype)
    batches = np.moveaxis(
        np.concatenate([rows, padding]).reshape(-1, lanes, *rows.shape[1:]), 1, -1
    )
    if rows.dtype != np.float64:
        return np.ascontiguousarray(batches)
    result = aligned_zeros(*batches.shape)
    result[:] = batches
    return result


class _Program:
    """The compiled assembly, plan and workspace that all phases with one kernel share."""

    def __init__(self, energy: Energy, degree: int) -> None:
        dim, order = energy.dim, energy.order
        indices = multi_indices(dim, order)
        keys = itertools.product(range(order + 1), repeat=dim)
        jet_of = ", ".join(str(indices.index(key) - 1 if key in indices else -1) for key in keys)
        macros = {"DIM": dim, "LINE": degree + 1, "ORDER": order, "JETS": len(indices) - 1}
        self.library = load_library(
            c_source("assembly.c", JET_OF=f"{{{jet_of}}}", **macros),
            ["-O2", "-fvect-cost-model=dynamic"],
        )
        self.plan = ContractionPlan(dim, degree + 1, order, energy.slots)
        self.work = aligned_zeros(self.plan.size, vector_lanes())


class _Phase:
    """The cells in which one energy has Gauss points."""

    def __init__(
        self, grid: "Assembler", targets: Ints, energy: Energy, program: _Program, present: Bools
    ) -> None:
        basis, self.energy, self.program = grid.basis, energy, program
        chosen = np.flatnonzero(present.any(axis=1))
        self._basis, self._cells = basis, grid.cells[chosen]
        self.nodes = _in_lanes(grid.cell_nodes[chosen], -1)
        self.weights = _in_lanes(gauss_weights(basis, self._cells) * present[chosen], 0.0)
        local, derivatives = gauss_rule(basis.degrees[0] + 1)[0][:, 0], np.arange(energy.order + 1)
        tables = []
        for k, factor in enumerate(basis.factors):
            table = factor.tabulate(np.arange(factor.num_cells), local, energy.order)
            table /= (factor.widths[:, None] ** derivatives)[:, None, :, None]
            tables.append(table.transpose(0, 2, 1, 3)[self._cells[:, k]])
        self._tables = _in_lanes(np.stack(tables, axis=1), 0.0)
        self._targets = np.ascontiguousarray(_in_lanes(targets[chosen], -1).swapaxes(-1, -2))
        plan = program.plan
        self.plan_struct = record(
            *(len(plan.steps), len(plan.halved), plan.entries, plan.blocks),
            *(plan.steps, energy.slots, plan.halved, plan.places, self._targets),
        )
        self._by_order: dict[int, tuple[Ints, Ints, Floats]] = {}

    def struct(self, macro_order: int) -> tuple[Ints, Ints]:
        """The C struct `Cells`, and the terms of M."""
        if macro_order not in self._by_order:
            dim = self._basis.dim
            values = monomials(gauss_coordinates(self._basis, self._cells), macro_order - 1)
            table = _in_lanes(values.transpose(0, 2, 1), 0.0)
            terms = taylor_terms(dim, self.energy.order, macro_order)
            struct = record(
                *(len(self.nodes), values.shape[-1], len(terms), strain.size(dim, macro_order)),
                *(self.nodes, self._tables, self.weights, table, terms, self.energy.prepared),
            )
            self._by_order[macro_order] = (struct, terms, table)
        return self._by_order[macro_order][:2]


class Assembler:
    """Assembles over a basis of one degree whose parameters are the coordinates X.

    Args:
        basis: The scalar basis of the fluctuation.
        nodes: For each function its number among the unknowns, or -1 if it is fixed at zero.
        energies: The phases' energies.
        phases: [cell, Gauss point], the index of the energy there; -1 for none.
    """

    def __init__(
        self, basis: TensorBasis, nodes: Ints, energies: Sequence[Energy], phases: Ints
    ) -> None:
        self.basis, self.dim = basis, basis.dim
        self.num_nodes = int(nodes.max()) + 1
        self.size = self.num_nodes * self.dim
        self.cells = np.argwhere(np.ones(basis.cells, dtype=bool))
        self.cell_nodes = nodes[basis.cell_dofs(self.cells)].astype(np.int32)
        self.cell_nodes[(phases < 0).all(axis=1)] = -1
        targets = self._find_blocks()
        programs: dict[Any, _Program] = {}
        self._phases = []
        for index, energy in enumerate(energies):
            if energy.library not in programs:
                programs[energy.library] = _Program(energy, basis.degrees[0])
            program = programs[energy.library]
            self._phases.append(_Phase(self, targets, energy, program, phases == index))
        self.order = max(energy.order for energy in energies)

    def nodes_of(self, phases: Bools) -> Ints:
        """The unknown nodes that the chosen phases touch."""
        nodes = np.concatenate(
            [phase.nodes.ravel() for phase in itertools.compress(self._phases, phases)]
        )
        return np.unique(nodes[nodes >= 0])

    @contextlib.contextmanager
    def stiffened(self, factors: Floats) -> Iterator[None]:
        """For a while, multiply each phase's energy by a factor."""
        changed = [(p, p.weights.copy(), f) for p, f in zip(self._phases, factors) if f != 1]
        try:
            for phase, _, factor in changed:
                phase.weights *= factor
            yield
        finally:
            for phase, weights, _ in changed:
                phase.weights[:] = weights

    def _find_blocks(self) -> Ints:
        """Set the sparsity, and return each cell's `targets` for the C struct `Plan`."""
        a, b = np.tril_indices(self.basis.local_size)
        first, second = self.cell_nodes[:, a], self.cell_nodes[:, b]
        low, high = np.minimum(first, second), np.maximum(first, second)
        free, count = low >= 0, max(self.num_nodes, 1)
        keys, found = np.unique(
            low[free].astype(np.int64) * count + high[free], return_inverse=True
        )
        starts = np.searchsorted(keys // count, np.arange(self.num_nodes + 1))
        self.sparsity = Sparsity(self.dim, starts.astype(np.int32), (keys % count).astype(np.int32))
        blocks = np.full(first.shape, -1, dtype=np.int32)
        blocks[free] = found
        # In a short periodic direction two of a cell's functions can be one node: both apply.
        transposed = (first <= second) & (a != b)
        return np.stack(
            [np.where(first >= second, blocks, -1), np.where(transposed, blocks, -1)], -1
        )

    @np.errstate(invalid="ignore")  # A trial state may have infinite energy; callers check.
    def residual(self, e: Floats, w: Floats) -> Residual:
        """The energy, its derivatives by w and by e, and the mean of ∂Ψ/∂z."""
        dim, lanes = self.dim, vector_lanes()
        forces, least = np.zeros(self.size), aligned_zeros(lanes)
        least += np.inf
        energy, stress = 0.0, np.zeros((len(e) // dim, dim))
        flux = np.zeros((strain.size(dim, 3) // dim, dim))
        for phase in self._phases:
            struct, terms = phase.struct(strain.order_of(dim, len(e)))
            sums, program = aligned_zeros(1 + len(terms) * dim, lanes), phase.program
            kernel = address(phase.energy.library.first)
            call(program.library.residual, struct, kernel, e, w, forces, sums, least, program.work)
            totals = sums.sum(axis=1)
            energy += totals[0]
            shares, constant = totals[1:].reshape(-1, dim), terms[:, 2] == 0
            np.add.at(stress, terms[:, 1], shares)
            flux[terms[constant, 0]] += shares[constant]
        return Residual(energy, forces, stress.ravel(), flux.ravel(), least.min())

    def tangent(
        self, e: Floats, w: Floats, blocks: Floats, coupled: bool = True
    ) -> tuple[Floats, Floats]:
        """Write BᵀAB into `blocks`. Returns BᵀAM and MᵀAM, which are empty unless `coupled`."""
        columns = len(e) if coupled else 0
        coupling = np.zeros((self.size, columns))
        direct = aligned_zeros(columns, columns, vector_lanes())
        blocks[:] = 0.0
        for phase in self._phases:
            struct, _ = phase.struct(strain.order_of(self.dim, len(e)))
            kernel, program = address(phase.energy.library.second), phase.program
            outputs = (blocks, coupling if coupled else None, direct, program.work)
            call(program.library.tangent, struct, phase.plan_struct, kernel, e, w, *outputs)
        upper = np.triu(direct.sum(axis=-1))
        return coupling, upper + np.triu(upper, 1).T
