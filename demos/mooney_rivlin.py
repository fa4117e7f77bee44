# # A homogeneous Mooney-Rivlin cell
#
# The paper's first experiment. A cell of one first-gradient material deforms uniformly, so it must
# return that material's own energy, stress and tangent to round-off, on any mesh and boundary.

# +
from pathlib import Path

import numpy as np
import paper
from matplotlib.figure import Figure

import dolfinx_iga2 as iga

PAPER_VON_MISES = 6132.72515830
PAPER_ERRORS = {
    (4, "dirichlet"): (6.18e-16, 3.38e-16, 2.23e-16),
    (4, "periodic"): (3.71e-16, 2.24e-16, 1.48e-16),
    (8, "dirichlet"): (1.00e-16, 1.43e-15, 4.45e-16),
    (8, "periodic"): (1.00e-16, 1.43e-15, 4.45e-16),
    (16, "dirichlet"): (8.29e-15, 7.65e-15, 4.68e-15),
    (16, "periodic"): (8.29e-15, 7.65e-15, 4.68e-15),
}
# -


def main(resolutions=(4, 8, 16), output=Path("output")):
    energy = iga.materials.mooney_rivlin()
    exact = iga.Hyperelastic(energy)(paper.F)
    figure = Figure(figsize=(10, 3.2 * len(resolutions)), layout="constrained")
    panels = iter(figure.subplots(len(resolutions), 2).ravel())
    results = {}
    print(f"The paper's von Mises stress is {PAPER_VON_MISES:.8f} MPa; its errors are in brackets.")
    print("cells  boundary   von Mises      E_max(energy)      E_max(P)           E_max(dP/dF)")
    for cells in resolutions:
        for boundary in ("dirichlet", "periodic"):
            rve = iga.RVE(energy, size=paper.SIZE, cells=(cells,) * 3, boundary=boundary)
            r = rve.homogenize(paper.F, order=1)
            errors = [
                paper.max_error(getattr(exact, k), getattr(r, k)) for k in ("energy", "P", "dP_dF")
            ]
            fields = rve.micro().fields()
            von_mises = fields["von_mises"].x.array
            results[cells, boundary] = von_mises, errors
            theirs = PAPER_ERRORS.get((cells, boundary), [np.nan] * 3)
            columns = "  ".join(f"{a:.1e} ({b:.1e})" for a, b in zip(errors, theirs))
            print(f"{cells:4d}³  {boundary:9s}  {von_mises.max():.8f}  {columns}")
            axes = next(panels)
            axes.set_title(f"{cells}³, {boundary}")
            label = "von Mises stress (MPa)"
            iga.plot(fields["von_mises"], axes, displacement=fields["displacement"], label=label)
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "mooney_rivlin.png", dpi=80)
    return results


if __name__ == "__main__":
    main()
