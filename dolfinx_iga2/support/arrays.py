"""Array types, and checks that turn a user's argument into an array or a clear error."""

import math
import operator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dolfinx_iga2.support.limits import require_memory

type Floats = NDArray[np.float64]
type Ints = NDArray[np.integer[Any]]
type Bools = NDArray[np.bool_]

EPSILON = float(np.finfo(float).eps)


def finite_array(value: Any, name: str) -> Floats:
    """A float copy of `value`, which must be a regular array of finite real numbers."""
    try:
        given = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a regular array: its rows differ in length") from error
    if given.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers, not {type(value).__name__}")
    # A broadcast view takes no room until it is copied.
    require_memory(9.0 * given.size, f"{name}, with {given.size:,} entries,", "pass it in parts")
    if not np.isfinite(given).all():
        raise ValueError(f"{name} holds NaN or infinity; every entry must be finite")
    return np.array(given, dtype=np.float64, order="C")


def positive_array(value: Any, name: str) -> Floats:
    """As `finite_array`, with every entry above zero."""
    values = finite_array(value, name)
    if (values <= 0).any():
        raise ValueError(f"{name} must be positive, not {values.min()}")
    return values


def as_labels(values: Any, name: str) -> Ints:
    labels = np.asarray(values)
    if labels.dtype.kind not in "biu":
        raise TypeError(
            f"{name} must hold integers or booleans, not {labels.dtype}; convert with astype(int)"
        )
    return labels


def integer(value: Any, name: str, minimum: int) -> int:
    """`value` as an int of at least `minimum`."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {number}")
    return number


def per_direction(value: Any, dim: int, name: str) -> tuple[Any, ...]:
    """One entry for each direction, from a single value or a sequence of `dim`."""
    if np.ndim(value) == 0:
        return (value,) * dim
    if len(value) != dim:
        raise ValueError(f"{name} needs one entry, or one for each of {dim} directions: {value!r}")
    return tuple(value)


def integers_per_direction(value: Any, dim: int, name: str, minimum: int) -> tuple[int, ...]:
    """One int of at least `minimum` for each direction."""
    return tuple(integer(entry, name, minimum) for entry in per_direction(value, dim, name))


def lattice(axes: list[Any]) -> NDArray[Any]:
    """All combinations of the axes' entries, one per row, with the last axis running fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def aligned_zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    raw = np.zeros(math.prod(shape) + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + math.prod(shape)].reshape(shape)


def scattered(*shape: int) -> Floats:
    """Numbers spread over [-1, 1]. Stored files depend on them, so no generator makes them."""
    count = np.arange(1, math.prod(shape) + 1, dtype=np.int64) % 65521
    return ((count * count * 7919 + count * 104729) % 65521 / 32760 - 1).reshape(shape)


def chunks(count: int, entries_each: int) -> list[slice]:
    """Slices that cover `count` items, so that temporaries stay near a million entries."""
    step = max(1, 2**20 // max(1, entries_each))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
