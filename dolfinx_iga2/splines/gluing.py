"""Find the sides of patches that coincide, and give them the same knots."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from dolfinx_iga2.splines.atlas import Atlas, Joint, Side
from dolfinx_iga2.splines.basis import Basis
from dolfinx_iga2.splines.inverse import distances
from dolfinx_iga2.splines.patch import Patch
from dolfinx_iga2.splines.singular import collapsed_directions
from dolfinx_iga2.support.arrays import EPSILON, Floats, lattice

# As shares of a side's size: two sides coincide within the first, and touch within the second.
_COINCIDE, _TOUCH = 1e-9, 1e-5
# Knots of two sides that are this close, as a share of their range, are one.
_SAME_KNOT = 1e-9
# Where a side is looked for on others. No two are mirror images, so none hides a reversal.
_PROBES = np.array([0.002, 0.13, 0.37, 0.59, 0.83, 0.997])


def glued(patches: Sequence[Patch]) -> Atlas:
    """The patches, elevated and refined as far as their common sides need."""
    if len(kinds := {(patch.dim, patch.gdim) for patch in patches}) > 1:
        raise ValueError(
            "all patches must have as many directions and as many coordinates, but these have "
            f"{sorted(kinds)}"
        )
    faces = [_Face(patches, side) for side in Atlas(patches).sides() if _is_open(patches, side)]
    joints: dict[Side, Joint] = {}
    apart = []
    for first, second in _close_pairs(faces):
        if (joint := first.joint_with(second)) is None:
            apart.append((first, second))
            continue
        for own in (joint, joint.reversed()):
            if (earlier := joints.setdefault(own.first, own)) is not own:
                raise ValueError(
                    f"{own.first} coincides with both {earlier.second} and {own.second}: at most "
                    "two patches can share a side"
                )
    _require_no_overlap(patches)
    for first, second in apart:
        first.require_apart(second)
        second.require_apart(first)
    interfaces = [joint for side, joint in joints.items() if side < joint.second]
    patches = _with_common_knots(_with_common_degree(patches, interfaces), interfaces)
    return Atlas(patches, interfaces)


def _require_no_overlap(patches: Sequence[Patch]) -> None:
    inner, unit = [], lattice([_PROBES] * patches[0].dim)
    for patch in patches:
        low, high = np.array([knots[[0, -1]] for knots in patch.knots]).T
        inner.append(patch(low + unit * (high - low)))
    points = np.vstack(inner)
    owners = np.arange(len(points)) // len(unit)
    for number, patch in enumerate(patches):
        net = patch.control_points.reshape(-1, patch.gdim)
        reach = _COINCIDE * np.ptp(net, axis=0).max()
        is_near = ((points >= net.min(axis=0) - reach) & (points <= net.max(axis=0) + reach)).all(1)
        near = np.flatnonzero(is_near & (owners != number))
        if len(near) and len(inside := near[distances(patch, points[near]) <= reach]):
            raise ValueError(
                f"the patches {owners[inside[0]]} and {number} overlap, as at "
                f"{points[inside[0]].tolist()}: they may share only sides, edges and corners"
            )


def _is_open(patches: Sequence[Patch], side: Side) -> bool:
    patch = patches[side.patch]
    return not (patch.periodic[side.direction] or collapsed_directions(patch, side.number))


class _Face:
    """A side's geometry, in parameters that run from 0 to 1."""

    def __init__(self, patches: Sequence[Patch], side: Side) -> None:
        self.side, self.patch = side, patches[side.patch]
        net = side.layer(self.patch.control_points).reshape(-1, self.patch.gdim)
        whole = self.patch.control_points.reshape(-1, self.patch.gdim)
        self.low, self.high = net.min(axis=0), net.max(axis=0)
        self.size = float(np.ptp(net if self.patch.dim > 1 else whole, axis=0).max())
        self._noise = 100 * EPSILON * np.abs(net).max()
        lines = [_PROBES] * self.patch.dim
        lines[side.direction] = np.array([float(side.end)])
        self._probes = lattice(lines)
        self.points = self.at(self._probes)[0]

    def at(self, unit: Floats) -> tuple[Floats, Floats]:
        """The points, and the weight function there."""
        basis = self.patch.geometry
        low, high = np.array([factor.breaks[[0, -1]] for factor in basis.factors]).T
        cells, local = basis.locate(low + unit * (high - low))
        values = basis.tabulate(cells, local[:, None])[0, :, 0]
        inverse = values / basis.weights_or_ones.ravel()[basis.cell_dofs(cells)]
        return self.patch.jets(cells, local[:, None], 0)[0, :, 0], 1 / inverse.sum(axis=1)

    def joint_with(self, other: "_Face") -> Joint | None:
        """If they are one map, in some orientation."""
        count, allowed = self.patch.dim - 1, _COINCIDE * self.size + self._noise
        for axes in itertools.permutations(range(count)):
            for flips in itertools.product((False, True), repeat=count):
                joint = Joint(self.side, other.side, axes, flips)
                if np.abs(other.at(joint.across(self._probes))[0] - self.points).max() > allowed:
                    continue
                unit = np.r_[self.in_every_cell(), joint.reversed().across(other.in_every_cell())]
                (mine, weights), (theirs, others) = self.at(unit), other.at(joint.across(unit))
                ratios = weights / others
                if np.abs(mine - theirs).max() <= allowed and np.ptp(ratios) <= 1e-8 * ratios[0]:
                    return joint
        return None

    def in_every_cell(self) -> Floats:
        factors = self.patch.geometry.factors
        lines = [_unit(f, f.cell_samples(np.linspace(0, 1, f.degree + 2))) for f in factors]
        lines[self.side.direction] = np.array([float(self.side.end)])
        return lattice(lines)

    def require_apart(self, other: "_Face") -> None:
        """They may share an edge or a corner, but no part of their area."""
        reach = _TOUCH * min(self.size, other.size)
        near = ((self.points >= other.low - reach) & (self.points <= other.high + reach)).all(
            axis=1
        )
        if not near.any():
            return
        gaps = distances(other.patch, self.points[near], other.side.number)
        if (gaps <= reach).any():
            gap = gaps[gaps <= reach].max()
            cause = (
                f"leave a gap of {gap:.2g}: give both the same control points there"
                if gap > _COINCIDE * self.size + self._noise
                else "are not the same map from end to end. Split the patches so that whole sides "
                "meet, and parametrise them alike"
            )
            raise ValueError(f"{self.side} and {other.side} touch, but {cause}")


def _close_pairs(faces: list[_Face]) -> Iterator[tuple[_Face, _Face]]:
    reach = np.array([[_TOUCH * face.size] for face in faces])
    low, high = (np.array([getattr(face, end) for face in faces]) for end in ("low", "high"))
    for k, face in enumerate(faces):
        overlaps = ((low[k] - reach[k] <= high) & (high[k] + reach[k] >= low)).all(axis=1)
        yield from ((face, faces[j]) for j in np.flatnonzero(overlaps) if j > k)


def _unit(factor: Basis, parameters: Floats) -> Floats:
    return (parameters - factor.breaks[0]) / (factor.breaks[-1] - factor.breaks[0])


def _with_common_degree(patches: Sequence[Patch], interfaces: list[Joint]) -> list[Patch]:
    """One kernel serves all cells, so all patches need the same degrees."""
    degrees = np.max([patch.degrees for patch in patches], axis=0)
    pairs = [(own, theirs) for joint in interfaces for own, theirs, _ in joint.directions()]
    for own, theirs in pairs * len(degrees):
        degrees[[own, theirs]] = degrees[[own, theirs]].max()
    return [
        patch.elevate((degrees - patch.degrees).tolist())
        if (degrees > patch.degrees).any()
        else patch
        for patch in patches
    ]


def _with_common_knots(patches: list[Patch], interfaces: list[Joint]) -> list[Patch]:
    """A new knot runs through its patch, to the interface on the other side."""
    factors = [list(patch.geometry.factors) for patch in patches]
    joints, is_settled = [*interfaces, *(joint.reversed() for joint in interfaces)], False
    while not is_settled:
        is_settled = True
        for joint in joints:
            mine, others = factors[joint.first.patch], factors[joint.second.patch]
            for own, theirs, flip in joint.directions():
                merged = _merged(mine[own], others[theirs], flip)
                is_settled &= merged.size == mine[own].size
                mine[own] = merged
    for joint in interfaces:
        first, second = (patches[side.patch] for side in joint[:2])
        if any(first.seams[own] != second.seams[theirs] for own, theirs, _ in joint.directions()):
            raise ValueError(
                f"{joint.first} and {joint.second} coincide, but do not close alike: make both "
                "periodic with one seam_multiplicity, or neither"
            )
    return [
        patch
        if tuple(f.size for f in own) == patch.geometry.shape
        else patch.in_basis(own, patch.seams)
        for patch, own in zip(patches, factors)
    ]


def _merged(own: Basis, other: Basis, flip: bool) -> Basis:
    mine, theirs = _unit(own, own.breaks), _unit(other, other.breaks)
    theirs = 1 - theirs if flip else theirs
    nearest = np.abs(theirs[:, None] - mine).argmin(axis=1)
    is_new, counts = np.abs(mine[nearest] - theirs) > _SAME_KNOT, own.multiplicities.copy()
    np.maximum.at(counts, nearest[~is_new], other.multiplicities[~is_new])
    breaks = np.r_[own.breaks, own.breaks[0] + theirs[is_new] * np.ptp(own.breaks)]
    order = np.argsort(breaks)
    return Basis(own.degree, breaks[order], np.r_[counts, other.multiplicities[is_new]][order])
