"""Hand each Gauss point of a refined problem the state of the nearest coarse one."""

import numpy as np

from dolfinx_iga2.fem.quadrature import GaussPoints
from dolfinx_iga2.macro.evaluator import StressEvaluator
from dolfinx_iga2.support.arrays import Floats, Ints


def _nearest_points(gauss: GaussPoints, parameters: Floats) -> Ints:
    patch = gauss.mesh.patch
    cells, local = patch.geometry.locate(parameters)
    slots = np.linalg.norm(local[:, None] - gauss.local, axis=-1).argmin(axis=1)
    return np.ravel_multi_index(tuple(cells.T), patch.cells) * len(gauss.weights) + slots


def inherit_states(fine: StressEvaluator, coarse: StressEvaluator) -> None:
    sources = _nearest_points(coarse.gauss, fine.gauss.parameters(fine.points.stateful_numbers()))
    fine.points.set_state(coarse.points.fetch_state(sources))
    fine.level = coarse.level + 1
