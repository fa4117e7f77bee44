"""Pictures of a field on the surface of a 2D or 3D body, drawn with Matplotlib alone."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl

from dolfinx_iga2.fem.mesh import SplineMesh
from dolfinx_iga2.fem.projection import values_in_cells
from dolfinx_iga2.io.paraview import field_mesh, on_spline_mesh
from dolfinx_iga2.support.arrays import Floats, lattice
from dolfinx_iga2.support.parallel import shared_errors

_TILES_ACROSS = 100


class _Faces(NamedTuple):
    """Cell faces: a name that both sides share, a lattice of points, and a value for each tile."""

    names: np.ndarray
    points: Floats
    values: Floats


def _in_cells(field: Any, mesh: Any, local: Floats) -> Floats:
    """[cell, point, component] on the owned cells."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    if on_spline_mesh(field):
        values = values_in_cells(field, mesh, local)
        return values.reshape(count, len(local), int(np.prod(field.ufl_shape)))
    space = field.function_space
    table = space.element.basix_element.tabulate(0, local)[0, :, :, 0]
    return table @ field.x.array.reshape(-1, space.value_size)[space.dofmap.list[:count]]


def _faces(field: Any, mesh: Any, displacement: Any, scale: float, cut: int | None) -> _Faces:
    dim, cells = mesh.topology.dim, mesh.topology.index_map(mesh.topology.dim)
    tiles = int(np.clip(_TILES_ACROSS / cells.size_global ** (1 / dim), 3, 24 if dim == 2 else 10))
    edges = np.linspace(0, 1, tiles + 1)
    planes = [(None, 0)] if dim == 2 else [(axis, end) for axis in range(3) for end in (0, 1)]

    def on_faces(line: Floats) -> Floats:
        flat = lattice([line, line])
        return np.vstack(
            [flat if k is None else np.insert(flat, k, end, axis=1) for k, end in planes]
        )

    corners, geometry = on_faces(edges), mesh.geometry
    nodes = geometry.dofmaps[0][: cells.size_local]
    if isinstance(mesh, SplineMesh):
        points = mesh.atlas.jets(mesh.cells, corners, 0)[0]
    else:
        cmap = geometry.cmaps[0]
        element = basix.create_element(
            basix.ElementFamily.P,
            mesh.basix_cell(),
            cmap.degree,
            basix.LagrangeVariant(cmap.variant),
        )
        points = element.tabulate(0, corners)[0, :, :, 0] @ geometry.x[nodes][..., : geometry.dim]
    shown = np.ones(len(nodes), dtype=bool)
    if cut is not None:
        bounds = np.concatenate(mesh.comm.allgather(geometry.x[:, cut]))
        shown = points[..., cut].mean(axis=1) < (bounds.min() + bounds.max()) / 2
    for function in ufl.algorithms.extract_coefficients(field):
        shown &= ~getattr(function, "void_cells", np.False_)
    if displacement is not None:
        points = points + scale * _in_cells(displacement, mesh, corners)
    values = _in_cells(field, mesh, on_faces((edges[1:] + edges[:-1]) / 2))
    values = values[..., 0] if field.ufl_shape == () else np.linalg.norm(values, axis=-1)
    reference = basix.geometry(mesh.basix_cell())
    vertices = [
        np.arange(4) if k is None else np.flatnonzero(reference[:, k] == e) for k, e in planes
    ]
    names = np.sort(geometry.input_global_indices[nodes[shown][:, vertices]], axis=-1)
    return _Faces(
        names.reshape(-1, 4),
        points[shown].reshape(-1, tiles + 1, tiles + 1, geometry.dim),
        values[shown].reshape(-1, tiles, tiles),
    )


def _camera(view: tuple[float, float]) -> Floats:
    """Rows: right, up and towards the viewer, who looks down -z and then turns and rises."""
    turn, rise = np.radians(view)
    towards = np.array([np.sin(turn) * np.cos(rise), np.sin(rise), np.cos(turn) * np.cos(rise)])
    right = np.array([np.cos(turn), 0.0, -np.sin(turn)])
    return np.array([right, np.cross(towards, right), towards])


def _draw(faces: _Faces, axes: Any, label: str, view: tuple[float, float], limits: Any) -> None:
    from matplotlib import cm, collections, colors

    _, first, counts = np.unique(faces.names, axis=0, return_index=True, return_counts=True)
    points, values = faces.points[first[counts == 1]], faces.values[first[counts == 1]]
    solid = points.shape[-1] == 3
    points = points @ _camera(view).T if solid else np.pad(points, [(0, 0)] * 3 + [(0, 1)])
    low, high = slice(None, -1), slice(1, None)
    around = ((low, low), (high, low), (high, high), (low, high))
    quads = np.stack([points[:, i, j] for i, j in around], axis=-2).reshape(-1, 4, 3)
    lowest, highest = limits or (np.nanmin(values), np.nanmax(values))
    # A uniform field is drawn as such, not as its round-off.
    margin = max(0.0, 1e-6 * max(abs(lowest), abs(highest)) - (highest - lowest))
    scale = cm.ScalarMappable(colors.Normalize(lowest - margin, highest + margin), "viridis")
    shades = scale.to_rgba(values.ravel())
    if solid:
        normals = np.cross(quads[:, 2] - quads[:, 0], quads[:, 3] - quads[:, 1])
        lengths = np.maximum(np.linalg.norm(normals, axis=1), np.finfo(float).tiny)
        shades[:, :3] *= 0.68 + 0.32 * np.abs(normals @ [-0.36, 0.48, 0.8] / lengths)[:, None]
    far_first = np.argsort(quads[..., 2].mean(axis=1), kind="stable")
    tiles, shades = quads[far_first, :, :2], shades[far_first]
    axes.add_collection(
        collections.PolyCollection(tiles, facecolors=shades, edgecolors=shades, linewidths=0.4)
    )
    axes.autoscale_view()
    axes.set_aspect("equal")
    axes.set_axis_off()
    wide = np.ptp(tiles[..., 0]) > 2 * np.ptp(tiles[..., 1])
    bar = axes.figure.colorbar(
        scale, ax=axes, label=label, shrink=0.7, location="bottom" if wide else "right"
    )
    bar.formatter.set_useOffset(False)


@contextlib.contextmanager
def drawing_on(target: Any, size: tuple[float, float]) -> Iterator[Any]:
    """Matplotlib axes: the target itself, or new ones that are then saved to that file."""
    if not isinstance(target, str | os.PathLike):
        yield target
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    yield figure.subplots()
    Path(target).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(target, dpi=130, bbox_inches="tight")


def plot(
    field: Any,
    target: Any,
    *,
    displacement: Any = None,
    scale: float = 1.0,
    label: str = "",
    cut: int | None = None,
    view: tuple[float, float] = (25.0, 20.0),
    limits: tuple[float, float] | None = None,
) -> None:
    """Colour a body by a field. Collective; rank 0 of the field's mesh draws.

    Args:
        field: As for `Writer`. A vector or tensor is shown by its norm.
        target: An image file to write, or Matplotlib axes to draw in.
        displacement: A field that deforms the body, times `scale`.
        label: The colour bar's text.
        cut: An axis; the half of the body at its upper end is cut away.
        view: The degrees by which the camera turns to +x and rises to +y, from looking down -z.
        limits: The ends of the colour bar.
    """
    mesh = field_mesh(field)
    if mesh.topology.cell_name() not in ("quadrilateral", "hexahedron"):
        raise ValueError("plot draws 2D and 3D patches; in 1D, plot the values of iga.evaluate")
    if cut not in (None, *range(mesh.geometry.dim)):
        raise ValueError(f"cut must be an axis below {mesh.geometry.dim}, or None; it is {cut!r}")
    parts = mesh.comm.gather(_faces(field, mesh, displacement, scale, cut))
    with shared_errors(mesh.comm):
        if parts is None:
            return
        faces = _Faces(*map(np.concatenate, zip(*parts)))
        with drawing_on(target, (6.4, 5.2)) as axes:
            _draw(faces, axes, label, view, limits)
