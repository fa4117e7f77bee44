"""Tell the user where the geometry that is solved is not the one that was given."""

import numpy as np

from dolfinx_iga2.cell.phases import Geometry, colour_advice
from dolfinx_iga2.cell.problem import SOFT, CellProblem
from dolfinx_iga2.splines.tensor import gauss_rule
from dolfinx_iga2.support.arrays import Ints
from dolfinx_iga2.support.errors import warn_of_accuracy

# The staircase of a round void on a usual mesh changes its volume by up to this share,
VOLUME_ERROR = 0.1
# and puts up to this share of it in the wrong place.
_MISPLACED = 0.35
# So many points measure a fraction of 1% to about a fiftieth of itself.
_PROBES = 2**16
_STRETCH = 1.02


def check_geometry(problem: CellProblem, geometry: Geometry, size_is_scalar: bool) -> None:
    if geometry.image is not None and size_is_scalar:
        _check_voxels(geometry.image, problem.grid.size[0])
    if floating := int(problem.phases.floating.sum()):
        warn_of_accuracy(
            f"{floating} solid cells float in the void. They carry no load and are counted as "
            "void: if they should be attached, use more cells"
        )
    if len(problem.phases.labels) > 1:
        _check_sampling(problem, geometry)
        _check_clamped_voids(problem)


def _check_voxels(image: Ints, size: float) -> None:
    """An axis along which nothing changes may have any length."""
    counts = [n for k, n in enumerate(image.shape) if (image != image.take([0], axis=k)).any()]
    stretch, colours = max(counts, default=1) / min(counts, default=1), colour_advice(image.shape)
    if stretch > _STRETCH or colours:
        fitting = tuple(float(f"{size * n / max(image.shape):.6g}") for n in image.shape)
        warn_of_accuracy(
            f"phases has shape {image.shape} but size is one number, so the {image.ndim}D "
            f"cell's voxels are stretched {max(image.shape) / min(image.shape):.3g} to 1. Pass "
            f"size={fitting} for equal sides, or any tuple if the stretch is meant{colours}"
        )


def probes(dim: int, count: int) -> np.ndarray:
    """Points of the unit cube that no lattice aliases: Kronecker's sequence of square roots."""
    return (0.5 + np.outer(np.arange(1, count + 1), np.sqrt([2.0, 3.0, 5.0][:dim]))) % 1


def _check_sampling(problem: CellProblem, geometry: Geometry) -> None:
    """A Gauss point stands for the box around it that has its weight."""
    grid, phases, unit = problem.grid, problem.phases, probes(problem.dim, _PROBES)
    found = geometry.labels_at((unit - 0.5) * grid.size)
    cells, local = np.divmod(unit * grid.basis.cells, 1)
    cells = np.ravel_multi_index(tuple(cells.astype(int).T), grid.basis.cells)
    edges = np.cumsum(gauss_rule(grid.degree + 1)[1])[:-1]
    slots = np.ravel_multi_index(tuple(np.digitize(local, edges).T), (grid.degree + 1,) * grid.dim)
    # Floating cells have had their own warning.
    solved = np.where(
        phases.floating[cells], found, np.array(phases.labels)[phases.index[cells, slots]]
    )
    labels, counts = np.unique(
        found if geometry.image is None else geometry.image, return_counts=True
    )
    given = dict(zip(map(int, labels), counts / counts.sum()))
    faults = []
    for label, fraction in phases.volume_fractions().items():
        true, own, taken = given.get(label, 0.0), found == label, solved == label
        count, misplaced = int(own.sum()), int((own & ~taken).sum())
        # The probes themselves may miss by three standard deviations.
        error = abs(int(taken.sum()) - count) - 3 * np.sqrt((own != taken).sum())
        if true > 0 and fraction == 0 and not phases.floating[cells[own]].any():
            text = f"is too thin for the mesh and is left out, with its {true:.2%} of the volume"
            faults.append((np.inf, f"phase {label} {text}"))
        elif error > VOLUME_ERROR * count:
            text = f"takes {true:.2%} of the volume, but {fraction:.2%} on the mesh"
            faults.append((error / max(count, 1), f"phase {label} {text}"))
        elif misplaced - 3 * np.sqrt(count) > _MISPLACED * count:
            text = (
                f"the mesh puts another phase in {misplaced / count:.0%} of phase {label}'s place"
            )
            faults.append((0.0, text))
    if faults:
        remedy = (
            "" if geometry.image is None else f", best {geometry.image.shape}, one for each voxel"
        )
        warn_of_accuracy(f"{max(faults)[1]}: use more cells than {grid.basis.cells}{remedy}")


def _check_clamped_voids(problem: CellProblem) -> None:
    if problem.formulation.boundary != "dirichlet":
        return
    moduli = problem.cell_moduli()
    soft = (moduli < SOFT * moduli.max()).reshape(problem.grid.basis.cells)
    share = np.mean([soft.take([0, -1], axis=k).mean() for k in range(soft.ndim)])
    if 0 < share < 1:
        warn_of_accuracy(
            f'a void or a very soft phase takes {share:.0%} of the boundary, which "dirichlet" '
            "clamps. The stiff parts cannot bend or turn there, so the cell may be several times "
            'too stiff: use boundary="periodic", or a cell that holds many more pores or particles'
        )
