"""Plastic cells: a path on voxels against FANS's time, and warm solves against elastic ones."""

import json
import time

from mpi4py import MPI

import numpy as np
from common import HERE, peak_gigabytes
from scans import MATRIX, SPHERE, hooke, image, round_trip

import dolfinx_iga2 as iga
from dolfinx_iga2.contract.material import silent
from dolfinx_iga2.contract.response import pack_strain

STEPS, ITERATIONS = 10, (3e-2, 1e-3, 0.0)


def path(count=32, tolerance=1e-9):
    """From the image to the ten stresses, with the kernels compiled."""
    exact = json.loads((HERE.parent / "tests" / "data" / "voxels.json").read_text())["plastic"]
    (bulk, shear), F = MATRIX, np.eye(3) + exact["strain"]
    matrix = iga.materials.j2_plasticity(shear, bulk - 2 * shear / 3, 0.1, 2.0, finite_strain=False)

    def run(count):
        rve = iga.RVE.from_image({0: matrix, 1: hooke(*SPHERE)}, image(count), tolerance=tolerance)
        return iga.load_path(rve, F, steps=1).P[1:]

    run(16)
    unit, start = round_trip(), time.perf_counter()
    P = run(count)
    elapsed, theirs = time.perf_counter() - start, np.array(exact["stress"][str(count)])
    return {
        "seconds": elapsed,
        "round trips": 2 * elapsed / (unit + round_trip()),
        "gigabytes": peak_gigabytes(),
        "error": (np.abs(P - theirs).max(axis=(1, 2)) / np.abs(theirs).max(axis=(1, 2))).max(),
    }


def warm(dim, cells, finite_strain):
    """Mean seconds of a second-order solve with tangents: plastic, and neo-Hooke.

    One point goes to five times its yield strain, and in each load step closes in on its strain as
    a macro iteration does. Commits count too.
    """
    direction = np.array([[1.0, 0.4, 0.1], [0.2, -0.6, 0.0], [0.0, 0.3, -0.2]])[:dim, :dim]
    G = np.zeros((dim,) * 3)
    G[0, 0, 1] = G[0, 1, 0] = 0.5
    fibre, ball = iga.materials.neo_hooke(5.0, 5.0), iga.microstructures.spheres([0.0] * dim, 0.3)
    times = []
    for matrix in (
        iga.materials.j2_plasticity(1.0, 1.5, 0.004, 0.05, finite_strain),
        iga.materials.neo_hooke(1.0, 1.5),
    ):
        rve, best = (
            iga.RVE({0: matrix, 1: fibre}, ball, cells=(cells,) * dim, boundary="periodic"),
            [],
        )
        for _ in range(5 if dim == 2 else 2):
            point, start = rve.at_points(dim, MPI.COMM_SELF, 1, 1e9), time.perf_counter()
            for step in range(1, STEPS + 1):
                for miss in ITERATIONS:
                    size = 0.01 * (step - miss) / STEPS
                    inputs, e = pack_strain(dim, 2, np.eye(dim) + size * direction, size * G)
                    point.evaluate(inputs, e[None], True, silent)
                point.stage()
                point.commit()
            best.append(time.perf_counter() - start)
        times.append(min(best) / STEPS / len(ITERATIONS))
    return times
