"""The sides of a patch: their facets, their measure and their control points."""

from collections.abc import Sequence
from typing import Any

import basix
import dolfinx.mesh
import numpy as np
import ufl
from numpy.typing import ArrayLike

from dolfinx_iga2.fem.mesh import SplineMesh, spline_mesh
from dolfinx_iga2.fem.space import SplineSpace, spline_space
from dolfinx_iga2.splines.patch import Patch
from dolfinx_iga2.splines.singular import collapsed_directions, is_pole
from dolfinx_iga2.support.arrays import Ints, integer, lattice

SIDES = ("left", "right", "bottom", "top", "front", "back")
type Sides = str | Sequence[str] | None


def side_numbers(patch: Patch, sides: Sides) -> list[int]:
    """2 × direction + end for each named side; for None, every side but seams and poles."""
    known = SIDES[: 2 * patch.dim]
    if sides is None:
        open_sides = [side for side in range(len(known)) if not patch.periodic[side // 2]]
        return [side for side in open_sides if not is_pole(patch, side)]
    if not isinstance(sides, str | list | tuple | set):
        raise TypeError(f"sides must be a name or a list of names out of {known}, not {sides!r}")
    names = [sides] if isinstance(sides, str) else list(sides)
    if not names:
        raise ValueError(f"sides is empty; name some of {known}")
    for name in names:
        if name not in known:
            raise ValueError(f"unknown side {name!r}: a {patch.dim}D patch has {known}")
        if patch.periodic[known.index(name) // 2]:
            raise ValueError(f"side {name!r} is no boundary: its direction is periodic")
    return sorted({known.index(name) for name in names})


def _reference_entities(mesh: SplineMesh, dim: int) -> list[list[int | None]]:
    """For each sub-entity of the cell and each direction: the end that it lies at, or None."""
    corners = basix.geometry(mesh.basix_cell())
    return [
        [int(column[0]) if np.ptp(column) == 0 else None for column in corners[vertices].T]
        for vertices in basix.topology(mesh.basix_cell())[dim]
    ]


def side_facets(mesh: SplineMesh, side: int) -> Ints:
    """The local (cell, facet of that cell) pairs on a side."""
    direction, end = divmod(side, 2)
    cells = np.flatnonzero(
        mesh.cell_indices[:, direction] == end * (mesh.patch.cells[direction] - 1)
    )
    facets = [ends[direction] for ends in _reference_entities(mesh, mesh.patch.dim - 1)]
    return np.column_stack([cells, np.full(len(cells), facets.index(end))])


def exterior_facets(mesh: SplineMesh) -> Ints:
    """The pairs of all sides that have an area. A periodic seam is no boundary."""
    sides = [s for s in side_numbers(mesh.patch, None) if not collapsed_directions(mesh.patch, s)]
    pairs = [side_facets(mesh, side) for side in sides]
    return np.vstack([np.zeros((0, 2), dtype=int), *pairs])


def _cell_entities(mesh: SplineMesh, dim: int) -> Ints:
    mesh.topology.create_connectivity(mesh.patch.dim, dim)
    entities = mesh.topology.connectivity(mesh.patch.dim, dim).array
    return entities.reshape(len(mesh.cell_indices), len(_reference_entities(mesh, dim)))


def ds(mesh: SplineMesh, sides: Sides = None, metadata: dict[str, Any] | None = None) -> Any:
    """The measure of the named sides; by default, of the whole boundary."""
    numbers = side_numbers(spline_mesh(mesh).patch, sides)
    if not numbers:
        raise ValueError("the patch closes on itself everywhere, so it has no boundary")
    if ds not in mesh.cache:
        dim = mesh.patch.dim - 1
        of_cells = _cell_entities(mesh, dim)
        groups = [of_cells[tuple(side_facets(mesh, side).T)] for side in range(2 * dim + 2)]
        # A collapsed side adds nothing to an integral but the NaN of its normal.
        groups = [g[:0] if collapsed_directions(mesh.patch, k) else g for k, g in enumerate(groups)]
        facets = np.concatenate(groups)
        values = np.repeat(np.arange(len(groups), dtype=np.int32), [len(g) for g in groups])
        order = np.argsort(facets)
        mesh.cache[ds] = dolfinx.mesh.meshtags(mesh, dim, facets[order], values[order])
    tags = mesh.cache[ds]
    return ufl.Measure("ds", mesh, tuple(numbers), metadata=metadata, subdomain_data=tags)


def points_near(V: SplineSpace, sides: Sides, layers: int) -> Ints:
    """The local control points in the outermost layers of the sides."""
    basis = V.control.basis
    index = np.unravel_index(V.control.points, basis.shape)
    near = np.zeros(len(V.control.points), dtype=bool)
    for side in side_numbers(V.mesh.patch, sides):
        direction, end = divmod(side, 2)
        count = basis.shape[direction]
        if layers > count:
            raise ValueError(f"layers is {layers}, but {SIDES[side]!r} has only {count} behind it")
        near |= (count - 1 - index[direction] if end else index[direction]) < layers
    return np.flatnonzero(near)


def _as_dofs(V: SplineSpace, points: Ints) -> Ints:
    return V.entries(points) if V.parent else points.astype(np.int32)


def boundary_dofs(V: SplineSpace, sides: Sides = None, layers: int = 1) -> Ints:
    """The dofs of the named sides, for `fem.dirichletbc`. V may be a component, `W.sub(i)`.

    One layer of control points sets the value on a side, and two the normal derivative as well.
    """
    return _as_dofs(V, points_near(spline_space(V), sides, integer(layers, "layers", 1)))


def locate_dofs(V: SplineSpace, dim: int, entities: ArrayLike) -> Ints:
    """The dofs whose functions do not vanish on the given mesh entities. Collective.

    Fixing them fixes the value there. Where the entities end, the constraint fades out over the
    next `degree` cells.
    """
    mesh, basis = spline_space(V).mesh, V.control.basis
    if integer(dim, "dim", 0) > basis.dim:
        raise ValueError(f"dim must be at most {basis.dim}, not {dim}")
    chosen = np.isin(_cell_entities(mesh, dim), entities)
    slots = lattice([np.arange(degree + 1) for degree in basis.degrees])
    marks = np.zeros((len(V.control.points)), dtype=bool)
    for entity, ends in enumerate(_reference_entities(mesh, dim)):
        cells = np.flatnonzero(chosen[:, entity])
        alive = np.ones((len(cells), basis.local_size), dtype=bool)
        for k, end in enumerate(ends):
            if end is not None:
                values = basis.factors[k].extraction[mesh.cell_indices[cells, k], :, -end]
                alive &= values[:, slots[:, k]] > 0
        marks[V.control.cell_dofs[cells][alive]] = True
    everywhere = np.concatenate(mesh.comm.allgather(V.control.points[marks]))
    return _as_dofs(V, np.flatnonzero(np.isin(V.control.points, everywhere)))
