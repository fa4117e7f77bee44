"""The yardstick: stock DOLFINx on Q2 hexahedra, with the tangent from `ufl.derivative`."""

import tempfile
import time

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh

FLAGS = ["-O2", "-g0", "-march=native"]


def stock_tangent(energy, cells, size):
    """Seconds to compile the tangent with an empty cache, and to assemble it once."""
    grid = mesh.create_box(MPI.COMM_SELF, [[0] * 3, [size] * 3], cells, mesh.CellType.hexahedron)
    u = fem.Function(fem.functionspace(grid, ("Lagrange", 2, (3,))))
    u.interpolate(lambda x: 0.01 * np.roll(x, 1, axis=0) ** 2 / size)
    F, G = ufl.Identity(3) + ufl.grad(u), ufl.grad(ufl.grad(u))
    total = energy(F, G) * ufl.dx(metadata={"quadrature_degree": 5})
    tangent = ufl.derivative(ufl.derivative(total, u), u)
    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        form = fem.form(tangent, jit_options={"cache_dir": cache, "cffi_extra_compile_args": FLAGS})
        compiling = time.perf_counter() - start
    matrix = dolfinx.fem.petsc.create_matrix(form)
    start = time.perf_counter()
    dolfinx.fem.petsc.assemble_matrix(matrix, form)
    matrix.assemble()
    return compiling, time.perf_counter() - start
