# # The boundary layer of a sheared strip
#
# An endless strip of strain-gradient material, of height 1, is sheared by $U$ between two plates
# that also stop it from straining. The shear strain rises from zero over the length $\ell$:
#
# $$u'(y) = U \frac{1 - \cosh((y - 1/2)/\ell) / \cosh(1/2\ell)}{1 - 2\ell \tanh(1/2\ell)}$$

# +
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from matplotlib.figure import Figure

import dolfinx_iga2 as iga

# -


def main(cells=32, length=0.08, shear=0.01, output=Path("output")):
    patch = iga.box((0, 0), (1, 1), (1, cells), degree=3, periodic=(True, False))
    V = iga.functionspace(iga.create_mesh(MPI.COMM_WORLD, patch), shape=(2,))
    u = iga.Function(V)

    energy = iga.materials.mindlin(mu=1.0, lmbda=1.5, length=length)
    total = energy(ufl.Identity(2) + ufl.grad(u), ufl.grad(ufl.grad(u))) * ufl.dx
    plates = [
        iga.dirichletbc((0, 0), "bottom", V, normal_derivative=(0, 0)),
        iga.dirichletbc((shear, 0), "top", V, normal_derivative=(0, 0)),
    ]
    options = {"ksp_type": "preonly", "pc_type": "lu", "snes_error_if_not_converged": True}
    residual = ufl.derivative(total, u)
    iga.NonlinearProblem(
        residual, u, bcs=plates, petsc_options_prefix="strip_", petsc_options=options
    ).solve()

    y = np.linspace(0, 1, 101)
    strain = iga.evaluate(u, np.c_[0 * y, y], derivative=1)[:, 0, 1] / shear
    layer = np.cosh((y - 0.5) / length) / np.cosh(0.5 / length)
    exact = (1 - layer) / (1 - 2 * length * np.tanh(0.5 / length))
    error = np.abs(strain - exact).max()
    if MPI.COMM_WORLD.rank == 0:
        print(f"Largest error of the shear strain: {error:.1e} U")
        figure = Figure(figsize=(5, 4), layout="constrained")
        axes = figure.subplots()
        axes.plot(exact, y, label="closed form")
        axes.plot(strain[::2], y[::2], ".", label="cubic splines")
        axes.set(xlabel="shear strain / U", ylabel="y")
        axes.legend()
        output.mkdir(parents=True, exist_ok=True)
        figure.savefig(output / "gradient_strip.png", dpi=100)
    return error


if __name__ == "__main__":
    main()
