"""The macro scale: its tangent, its speed-up on two ranks, and the monolithic scheme."""

from mpi4py import MPI  # noqa: F401

import dolfinx.fem.petsc
import numpy as np
import ufl
from common import STOCK_FLAGS, peak_gigabytes, seconds
from dolfinx import fem

# isort: split
from cook_membrane import TIP, membrane, void_rve
from dolfinx_iga2.kernels import strain
from dolfinx_iga2.points import PointMaterial

import dolfinx_iga2 as iga
from dolfinx_iga2.splines.jets import multi_indices


def tangent():
    """Seconds per cell: the tuned assembly, and stock DOLFINx's with these moduli on Q2."""
    problem, stress, _ = membrane((8, 8, 2), iga.Hyperelastic(iga.materials.fibre_reinforced()))
    stress._update(tangent=True)
    moduli = stress._gauss.function((27, 27))
    stress._gauss.assign(moduli, stress._response.tangent)

    def packed(u):
        directions = [np.repeat(range(3), index).tolist() for index in multi_indices(3, 2)[1:]]
        return ufl.as_vector([u[i].dx(*each) for each in directions for i in range(3)])

    V = fem.functionspace(stress.u.function_space.mesh, ("Lagrange", 2, (3,)))
    work = ufl.dot(packed(ufl.TestFunction(V)), moduli * packed(ufl.TrialFunction(V))) * stress.dx
    form = fem.form(work, jit_options={"cffi_extra_compile_args": STOCK_FLAGS})
    matrix = dolfinx.fem.petsc.create_matrix(form)
    stock = seconds(lambda: dolfinx.fem.petsc.assemble_matrix(matrix, form), 3)
    return seconds(problem._system.assemble_jacobian, 5) / 128, stock / 128


def cook(monolithic=False):
    """Four of the paper's load steps in full order, on a single macro cell."""
    rve = void_rve(12)
    rve.homogenize(np.eye(3))
    problem, stress, t = membrane((1, 1, 1), Monolithic(rve) if monolithic else rve)
    time = seconds(lambda: problem.solve(t, [0.1, 0.2, 0.3, 0.4], progress=False))
    return time, iga.evaluate(stress.u, [TIP])[0].tolist(), peak_gigabytes()


class Monolithic(PointMaterial):
    """One micro Newton step for each macro one. Every point keeps its own sensitivities."""

    dim = 3

    def __init__(self, rve):
        self.solver, self.states = rve._solver, {}

    def _at_points(self, comm, count, memory):
        return self

    def version(self):
        return b""

    def evaluate(self, strains, tangent, report):
        solver, results = self.solver, []
        rest = strain.identity(3, 2), solver.rest.w, solver.sensitivity
        for point, e in enumerate(strains):
            before, w, sensitivity = self.states.get(point, rest)
            w = w + sensitivity @ (e - before)
            state = solver.grid.residual(e, w)
            solver.stiffness.rotation = solver.frame(e)
            moduli, sensitivity, step = solver._condense(e, w, state.forces)
            self.states[point] = e, w + step, sensitivity
            results.append(
                strain.Packed(state.energy, state.stress + state.forces @ sensitivity, moduli)
            )
        return strain.stacked(results, strains, True)
