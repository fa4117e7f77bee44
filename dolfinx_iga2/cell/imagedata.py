"""Fields on the cell's grid as one file of VTK's image data, to which each rank adds its slab."""

import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_iga2.cell.grid import Grid
from dolfinx_iga2.support.arrays import paraview_parts
from dolfinx_iga2.support.parallel import shared_errors


def _in_3d(values: np.ndarray) -> np.ndarray:
    """[entry, component], since ParaView's vectors and tensors are three-dimensional."""
    padded = np.pad(values, [(0, 0)] + [(0, 3 - size) for size in values.shape[1:]])
    return padded.reshape(len(values), -1).astype("<i4" if values.dtype.kind == "i" else "<f4")


def _in_parts(arrays: Mapping[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    for name, values in arrays.items():
        for part, index in paraview_parts(name, values.shape[1:]):
            yield part, values[:, *index]


def write_image_data(
    path: str | os.PathLike[str],
    grid: Grid,
    cells: Mapping[str, np.ndarray],
    corners: Mapping[str, np.ndarray],
) -> None:
    """The arrays have a row for each of this rank's cells or corners. Collective."""
    path, comm, flat = Path(path), MPI.Intracomm(grid.comm), (0,) * (3 - grid.dim)
    if path.suffix != ".vti":
        raise ValueError(
            f"the name of an image for ParaView must end in .vti, unlike {path.name!r}"
        )
    extent = " ".join(f"0 {count}" for count in (*grid.basis.cells, *flat))
    spacing = np.divide(grid.size, grid.basis.cells).tolist()
    origin, spacing = [-length / 2 for length in (*grid.size, *flat)], (spacing + spacing)[:3]
    lines = [
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
        '<ImageData WholeExtent="{}" Origin="{} {} {}" Spacing="{} {} {}">'.format(
            extent, *origin, *spacing
        ),
        f'<Piece Extent="{extent}">',
    ]
    blocks, offset = [], 0
    for tag, arrays, extra in (("CellData", cells, 0), ("PointData", corners, 1)):
        shape = [count + extra for count in grid.basis.cells]
        lines.append(f"<{tag}>")
        for name, values in _in_parts(arrays):
            kind, width = "Int32" if values.dtype.kind == "i" else "Float32", 3 ** (values.ndim - 1)
            lines.append(
                f'<DataArray type="{kind}" Name="{name}" NumberOfComponents="{width}" '
                f'format="appended" offset="{offset}"/>'
            )
            blocks.append((offset, shape, values, size := 4 * width * math.prod(shape)))
            offset += 8 + size
        lines.append(f"</{tag}>")
    head = "\n".join(
        [*lines, "</Piece>", "</ImageData>", '<AppendedData encoding="raw">', "_"]
    ).encode()
    # An earlier file stays whole until the new one is.
    draft = path.with_name(f".{path.name}.{comm.bcast(os.getpid())}")
    with shared_errors(comm):
        if comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            with open(draft, "wb") as file:
                file.write(head)
                for start, *_, size in blocks:
                    file.seek(len(head) + start)
                    file.write(size.to_bytes(8, "little"))
                file.seek(len(head) + offset)
                file.write(b"\n</AppendedData>\n</VTKFile>\n")
    # MPI would take what comes before a colon in the name for the kind of file system.
    shared = MPI.File.Open(comm, ("ufs:" if ":" in str(draft) else "") + str(draft), MPI.MODE_RDWR)
    for start, shape, values, _ in blocks:
        own = _in_3d(values).reshape(-1, *shape[1:], 3 ** (values.ndim - 1))
        # In the file, x runs fastest.
        own = np.ascontiguousarray(own.transpose(*reversed(range(grid.dim)), grid.dim))
        starts = [0] * (grid.dim - 1) + [grid.layers.start, 0]
        view = MPI.INT32_T.Create_subarray(
            [*shape[::-1], own.shape[-1]], own.shape, starts
        ).Commit()
        shared.Set_view(len(head) + start + 8, MPI.INT32_T, view)
        shared.Write_all([own, MPI.INT32_T])
        view.Free()
    shared.Close()
    with shared_errors(comm):
        if comm.rank == 0:
            draft.replace(path)
