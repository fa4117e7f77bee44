"""Patches from other spline libraries, read through their attributes alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_iga2.splines.patch import Patch


def as_patch(spline: Any, periodic: bool | Sequence[bool] = False) -> Patch:
    """The patch of a splinepy spline, or of a geomdl curve, surface or volume.

    A curve or surface may have more coordinates than directions if the extra ones are constant.
    """
    several = getattr(spline, "patches", None)
    if several is None and type(spline).__name__.endswith("Container"):
        several = spline
    if several is not None:
        raise TypeError(
            f"the {type(spline).__name__} holds {len(several)} patches, and a mesh has only one: "
            "convert one of them"
        )
    if trims := getattr(spline, "trims", ()):
        raise ValueError(
            f"the surface has {len(trims)} trim curve(s), and a patch cannot be trimmed: model "
            "the trimmed shape as a patch of its own, or remove the trims"
        )
    if hasattr(spline, "para_dim"):
        degrees = [int(degree) for degree in spline.degrees]
        knots = [[0] * (p + 1) + [1] * (p + 1) for p in degrees]
        if spline.has_knot_vectors:
            knots = [list(vector) for vector in spline.knot_vectors]
        points, weights = spline.control_points, spline.weights if spline.is_rational else None
        slowest_first = list(reversed(range(len(degrees))))
    elif hasattr(spline, "pdimension"):
        degrees = np.atleast_1d(spline.degree).tolist()
        knots = [spline.knotvector] if len(degrees) == 1 else list(spline.knotvector)
        points, weights = spline.ctrlpts, spline.weights if spline.rational else None
        slowest_first = [[0], [0, 1], [2, 0, 1]][len(degrees) - 1]
    else:
        raise TypeError(f"expected a splinepy or geomdl spline, not {type(spline).__name__}")

    dim = len(degrees)
    counts = [len(knots[k]) - degrees[k] - 1 for k in slowest_first]

    def as_net(flat: Any) -> np.ndarray:
        values = np.asarray(flat, dtype=float).reshape(*counts, -1)
        return np.moveaxis(values, range(dim), slowest_first)

    net = as_net(points)
    spread = np.ptp(net.reshape(-1, net.shape[-1]), axis=0)
    if (spread[dim:] > 1e-13 * spread.max()).any():
        raise ValueError(
            f"the spline has {dim} directions but moves in {net.shape[-1]} coordinates; "
            "curves in the plane and surfaces in space are not supported"
        )
    weights = None if weights is None else as_net(weights)[..., 0]
    return Patch(knots, degrees, net[..., :dim], weights, periodic)
