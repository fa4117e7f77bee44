"""A two-level run with a checkpoint, as a user's script: resumable.py PATH MATERIAL [PAUSE]."""

import json
import sys
import time

from mpi4py import MPI

import numpy as np
from helpers import Plasticity, cantilever, small_rve, tip

import dolfinx_iga2 as iga

MATERIALS = {
    "rve": small_rve,
    "reduced": lambda: small_rve().reduced(1e-6),
    "plastic": Plasticity,
    "mixed": lambda: {0: small_rve(), 1: small_rve().reduced(1e-6), 2: Plasticity()},
}
REGIONS = {"mixed": lambda x: np.digitize(x[0], [0.375, 0.75])}


def two_levels(path, kind, pause=0.0, after_step=None):
    checkpoint, coarse, steps_taken = iga.Checkpoint(path), None, []

    def step_done(load):
        steps_taken.append(load)
        time.sleep(pause)
        if after_step is not None:
            after_step(len(steps_taken))

    for cells, steps in (((2, 1), [0.4, 0.7, 1.0, 0.5]), ((4, 2), [0.6, 0.8])):
        problem, stress, t = cantilever(
            MATERIALS[kind](),
            0.005,
            cells,
            order=1 + (kind != "plastic"),
            regions=REGIONS.get(kind),
        )
        if coarse is not None:
            stress.start_from(coarse)
            t.value = 0.5
        history = problem.solve(
            t, steps, after_step=step_done, checkpoint=checkpoint, progress=False
        )
        coarse = stress
    return {"tip": tip(stress).tolist(), "steps": len(steps_taken), "loads": history.loads}


if __name__ == "__main__":
    result = two_levels(*sys.argv[1:3], *map(float, sys.argv[3:]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
