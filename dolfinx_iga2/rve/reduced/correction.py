"""A smooth energy that makes up the difference between the full and the projected cell.

With x = (s, g), the stretches and the higher gradients, it is p₀(s) + p₁(s)·g + ½ g·p₂(s) g. Each
pₙ is a sum of Gaussians through the full solves, with as many derivatives as these give: a
Gaussian process, whose variance tells how unfamiliar a state is. g is small wherever the scales
separate, and what depends on it beyond second order is treated as noise.
"""

import functools

import numpy as np
import scipy.linalg
import scipy.spatial.distance

from dolfinx_iga2.kernels.strain import Packed
from dolfinx_iga2.splines.jets import multi_indices, tensor_slots
from dolfinx_iga2.support.arrays import Bools, Floats, Ints, chunks

_JITTER = 1e-12
_WIDTHS = 2.0 ** (np.arange(-16, 1) / 2)


@functools.cache
def _sum_table(dim: int, left: int, right: int) -> Ints:
    """The place of α + β among the multi-indices."""
    places = {index: k for k, index in enumerate(multi_indices(dim, left + right))}
    return np.array(
        [
            [places[tuple(np.add(a, b).tolist())] for b in multi_indices(dim, right)]
            for a in multi_indices(dim, left)
        ]
    )


def _gaussian_jets(points: Floats, centres: Floats, order: int) -> Floats:
    """The derivatives of exp(-|point - centre|² / 2), as [jet, point, centre]."""
    offsets = points.T[:, :, None] - centres.T[:, None]
    indices = multi_indices(points.shape[1], order)
    places = {index: k for k, index in enumerate(indices)}
    jets = np.empty((len(indices), *offsets.shape[1:]))
    jets[0] = np.exp(-0.5 * (offsets**2).sum(axis=0))
    for place, index in enumerate(indices[1:], start=1):
        # Hermite's recurrence, in the first direction that is differentiated.
        k = next(k for k, count in enumerate(index) if count)
        lower = [places.get((*index[:k], index[k] - n, *index[k + 1 :]), 0) for n in (1, 2)]
        jets[place] = -offsets[k] * jets[lower[0]] - (index[k] - 1) * jets[lower[1]]
    return jets


def _gram(centres: Floats) -> Floats:
    return np.exp(-0.5 * scipy.spatial.distance.cdist(centres, centres, "sqeuclidean"))


def _as_jets(value: Floats, gradient: Floats, hessian: Floats | None = None) -> Floats:
    parts = [value[None], np.moveaxis(gradient, 1, 0)]
    if hessian is not None:
        parts.append(hessian[:, *np.triu_indices(hessian.shape[1])].T)
    return np.concatenate(parts)


class Correction:
    """Interpolates `defects` at the rows of x, of which the first is the state of rest.

    `odd` marks the entries of g in whose sign the energy is known to be even.
    """

    def __init__(self, x: Floats, defects: Packed, stretches: int, odd: Bools) -> None:
        assert defects.tangent is not None
        self._s, self._x = stretches, x
        s, H = slice(stretches), defects.tangent
        higher = slice(stretches, None)
        self.width = self._likeliest_width(H)
        self._centres, width = x[:, s] / self.width, self.width
        p2 = H[:, higher, higher] * (odd[:, None] == odd)
        self._weights = [np.zeros(0), np.zeros(0), self._fit(p2.reshape(1, len(x), -1), 2)]
        # Each lower order interpolates what the higher ones leave.
        left = self._left_of(defects, 2)
        assert left.tangent is not None
        p1 = _as_jets(left.stress[:, higher], left.tangent[:, s, higher] * width) * ~odd
        self._weights[1] = self._fit(p1, 1)
        left = self._left_of(defects, 1)
        assert left.tangent is not None
        p0 = _as_jets(left.energy, left.stress[:, s] * width, left.tangent[:, s, s] * width**2)
        self._weights[0] = self._fit(p0[..., None], 0)
        # Exact at rest, so that the smallest strains keep their relative accuracy.
        rest = self._left_of(defects, 0)
        assert rest.tangent is not None
        even = np.r_[np.zeros(stretches, dtype=bool), odd]
        self._rest = (
            rest.energy[0],
            rest.stress[0] * ~even,
            rest.tangent[0] * (even[:, None] == even),
        )

    def _left_of(self, defects: Packed, lowest: int) -> Packed:
        return defects.map(np.subtract, self._series(self._x, True, lowest))

    def _noise(self, x: Floats, power: int, width: float) -> Floats:
        return (np.linalg.norm(x[:, self._s :], axis=1) / width) ** (2 * power)

    def _likeliest_width(self, hessians: Floats) -> float:
        """The width under which the Hessians, as samples of one process, are most probable."""
        changes = (hessians - hessians[0]).reshape(len(hessians), -1)[1:]
        if len(changes) < 3 or not changes.any():
            return 0.5
        scores = []
        for width in _WIDTHS:
            gram = _gram(self._x[:, : self._s] / width) + np.diag(
                self._noise(self._x, 1, width) + 1e-10
            )
            root = np.linalg.cholesky(gram)[1:, 1:]
            amplitude = np.mean(scipy.linalg.solve_triangular(root, changes, lower=True) ** 2)
            scores.append(np.log(amplitude) + 2 * np.log(np.diagonal(root)).mean())
        return float(_WIDTHS[np.argmin(scores)])

    def _fit(self, data: Floats, power: int) -> Floats:
        """Weights [jet × centre, output] of p_power, from its jets [jet, centre, output]."""
        order, (jets, count, outputs) = 2 - power, data.shape
        if not data.any():
            return np.zeros((jets * count, 0))
        table = _gaussian_jets(self._centres, self._centres, 2 * order)[
            _sum_table(self._s, order, order)
        ]
        ranks = np.array([sum(index) for index in multi_indices(self._s, order)])
        signs = np.repeat((-1.0) ** ranks, count)
        gram = table.transpose(0, 2, 1, 3).reshape(jets * count, -1) * signs
        noise = np.tile(self._noise(self._x, 3 - power, self.width) + _JITTER, jets)
        gram[np.diag_indices_from(gram)] *= 1 + noise
        solved = scipy.linalg.solve(
            gram, data.reshape(-1, outputs), assume_a="gen", check_finite=False
        )
        return signs[:, None] * solved

    def _series(self, x: Floats, tangent: bool, lowest: int = 0) -> Packed:
        count, n, size = len(x), self._s, x.shape[1]
        energy, stress, hessian = (
            np.zeros(count),
            np.zeros((count, size)),
            np.zeros((count, size, size)),
        )
        order = 2 if tangent else 1
        scale = self.width ** -np.array([float(sum(index)) for index in multi_indices(n, order)])
        for part in chunks(count, len(self._x) * len(multi_indices(n, 2)) ** 2):
            gaussians = _gaussian_jets(x[part, :n] / self.width, self._centres, order + 2 - lowest)
            gaussians, g = np.ascontiguousarray(gaussians.transpose(1, 0, 2)), x[part, n:]
            total = np.zeros((len(g), len(scale)))
            for power in range(lowest, 3):
                if self._weights[power].size == 0:
                    continue
                table = gaussians[:, _sum_table(n, order, 2 - power)].reshape(
                    len(g) * len(scale), -1
                )
                p = (table @ self._weights[power]).reshape(len(g), len(scale), -1) * scale[:, None]
                if power == 2:
                    p = p.reshape(len(g), len(scale), size - n, size - n)
                    hessian[part, n:, n:] = p[:, 0]
                    p = (p @ g[:, None, :, None])[..., 0]
                if power >= 1:
                    stress[part, n:] += p[:, 0]
                    hessian[part, :n, n:] += p[:, 1 : n + 1]
                    p = p @ g[:, :, None] / power
                total += p[..., 0]
            energy[part], stress[part, :n] = total[:, 0], total[:, 1 : n + 1]
            if tangent:
                hessian[part, :n, :n] = total[:, tensor_slots(n, 2)]
        hessian[:, n:, :n] = hessian[:, :n, n:].mT
        return Packed(energy, stress, hessian if tangent else None)

    def __call__(self, x: Floats, tangent: bool) -> Packed:
        series, (energy, stress, hessian) = self._series(x, tangent), self._rest
        linear = x @ hessian
        return Packed(
            series.energy + energy + x @ stress + 0.5 * (linear * x).sum(axis=1),
            series.stress + stress + linear,
            None if series.tangent is None else series.tangent + hessian,
        )

    def novelty(self, x: Floats, known: Floats) -> tuple[Floats, Floats]:
        """How unfamiliar each state is given the `known` ones, from 0 to about 1.

        Also the part of it that is due to g, and that no further solve removes.
        """
        centres, floor = known[:, : self._s] / self.width, self._noise(x, 1, self.width)
        root = np.linalg.cholesky(
            _gram(centres) + np.diag(self._noise(known, 1, self.width) + _JITTER)
        )
        squared = scipy.spatial.distance.cdist(centres, x[:, : self._s] / self.width, "sqeuclidean")
        explained = scipy.linalg.solve_triangular(
            root, np.exp(-0.5 * squared), lower=True, check_finite=False
        )
        variance = np.maximum(1 - (explained**2).sum(axis=0), _JITTER)
        # Closer to a known state than round-off lets the variance tell.
        variance = np.minimum(
            variance, (squared + self._noise(known, 1, self.width)[:, None]).min(axis=0)
        )
        return np.sqrt(variance + floor), np.sqrt(floor)
