"""Hand each Gauss point of a refined problem the state of the nearest coarse one."""

import numpy as np
import scipy.spatial

from dolfinx_iga2.contract.material import MaterialState
from dolfinx_iga2.fem.quadrature import GaussPoints
from dolfinx_iga2.macro.evaluator import StressEvaluator
from dolfinx_iga2.support.arrays import Floats, Ints


def _nearest_points(gauss: GaussPoints, among: Ints, parameters: Floats) -> Ints:
    """The nearest in the cell that holds each point; where that has another material, anywhere."""
    patch = gauss.mesh.patch
    cells, local = patch.geometry.locate(parameters)
    slots = np.linalg.norm(local[:, None] - gauss.local, axis=-1).argmin(axis=1)
    numbers = np.ravel_multi_index(tuple(cells.T), patch.cells) * len(gauss.weights) + slots
    if (foreign := ~np.isin(numbers, among)).any():
        tree = scipy.spatial.KDTree(patch(gauss.parameters(among)))
        numbers[foreign] = among[tree.query(patch(parameters[foreign]))[1]]
    return numbers


def inherit_states(fine: StressEvaluator, coarse: StressEvaluator) -> None:
    """Each region inherits from the one with its label. Two sole materials always match."""
    alone = len(fine.regions) == len(coarse.regions) == 1
    for label, points in fine.regions.items():
        source = next(iter(coarse.regions.values())) if alone else coarse.regions.get(label)
        state = MaterialState()
        if source is not None:
            parameters = fine.gauss.parameters(points.stateful_numbers())
            state = source.fetch_state(
                _nearest_points(coarse.gauss, source.sharing.numbers, parameters)
            )
        points.set_state(state)
    fine.level = coarse.level + 1
