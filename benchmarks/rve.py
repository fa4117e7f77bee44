"""One RVE: stock DOLFINx's tangent, the full-order solve by stage, and the reduced model."""

import tempfile
import time

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from common import STOCK_FLAGS, peak_gigabytes, seconds
from dolfinx import fem, mesh

# isort: split
import paper
from cook_membrane import membrane, void_rve

import dolfinx_iga2 as iga

INCREMENTS = 20


def strain(step):
    """Towards the paper's F and G. The largest entry of F changes by 0.01 in each step."""
    return np.eye(3) + step / 50 * (paper.F - np.eye(3)), step / 50 * paper.G


def stock():
    """Seconds to compile the tangent on 12³ Q2 cells with an empty cache, and to assemble it."""
    grid = mesh.create_box(MPI.COMM_SELF, [[0] * 3, [0.1] * 3], [12] * 3, mesh.CellType.hexahedron)
    u = fem.Function(fem.functionspace(grid, ("Lagrange", 2, (3,))))
    u.interpolate(lambda x: 0.1 * np.roll(x, 1, axis=0) ** 2)
    energy = iga.materials.fibre_reinforced()(ufl.Identity(3) + ufl.grad(u), ufl.grad(ufl.grad(u)))
    tangent = ufl.derivative(ufl.derivative(energy * ufl.dx(degree=5), u), u)
    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        form = fem.form(
            tangent, jit_options={"cache_dir": cache, "cffi_extra_compile_args": STOCK_FLAGS}
        )
        compiling = time.perf_counter() - start
    matrix = dolfinx.fem.petsc.create_matrix(form)
    return compiling, seconds(lambda: dolfinx.fem.petsc.assemble_matrix(matrix, form), 2)


def first_call():
    return seconds(lambda: void_rve(12).homogenize(*strain(1)))


def dgemm_rate():
    a = np.random.default_rng(0).random((1500, 1500))
    return 2 * 1500**3 / seconds(lambda: a @ a, 3) / 1e9


def warm(cells, boundary):
    """The first solve, and the mean over a path of increments with whatever set-up these need."""
    void_rve(cells, boundary).homogenize(*strain(1))
    rve = void_rve(cells, boundary)
    cold = seconds(lambda: rve.homogenize(*strain(1)))
    total = seconds(lambda: [rve.homogenize(*strain(k + 2)) for k in range(INCREMENTS)])
    return {"seconds": total / INCREMENTS, "cold": cold, "gigabytes": peak_gigabytes()}


def reduced():
    """Seconds per Gauss point, with all tangents, after training on Cook's membrane at 24³."""
    fast = void_rve(24).reduced()
    problem, stress, t = membrane((6, 6, 2), fast)
    problem.solve(t, progress=False)
    F, G = (iga.evaluate(stress.u, stress.points, derivative=k) for k in (1, 2))
    fast.homogenize(np.eye(3) + F, G)
    return seconds(lambda: fast.homogenize(np.eye(3) + F, G), 3) / len(F), repr(fast)
