# # The size effect in a perforated beam
#
# A cantilever of height 1 has $n$ rows of square holes. With few rows, the cell is not small
# against the beam, and the bending stiffness depends on $n$. Classical homogenization cannot see
# that. Second-order homogenization can, through the stiffness against $G$. Both are compared with
# a beam whose holes are all resolved, by the work of the end load.

# +
from pathlib import Path

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

import dolfinx_iga2 as iga

LENGTH, LOAD = 6, 1e-4
comm = MPI.COMM_WORLD


def linear_elastic(F):
    strain = ufl.sym(F) - ufl.Identity(2)
    return ufl.inner(strain, strain) + 0.75 * ufl.tr(strain) ** 2


def in_hole(x, pitch):
    """The holes are half as wide as the cells that they are centred in."""
    return (np.abs(x[:2] / pitch % 1 - 0.5) < 0.25).all(axis=0)


def cantilever(cells, degree, continuity=None):
    mesh = iga.create_mesh(comm, iga.box((0, 0), (LENGTH, 1), cells, degree))
    V = iga.functionspace(mesh, (2,), continuity=continuity)
    clamp = fem.dirichletbc(np.zeros(2), iga.boundary_dofs(V, "left"), V)
    return iga.Function(V), ufl.TestFunction(V), clamp, iga.ds(mesh, "right")


def deflection(u, end):
    return comm.allreduce(fem.assemble_scalar(iga.form(-u[1] * end)))


# -

# The resolved beam and the RVE use the same cells, so that only the homogenization differs.


def resolved(rows, detail):
    u, v, clamp, end = cantilever((LENGTH * rows * detail, rows * detail), 2, continuity=0)
    mesh = u.function_space.mesh
    solid = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    solid.x.array[cells] = np.where(
        in_hole(dolfinx.mesh.compute_midpoints(mesh, 2, cells).T, 1 / rows), 1e-9, 1
    )
    total = solid * linear_elastic(ufl.Identity(2) + ufl.grad(u)) * ufl.dx + LOAD * u[1] * end
    options = {
        "snes_type": "ksponly",
        "ksp_type": "preonly",
        "pc_type": "lu",
        "ksp_error_if_not_converged": True,
    }
    residual = ufl.derivative(total, u, v)
    iga.NonlinearProblem(
        residual, u, bcs=[clamp], petsc_options_prefix="beam_", petsc_options=options
    ).solve()
    return deflection(u, end)


# The residual alone sets the order: with `stress.P` only, the RVE never sees $G$.


def homogenized(rows, detail, second_order):
    pitch = 1 / rows
    rve = iga.RVE(
        {0: linear_elastic, 1: None},
        lambda x: in_hole(x + pitch / 2, pitch),
        size=pitch,
        cells=(detail, detail),
        boundary="periodic-mean",
        continuity=0,
    )
    u, v, clamp, end = cantilever((4 * LENGTH, 4), 3)
    stress = iga.HomogenizedStress(u, rve.reduced(1e-6))
    internal = ufl.inner(stress.P, ufl.grad(v))
    if second_order:
        internal += ufl.inner(stress.Q, ufl.grad(ufl.grad(v)))
    iga.MacroProblem(internal * stress.dx + LOAD * v[1] * end, stress, [clamp]).solve(
        progress=False
    )
    return deflection(u, end)


def main(all_rows=(1, 2, 4, 8), detail=8, output=Path("output")):
    table = np.array(
        [
            [resolved(n, detail), homogenized(n, detail, False), homogenized(n, detail, True)]
            for n in all_rows
        ]
    )
    if comm.rank == 0:
        print("rows  resolved deflection  error of first order  error of second order")
        for rows, (exact, first, second) in zip(all_rows, table):
            print(
                f"{rows:4d}  {exact:19.6f}  {first / exact - 1:+20.1%}  {second / exact - 1:+21.1%}"
            )
        figure = Figure(figsize=(6, 4), layout="constrained")
        axes = figure.subplots()
        axes.plot(all_rows, table, "o-", label=["resolved", "first order", "second order"])
        axes.set(xlabel="rows of holes", ylabel="end deflection", xticks=all_rows)
        axes.legend()
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(output / "perforated_beam.png", dpi=100)
    return table


if __name__ == "__main__":
    main()
