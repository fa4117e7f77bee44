"""The cell's residual and tangent, by sum factorisation (Antolin et al., 2015) in assembly.c.

Every integral is divided by the box's volume.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dolfinx_iga2.cell.grid import Grid
from dolfinx_iga2.cell.plan import ContractionPlan
from dolfinx_iga2.cell.problem import CellProblem
from dolfinx_iga2.cell.state import Load
from dolfinx_iga2.contract.inputs import Inputs, gradients
from dolfinx_iga2.laws.energy import Energy
from dolfinx_iga2.splines.jets import multi_indices
from dolfinx_iga2.splines.tensor import gauss_rule
from dolfinx_iga2.support.arrays import Bools, Floats, Ints, aligned_zeros
from dolfinx_iga2.support.build import address, bind, c_source, load_library, record, vector_lanes


class Residual(NamedTuple):
    """The energy with its derivatives by w and by e. The forces hold no reactions.

    `fault` says why the state is not admissible, if it is not.
    """

    energy: float
    forces: Floats
    stress: Floats
    least_determinant: float
    fault: str | None


class Couplings(NamedTuple):
    """BᵀAM, with a spare last column, and MᵀAM. They last until the next tangent."""

    mixed: Floats
    direct: Floats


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


def _distinct_tables(grid: Grid, cells: Ints, order: int) -> tuple[Ints, Floats]:
    """The kind of each batch, and each kind's [direction, derivative, point, function, lane]."""
    factors, local = grid.basis.factors, gauss_rule(grid.degree + 1)[0][:, 0]
    # On equal cells the functions differ only within `degree` cells of an open end.
    ends = [0 if factor.periodic else grid.degree for factor in factors]
    inner = (cells >= ends) & (cells < np.subtract(grid.basis.cells, ends))
    batches, kinds = np.unique(
        _in_lanes(np.where(inner, ends, cells), 0), axis=0, return_inverse=True
    )
    tables = aligned_zeros(
        len(batches), grid.dim, order + 1, len(local), len(local), vector_lanes()
    )
    for k, factor in enumerate(factors):
        table = factor.tabulate(np.arange(factor.num_cells), local, order)
        table /= factor.widths[0] ** np.arange(order + 1)[:, None]
        tables[:, k] = table[batches[:, k]].transpose(0, 3, 2, 4, 1)
    return kinds.ravel().astype(np.int32), tables


class _Program:
    """The compiled assembly, plan and workspace that all phases with one kernel share."""

    def __init__(self, energy: Energy, degree: int) -> None:
        dim, order = energy.dim, energy.order
        indices = multi_indices(dim, order)
        keys = itertools.product(range(order + 1), repeat=dim)
        jet_of = ", ".join(str(indices.index(key) - 1 if key in indices else -1) for key in keys)
        macros = {"DIM": dim, "LINE": degree + 1, "ORDER": order, "JETS": len(indices) - 1}
        source = c_source(Path(__file__).with_name("assembly.c"), JET_OF=f"{{{jet_of}}}", **macros)
        self.library = load_library(source, ["-O2", "-fvect-cost-model=dynamic"])
        self.plan = ContractionPlan(dim, degree + 1, order, energy.slots)
        self.work = aligned_zeros(self.plan.size, vector_lanes())


class _Phase:
    """The cells in which one energy has Gauss points, in batches."""

    def __init__(self, problem: CellProblem, index: int, program: _Program, nodes: Ints) -> None:
        grid, self.energy = problem.grid, problem.energies[index]
        self._problem, self.program, self.scale = problem, program, np.ones(1)
        present = problem.point_phases == index
        self.cells = np.flatnonzero(present.any(axis=1))
        fixed = problem.constraints.size // grid.dim
        nodes = _in_lanes(np.where(nodes < 0, fixed, nodes)[self.cells], fixed)
        weights = _in_lanes(grid.weights * present[self.cells], 0.0)
        kinds, tables = _distinct_tables(grid, grid.cells[self.cells], self.energy.order)
        self._arrays = nodes, kinds, tables, weights, (weights == 0).any(axis=(1, 2))
        self._structs: dict[Inputs, tuple[Ints, Floats]] = {}

    def struct(self, inputs: Inputs, frame: Floats) -> Ints:
        """The C struct `Cells`."""
        if inputs not in self._structs:
            grid, formulation = self._problem.grid, self._problem.formulation
            shapes = formulation.shapes(grid.coordinates(grid.cells[self.cells]), inputs)
            table = _in_lanes(shapes.transpose(0, 2, 1), 0.0)
            terms = formulation.terms(self.energy.inputs, inputs)
            struct = record(
                *(
                    len(table),
                    shapes.shape[-1],
                    len(terms),
                    inputs.size,
                    self.energy.needs_positive_volume(),
                ),
                *(*self._arrays, table, terms, frame, self.energy.prepared, self.scale),
            )
            self._structs[inputs] = struct, table
        return self._structs[inputs][0]


class Operator:
    """A workspace that evaluates a problem at a load and unknowns w.

    Attributes:
        cell_nodes: For each cell, the numbers of its functions among the free ones, or -1.
    """

    def __init__(self, problem: CellProblem) -> None:
        grid, self._constraints = problem.grid, problem.constraints
        self.dim, self.size = grid.dim, problem.constraints.size
        self.cell_nodes = problem.constraints.nodes[grid.basis.cell_dofs(grid.cells)]
        self.cell_nodes = np.where(problem.phases.solid[:, None], self.cell_nodes, -1).astype(
            np.int32
        )
        programs: dict[Any, _Program] = {}
        self._phases = []
        for index, energy in enumerate(problem.energies):
            if energy.library not in programs:
                programs[energy.library] = _Program(energy, grid.degree)
            self._phases.append(_Phase(problem, index, programs[energy.library], self.cell_nodes))
        # One more node stands for all that are fixed.
        self._e, self._w = np.zeros(gradients(grid.dim, 3).size), np.zeros(self.size + grid.dim)
        self._frame = np.eye(grid.dim)
        self._load: Load | None = None
        self._residuals: dict[Inputs, tuple[Floats, list[Callable[[], int]]]] = {}

    def nodes_of(self, phases: Bools) -> Ints:
        """The free nodes that the chosen phases touch."""
        cells = np.concatenate([p.cells for p in itertools.compress(self._phases, phases)])
        return np.setdiff1d(self.cell_nodes[cells], [-1])

    @contextlib.contextmanager
    def stiffened(self, factors: Floats) -> Iterator[None]:
        """For a while, multiply each phase's energy by a factor."""
        try:
            for phase, factor in zip(self._phases, factors):
                phase.scale[0] = factor
            yield
        finally:
            for phase in self._phases:
                phase.scale[0] = 1.0

    def _run(self, kernels: list[Callable[[], int]], load: Load, w: Floats) -> None:
        if load is not self._load:
            self._load, self._e[: len(load.e)], self._frame[:] = load, load.e, load.frame
        self._w[: self.size] = w
        for kernel in kernels:
            kernel()

    def _bind_residual(self, inputs: Inputs) -> tuple[Floats, list[Callable[[], int]]]:
        totals, kernels = np.zeros(2 + inputs.size + len(self._w)), []
        for phase in self._phases:
            program, point = phase.program, address(phase.energy.library.first)
            arrays = (self._e, self._w, totals, program.work)
            kernels.append(
                bind(program.library.residual, phase.struct(inputs, self._frame), point, *arrays)
            )
        return totals, kernels

    def residual(self, load: Load, w: Floats) -> Residual:
        inputs = load.inputs
        if inputs not in self._residuals:
            self._residuals[inputs] = self._bind_residual(inputs)
        totals, kernels = self._residuals[inputs]
        totals.fill(0.0)
        totals[1] = 1.0
        self._run(kernels, load, w)
        values, split, fault = totals[: -self.dim].copy(), 2 + inputs.size, None
        energy, least = values[:2].tolist()
        forces = values[split:]
        if not least > 0:
            fault = f"det F falls to {least:.2g} inside the cell"
        elif not math.isfinite(energy):
            fault = "the energy or the stress is not finite inside the cell"
        else:
            forces = self._constraints.project(forces)
        return Residual(energy, forces, values[2:split], least, fault)

    def assembler(self, blocks: Floats, targets: Ints) -> Callable[[Load, Floats, bool], Couplings]:
        """A function of (load, w, coupled) that writes K = BᵀAB into a matrix's `blocks`.

        `targets` is as from `BlockMatrix.of_cells`. The couplings are empty unless `coupled`.
        """
        plans = []
        for phase in self._phases:
            plan, own = phase.program.plan, _in_lanes(targets[phase.cells], -1)
            arrays = (plan.halved, plan.places, np.ascontiguousarray(own.swapaxes(-1, -2)))
            counts = (len(plan.steps), len(plan.halved), plan.entries, plan.blocks)
            plans.append((record(*counts, plan.steps, phase.energy.slots, *arrays), arrays))
        bound: dict[tuple[Inputs, bool], tuple[Floats, Floats, list[Callable[[], int]]]] = {}

        def assemble(load: Load, w: Floats, coupled: bool) -> Couplings:
            inputs = load.inputs
            if (inputs, coupled) not in bound:
                columns = inputs.size * coupled
                mixed, direct = np.zeros((len(self._w), columns + 1)), np.zeros((columns, columns))
                arrays = (self._e, self._w, blocks, mixed if coupled else None, direct)
                kernels = [
                    bind(
                        phase.program.library.tangent,
                        *(
                            phase.struct(inputs, self._frame),
                            plan,
                            address(phase.energy.library.second),
                        ),
                        *(*arrays, phase.program.work),
                    )
                    for phase, (plan, _) in zip(self._phases, plans)
                ]
                bound[inputs, coupled] = mixed, direct, kernels
            mixed, direct, kernels = bound[inputs, coupled]
            for output in (blocks, mixed, direct):
                output.fill(0.0)
            self._run(kernels, load, w)
            return Couplings(mixed[: self.size], direct)

        return assemble
