"""The radio map: fitted to the samples at their estimated positions, and inverted for a sample's descriptors.

It is a Gaussian process on a lattice of knots. Unlabelled samples take part, so they average away the noise that
a regression on the anchors alone would keep. A station's residual follows a multivariate Student's t.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numba
import numpy as np
from scipy import linalg

from semikhorn_dist.constants import RADIO
from semikhorn_dist.numerics.grid import cover, node_at, nodes
from semikhorn_dist.numerics.kernels import kernel
from semikhorn_dist.numerics.kriging import reduced_basis
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.maps import RADIO_CELLS, RadioMap
from semikhorn_dist.solver.search import Prior, climbed


def fit_radio(points: np.ndarray, weights: np.ndarray, descriptors: np.ndarray, knots: int) -> RadioMap:
    """Fit (point, station, descriptor) values, NaN where unheard, with so many ``knots`` a side."""
    grid = cover(points, RADIO_CELLS)
    on_grid = _basis(knots, RADIO.length)
    basis = on_grid[node_at(grid, RADIO_CELLS, points)]
    rooted = basis * np.sqrt(weights)[:, None]
    gram = rooted.T @ rooted + RADIO.ridge * np.eye(knots**2)
    _, stations, width = descriptors.shape
    table = np.zeros((RADIO_CELLS, RADIO_CELLS, stations, RADIO.channels), np.float32)
    means, channels = np.zeros((stations, width)), np.zeros((stations, width, RADIO.channels))
    for b in range(stations):
        heard = ~np.isnan(descriptors[:, b, 0])
        if heard.sum() < RADIO.samples_a_knot * width + knots**2:
            continue
        means[b], unheard = descriptors[heard, b].mean(axis=0, dtype=np.float64), rooted[~heard]
        values = np.where(heard[:, None], descriptors[:, b] - means[b], 0)
        factor = linalg.cho_factor(gram - unheard.T @ unheard, check_finite=False)
        fitted = linalg.cho_solve(factor, basis.T @ (weights[:, None] * values), check_finite=False)
        channels[b, :, :width] = _smoothest(values[heard], (values - basis @ fitted)[heard])
        table[:, :, b] = (on_grid @ (fitted @ channels[b])).reshape(RADIO_CELLS, RADIO_CELLS, -1)
    return RadioMap(grid, table, means, channels)


@lru_cache(4)
def _basis(knots: int, length: float) -> np.ndarray:
    """Return the basis functions of the Gaussian process, evaluated at the nodes of the map."""
    points, lattice = (nodes(np.array([0, 0, (knots - 1) / (count - 1)]), count) for count in (RADIO_CELLS, knots))
    return reduced_basis(points, lattice, length)


def _smoothest(values: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return the (descriptor, channel) combinations with the most variance over residual, scaled to unit residual."""
    noise = residuals.T @ residuals / len(values)
    noise += np.diag(1e-3 * noise.diagonal() + 1e-8)
    return linalg.eigh(values.T @ values / len(values), noise)[1][:, -RADIO.channels :]


@dataclass(frozen=True)
class RadioFactor:
    """The descriptors' likelihood as a factor of the search, for these ``samples``.

    The map is smooth, so needs no blur.
    """

    known: RadioMap
    observed: np.ndarray
    """The (sample, station, channel) observed descriptors, in the map's channels."""
    samples: np.ndarray

    @classmethod
    def of(cls, known: RadioMap, descriptors: np.ndarray, samples: np.ndarray) -> Self:
        width = descriptors.shape[2]
        observed = (descriptors - known.means[:, :width]).swapaxes(0, 1) @ known.channels[:, :width]
        observed[~known.channels.any(axis=(1, 2))] = np.nan
        return cls(known, np.ascontiguousarray(observed.swapaxes(0, 1), np.float32), samples)

    def linearised(self, points: np.ndarray, blurs: np.ndarray) -> np.ndarray:
        return _linearise(self.known.grid, self.known.table, self.observed, self.samples, points, RADIO.freedom)


def search_radio(known: RadioMap, descriptors: np.ndarray, prior: Belief) -> Belief:
    """Update the prior with each sample's descriptors, searching from the centre of each component."""
    points, covariances, logs = prior.points.copy(), prior.covariances.copy(), np.full(prior.weights.shape, -np.inf)
    at = np.nonzero(prior.weights)
    factor, own = RadioFactor.of(known, descriptors, at[0]), Prior(points[at], covariances[at])
    points[at], covariances[at], logs[at] = climbed([factor], own, own.centres, np.zeros(RADIO.steps))
    return Belief.strongest(points, prior.log_weights + logs, covariances)


@kernel(parallel=True, error_model="numpy")
def _linearise(
    grid: np.ndarray, table: np.ndarray, observed: np.ndarray, samples: np.ndarray, points: np.ndarray, freedom: float
) -> np.ndarray:
    """Return (point, 6): the normal equations on the bilinearly interpolated map, and the log-likelihood."""
    found, last, channels = np.zeros((len(points), 6)), len(table) - 1.001, table.shape[3]
    for n in numba.prange(len(points)):
        u = min(max((points[n, 0] - grid[0]) / grid[2], 0), last)
        v = min(max((points[n, 1] - grid[1]) / grid[2], 0), last)
        i, j = int(u), int(v)
        u, v = u - i, v - j
        for b in range(table.shape[2]):
            if np.isnan(observed[samples[n], b, 0]):
                continue
            square = xx = xy = yy = by_x = by_y = 0.0
            for c in range(channels):
                corner, right, up = table[i, j, b, c], table[i + 1, j, b, c], table[i, j + 1, b, c]
                twist = table[i + 1, j + 1, b, c] - right - up + corner
                dx, dy = right - corner + twist * v, up - corner + twist * u
                off = observed[samples[n], b, c] - corner - dx * u - (up - corner) * v
                square, by_x, by_y = square + off * off, by_x + dx * off, by_y + dy * off
                xx, xy, yy = xx + dx * dx, xy + dx * dy, yy + dy * dy
            weight = (freedom + channels) / (freedom + square) / grid[2]
            for k, term in enumerate((xx / grid[2], xy / grid[2], yy / grid[2], by_x, by_y)):
                found[n, k] += weight * term
            found[n, 5] -= (freedom + channels) / 2 * np.log1p(square / freedom)
    return found
