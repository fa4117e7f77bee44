"""A patch as a distributed DOLFINx mesh: one cell for each knot span."""

import math
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import numpy as np
from dolfinx import fem

from dolfinx_iga2.fem import backend
from dolfinx_iga2.fem.element import SplineDomain
from dolfinx_iga2.splines.patch import Patch
from dolfinx_iga2.splines.tensor import along_axes
from dolfinx_iga2.support.arrays import Floats, Ints
from dolfinx_iga2.support.limits import require_memory
from dolfinx_iga2.support.parallel import shared_errors

CELL_NAMES = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}
# In a thinner share of a direction, the differences of a cell's nodes are mostly round-off.
_THIN_SPAN = 1e-6


class SplineMesh(dolfinx.mesh.Mesh):
    """A DOLFINx mesh that remembers its `patch`. A cell's reference axes are the patch's.

    Attributes:
        holds_map: Whether its own geometry gives the patch's map with all derivatives.
    """

    def __init__(self, plain: dolfinx.mesh.Mesh, patch: Patch, owners: Ints) -> None:
        super().__init__(backend.handle(plain), plain.ufl_domain())
        self.ufl_domain().spline_mesh = self
        self.patch = patch
        thinnest = min(f.widths.min() / f.widths.sum() for f in patch.geometry.factors)
        self.holds_map = patch.weights is None and thinnest > _THIN_SPAN
        self.cell_owners = owners
        # The mesh was given its cells rank by rank.
        flat = np.argsort(owners.ravel(), kind="stable")[self.topology.original_cell_index]
        self.cell_indices = np.stack(np.unravel_index(flat, patch.cells), axis=1)
        self._nodes = self.geometry.x.copy()
        self.cache: dict[Any, Any] = {}

    def require_unmoved(self) -> None:
        """Raise if this rank's nodes are no longer where the patch put them."""
        if not np.array_equal(self.geometry.x, self._nodes):
            raise ValueError(
                "mesh.geometry.x was changed, but a spline mesh must match its patch: "
                "move the control points of a new iga.Patch instead"
            )

    def on_patch(self, values: np.ndarray) -> np.ndarray:
        """A value for each cell of the patch, from one for each local cell. Collective."""
        whole = np.zeros(self.patch.cells, dtype=values.dtype)
        for cells, part in self.comm.allgather((self.cell_indices, values)):
            whole[tuple(cells.T)] = part
        return whole

    def cell_data(self, values: Floats) -> fem.Function:
        """One row of numbers for each local cell, as a coefficient that kernels can read."""
        space = fem.functionspace(self, ("DG", 0, (math.prod(values.shape[1:]),)))
        data = fem.Function(space)
        data.x.array.reshape(-1, *values.shape[1:])[space.dofmap.list[:, 0]] = values
        return data


def spline_mesh(mesh: Any) -> SplineMesh:
    """`mesh`, checked to be a spline mesh that still matches its patch."""
    if not isinstance(mesh, SplineMesh):
        raise TypeError(f"expected a mesh from iga.create_mesh, not {type(mesh).__name__}")
    with shared_errors(mesh.comm):
        mesh.require_unmoved()
    return mesh


def create_mesh(comm: MPI.Comm, patch: Patch) -> SplineMesh:
    """The mesh of a patch, shared out over `comm`. Every rank passes the same patch."""
    if not isinstance(patch, Patch):
        raise TypeError(
            f"patch must be an iga.Patch, not {type(patch).__name__}; "
            "iga.as_patch converts splinepy and geomdl objects"
        )
    if len(set(comm.allgather((patch.cells, patch.degrees, patch.periodic)))) > 1:
        raise ValueError("every rank must pass the same patch to create_mesh")
    dim, degree = patch.dim, _geometry_degree(patch)
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("P", CELL_NAMES[dim], degree, variant, shape=(dim,))

    count = math.prod(patch.cells)
    needed = count * (100 + (300 + 100 * (degree + 1) ** dim) / comm.size)
    with shared_errors(comm):
        require_memory(needed, f"a mesh of {count:,} cells", "use fewer cells")
    owners = _bisect(patch.cells, comm.size)
    mine = np.argwhere(owners == comm.rank)
    shape = tuple(count * degree + 1 for count in patch.cells)
    offsets = np.rint(element.basix_element.points * degree).astype(np.int64)
    strides = np.array([math.prod(shape[k + 1 :]) for k in range(dim)])
    cells = (mine * degree @ strides)[:, None] + offsets @ strides

    # Each rank brings a slab of the nodes; DOLFINx sends them where they are needed.
    local = np.arange(degree) / degree
    axes = [np.r_[f.cell_samples(local), f.breaks[-1]] for f in patch.geometry.factors]
    axes[0] = np.array_split(axes[0], comm.size)[comm.rank]
    nodes = np.zeros((0, dim))
    if len(axes[0]):
        nodes = patch.geometry.on_grid(patch.control_points, axes)[0].reshape(-1, dim)

    partitioner = backend.keep_cells_in_place(comm, len(cells)) if comm.size > 1 else None
    plain = dolfinx.mesh.create_mesh(comm, cells, SplineDomain(element), nodes, partitioner)
    return SplineMesh(plain, patch, owners)


def _geometry_degree(patch: Patch) -> int:
    """The degree of Lagrange cells that hold a polynomial map: 1 where it is multilinear."""
    if patch.weights is not None:
        return max(2, *patch.degrees)
    for k, factor in enumerate(patch.geometry.factors):
        samples = factor.cell_samples((np.arange(factor.degree) + 0.5) / factor.degree)
        second = factor.collocation(samples, 2)
        net = np.moveaxis(patch.control_points, k, 0)
        bending = np.abs(along_axes([second], net)).reshape(len(samples), -1).max(axis=1)
        if (bending > 16 * np.finfo(float).eps * np.abs(net).max() * abs(second).sum(axis=1)).any():
            return max(patch.degrees)
    return 1


def _bisect(shape: tuple[int, ...], ranks: int) -> Ints:
    """The owner of each cell, by cutting the longest direction again and again."""
    owners = np.empty(shape, dtype=np.int32)

    def split(cells: Ints, first: int, count: int) -> None:
        if count == 1 or len(cells) == 0:
            owners[tuple(cells.T)] = first
            return
        cells = cells[np.argsort(cells[:, np.ptp(cells, axis=0).argmax()], kind="stable")]
        half = count // 2
        cut = -(-len(cells) * half // count)
        split(cells[:cut], first, half)
        split(cells[cut:], first + half, count - half)

    split(np.argwhere(np.ones(shape, dtype=bool)), 0, ranks)
    return owners
