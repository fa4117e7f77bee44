"""Hand each Gauss point of a refined problem the state of the nearest coarse one."""

from typing import TYPE_CHECKING

import numpy as np

from dolfinx_iga2.fem.quadrature import GaussPoints
from dolfinx_iga2.support.arrays import Ints
from dolfinx_iga2.support.parallel import shared_errors

if TYPE_CHECKING:
    from dolfinx_iga2.macro.stress import HomogenizedStress


def nearest_points(fine: GaussPoints, numbers: Ints, coarse: GaussPoints) -> Ints:
    """For the fine points with these numbers, the nearest coarse ones in parameter space."""
    patch, each = fine.mesh.patch, len(fine.weights)
    cells, local = np.unravel_index(numbers // each, patch.cells), fine.local[numbers % each]
    parameters = [
        factor.breaks[cells[k]] + factor.widths[cells[k]] * local[:, k]
        for k, factor in enumerate(patch._geometry.factors)
    ]
    holders, within = coarse.mesh.patch._geometry.locate(np.stack(parameters, axis=1))
    distances = np.linalg.norm(within[:, None] - coarse.local, axis=-1)
    flat = np.ravel_multi_index(tuple(holders.T), coarse.mesh.patch.cells)
    return flat * len(coarse.weights) + distances.argmin(axis=1)


def inherit_states(fine: "HomogenizedStress", coarse: "HomogenizedStress") -> None:
    comm = fine._sharing.comm
    wanted = fine._sharing.working[list(fine._material.wanted_points())]
    sources, which = np.unique(
        nearest_points(fine._gauss, wanted, coarse._gauss), return_inverse=True
    )
    workers = coarse._sharing.worker(sources)
    requests = comm.alltoall([sources[workers == rank] for rank in range(comm.size)])
    with shared_errors(comm):
        replies = [coarse._material.export(coarse._sharing.positions(asked)) for asked in requests]
    received = [state for reply in comm.alltoall(replies) for state in reply]
    position = np.argsort(np.argsort(workers, kind="stable"))
    with shared_errors(comm):
        fine._material.adopt(received, position[which].tolist(), coarse._material)
