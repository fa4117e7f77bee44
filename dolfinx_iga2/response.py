"""What a material returns: energy, stresses and tangents as full tensors."""

import dataclasses
from typing import Any

import numpy as np

from dolfinx_iga2.kernels import strain
from dolfinx_iga2.kernels.strain import Packed
from dolfinx_iga2.support.arrays import Floats, finite_array

STRAINS, STRESSES = "FGH", "PQR"


@dataclasses.dataclass(kw_only=True)
class Response:
    """Stresses P, Q, R conjugate to F, G, H, and their derivatives.

    A tangent has the stress's indices, then the strain's. Over many points, each array has a
    leading axis for these. A block that is left out is None, and counts as zero.
    """

    energy: Any = None
    P: Any = None
    Q: Any = None
    R: Any = None
    dP_dF: Any = None
    dP_dG: Any = None
    dP_dH: Any = None
    dQ_dF: Any = None
    dQ_dG: Any = None
    dQ_dH: Any = None
    dR_dF: Any = None
    dR_dG: Any = None
    dR_dH: Any = None


def pack_strain(dim: int, order: int | None, *tensors: Any) -> Floats:
    """F, G and H, of one point or of many, checked and packed. None stands for zero."""
    given = 1 + max(rank for rank, tensor in enumerate(tensors) if rank == 0 or tensor is not None)
    if order is None:
        order = max(given, 2)
    if order not in (1, 2, 3) or order < given:
        raise ValueError(
            f"order must be 1, 2 or 3, and cover {STRAINS[given - 1]}; it is {order!r}"
        )
    lead = finite_array(tensors[0], "F").shape[:-2][:1]
    packed = np.zeros((*lead, strain.size(dim, order)))
    for rank, (name, tensor) in enumerate(zip(STRAINS, tensors), start=1):
        if tensor is None:
            continue
        values, places = finite_array(tensor, name), strain.places(dim, rank)
        if values.shape != lead + places.shape:
            raise ValueError(
                f"{name} must have shape {lead + places.shape} in {dim}D, not {values.shape}"
            )
        packed[..., places] = values
        if np.abs(packed[..., places] - values).max(initial=0) > 1e-10 * np.abs(values).max(
            initial=0
        ):
            raise ValueError(
                f"{name} must be symmetric in all indices but the first, as derivatives are: "
                "average it over their orders"
            )
    determinant = np.linalg.det(strain.deformation_gradient(packed, dim))
    if (determinant <= 0).any():
        raise ValueError(
            f"F must have det F > 0, not {determinant.min():.3g}. F is I + ∇u, not ∇u alone"
        )
    return packed


def unpack_stress(stress: Floats, dim: int, rank: int) -> Floats:
    """P (rank 1), Q or R of a packed stress."""
    places = strain.places(dim, rank)
    return stress[..., places] / strain.repeats(dim, rank)[places]


def unpack(packed: Packed, dim: int) -> Response:
    order = strain.order_of(dim, packed.stress.shape[-1])
    blocks = {"energy": packed.energy if np.ndim(packed.energy) else float(packed.energy)}
    repeats = strain.repeats(dim, order)
    for row, name in enumerate(STRESSES[:order]):
        blocks[name] = unpack_stress(packed.stress, dim, row + 1)
        if packed.tangent is None:
            continue
        for column, by in enumerate(STRAINS[:order]):
            columns = strain.places(dim, column + 1)
            rows = strain.places(dim, row + 1)[(..., *[None] * columns.ndim)]
            block = packed.tangent[..., rows, columns]
            blocks[f"d{name}_d{by}"] = block / (repeats[rows] * repeats[columns])
    return Response(**blocks)


def pack(response: Any, count: int, dim: int, order: int) -> Packed:
    """A callback's answer for `count` points, checked and packed."""
    if not isinstance(response, Response):
        raise TypeError(f"the callback must return an iga.Response, not {type(response).__name__}")
    size = strain.size(dim, order)

    def block(name: str, *ranks: int) -> Any:
        """Zero if left out; else summed over the tensor entries that share a packed one."""
        value = getattr(response, name)
        if value is None:
            return 0.0
        values = finite_array(value, f"the callback's {name}")
        shape = (count, *(dim,) * (sum(ranks) + len(ranks)))
        if values.shape != shape:
            raise ValueError(f"the callback's {name} must have shape {shape}, not {values.shape}")
        values = values.reshape(count, *(dim ** (rank + 1) for rank in ranks))
        for rank in ranks:
            values = np.tensordot(values, np.eye(size)[strain.places(dim, rank).ravel()], (1, 0))
        return values

    energy, stress = np.zeros(count) + block("energy"), np.zeros((count, size))
    tangent = np.zeros((count, size, size))
    for row, name in enumerate(STRESSES[:order], start=1):
        stress += block(name, row)
        for column, by in enumerate(STRAINS[:order], start=1):
            tangent += block(f"d{name}_d{by}", row, column)
    return Packed(energy, stress, tangent)
