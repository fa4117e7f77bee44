"""The packed layout of a material's named inputs."""

import pickle

import numpy as np
import pytest
from helpers import random_strain, relative
from scipy.spatial.transform import Rotation

from dolfinx_iga2.contract.inputs import Input, gradients
from dolfinx_iga2.contract.response import pack_strain

TEMPERATURE = Input("T", "entropy", 0)


@pytest.mark.parametrize("dim", [2, 3])
def test_gradients_turn_by_their_first_index_and_scalars_stay(dim):
    tensors, inputs = random_strain(dim, 3, size=0.3), gradients(dim, 3, TEMPERATURE)
    plain, values = pack_strain(dim, 3, *tensors)
    values = inputs.converted(values, plain)
    values[inputs.blocks["T"]] = 300.0
    R = Rotation.from_rotvec([0, 0, 2.5] if dim == 2 else [1, -2, 0.5]).as_matrix()[:dim, :dim]
    turned = inputs.turned(values, R)
    for name, tensor in zip("FGH", tensors):
        assert relative(inputs.tensor(turned, name), np.tensordot(R, tensor, 1)) < 1e-15
    assert inputs.tensor(turned, "T") == 300.0
    left, _, right = np.linalg.svd(R @ tensors[0])
    assert relative(inputs.polar_rotation(turned), left @ right) < 1e-14


def test_layouts_convert_by_name_and_survive_a_trip_between_ranks():
    first, second = gradients(2, 1, TEMPERATURE), gradients(2, 2, TEMPERATURE)
    assert second.converted(np.arange(1.0, 6), first).tolist() == [1, 2, 3, 4, *[0] * 6, 5]
    assert pickle.loads(pickle.dumps(second)) is second
