"""A smooth map from position to each station's descriptors, fitted to all samples and then inverted.

The map is a ridge regression on a lattice of Gaussians. Unlabelled samples take part at their estimated
positions, so they average away the noise that a regression on the anchors alone would keep.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numba
import numpy as np
from scipy import linalg

from semikhorn_dist.jobs.sampling import by_place
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.numerics.grid import cover
from semikhorn_dist.solver.auto.belief import Belief
from semikhorn_dist.solver.auto.site import Estimate, Site, Stage
from semikhorn_dist.solver.measurements import Measurements

_CELLS = 96
_CHANNELS = 8
_FREEDOM = 6.0
"""Of the Student distribution of a station's residual."""
_TEMPER = 0.7
_STEPS = 4
_KNOTS = (8, 14, 20)
_SAMPLES_PER_KNOT = 3
_MAP_POINTS = 4096
_ANCHOR_TRUST = 5.0
_UNUSUAL, _KEPT_DOUBT = 10.0, 0.5


@dataclass(frozen=True)
class RadioMap:
    NAME: ClassVar[str] = "radio map"
    REFINES: ClassVar[bool] = True

    grid: np.ndarray
    table: np.ndarray
    """(x, y, station, channel): the expected descriptors, in channels that have unit noise."""
    means: np.ndarray
    """(station, descriptor)."""
    channels: np.ndarray
    """(station, descriptor, channel): the mixtures of descriptors that vary most smoothly."""

    @classmethod
    def fit(cls, site: Site, estimate: Estimate) -> list[Stage]:
        measurements, samples = site.problem.measurements, site.problem.samples
        if measurements is None or measurements.descriptors.shape[2] < 2:
            return []
        # Once paths have fixed most samples, the map has nothing to gain from further rounds.
        rounds = 1 if estimate.evidence else 4
        ways = [{"knots": knots, "rounds": rounds} for knots in _KNOTS if _SAMPLES_PER_KNOT * knots**2 < samples]
        return [Stage(partial(cls._alternate, site, measurements, way["knots"], rounds), way) for way in ways]

    @classmethod
    def _alternate(cls, site: Site, measurements: Measurements, knots: int, rounds: int, start: Estimate) -> Estimate:
        """Fit the map to the estimates and the estimates to the map, in turn."""
        prior, estimate, trust = start.belief.with_tails(), start, np.ones(site.problem.samples)
        trust[site.problem.anchors.samples[start.visible]] = _ANCHOR_TRUST
        for _ in range(rounds):
            positions = site.positions(estimate)
            some = spread_evenly(by_place(positions), _MAP_POINTS)
            fitted = cls.regress(positions[some], trust[some], measurements.descriptors[some], knots)
            estimate = start.adding(fitted.update(prior, measurements), fitted)
        # Samples that are far more in doubt than most have taught the map their own errors, which it then confirms.
        doubt, found = start.belief.doubt[:, None], estimate.belief
        kept = _KEPT_DOUBT * doubt / (1 + np.square(_UNUSUAL * np.median(doubt) / doubt))
        return replace(estimate, belief=replace(found, widths=np.hypot(found.widths, kept)))

    @classmethod
    def regress(cls, points: np.ndarray, trust: np.ndarray, descriptors: np.ndarray, knots: int) -> Self:
        """Fit (point, station, descriptor) values, NaN where unheard, on ``knots`` Gaussians a side."""
        grid = cover(points, _CELLS)
        along = _gaussians(np.linspace(0, 1, _CELLS), knots)
        x, y = (_gaussians(axis, knots) for axis in ((points - grid[:2]) / (grid[2] * (_CELLS - 1))).T)
        basis = (x[:, :, None] * y[:, None]).reshape(len(points), -1)
        weighted = basis * trust[:, None]
        gram = weighted.T @ basis + 0.01 * np.eye(knots**2)
        _, stations, width = descriptors.shape
        table = np.zeros((_CELLS, _CELLS, stations, _CHANNELS), np.float32)
        means, channels = np.zeros((stations, width)), np.zeros((stations, width, _CHANNELS))
        for b in range(stations):
            heard = ~np.isnan(descriptors[:, b, 0])
            if heard.sum() < 3 * width + knots**2:
                continue
            means[b] = descriptors[heard, b].mean(axis=0, dtype=np.float64)
            values = np.where(heard[:, None], descriptors[:, b] - means[b], 0)
            fitted = linalg.solve(gram - weighted[~heard].T @ basis[~heard], weighted.T @ values, assume_a="pos")
            channels[b, :, :width] = _smoothest(values[heard], (values - basis @ fitted)[heard])
            lattice = (fitted @ channels[b]).reshape(knots, knots, _CHANNELS)
            table[:, :, b] = along @ np.tensordot(along, lattice, 1)
        return cls(grid, table, means, channels)

    def update(self, prior: Belief, measurements: Measurements) -> Belief:
        descriptors, width = measurements.descriptors, measurements.descriptors.shape[2]
        observed = np.einsum(
            "sbd,bdc->sbc", descriptors - self.means[:, :width], self.channels[:, :width], optimize=True
        )
        usable = ~np.isnan(observed[..., 0]) & self.channels.any(axis=(1, 2))
        found = _update(
            prior.points, prior.widths, self.grid, self.table, np.ascontiguousarray(observed, np.float32), usable
        )
        return prior.updated(found[..., :2], found[..., 2], found[..., 3])

    def store(self) -> dict[str, np.ndarray]:
        return dict(vars(self))

    @classmethod
    def load(cls, arrays: dict[str, np.ndarray]) -> Self:
        return cls(**arrays)


def _gaussians(places: np.ndarray, knots: int) -> np.ndarray:
    return np.exp(-np.square(places[:, None] * (knots - 1) - np.arange(knots)) / 2)


def _smoothest(values: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The (descriptor, channel) mixtures with the most variance for their residual, scaled to unit residual."""
    noise = residuals.T @ residuals / len(values)
    noise += np.diag(1e-3 * noise.diagonal() + 1e-8)
    return linalg.eigh(values.T @ values / len(values), noise)[1][:, -_CHANNELS:]


@numba.njit(parallel=True, cache=True, error_model="numpy")
def _update(
    points: np.ndarray,
    widths: np.ndarray,
    grid: np.ndarray,
    table: np.ndarray,
    observed: np.ndarray,
    usable: np.ndarray,
) -> np.ndarray:
    """For each component: the x and y of its best fit, the log evidence and the width."""
    found = np.empty((*widths.shape, 4))
    for i in numba.prange(len(points)):
        for k in range(widths.shape[1]):
            _descend(
                points[i, k, 0],
                points[i, k, 1],
                widths[i, k],
                grid,
                table,
                observed[i],
                usable[i],
                found[i, k],
            )
    return found


@numba.njit(cache=True, error_model="numpy")
def _descend(
    x0: float,
    y0: float,
    width: float,
    grid: np.ndarray,
    table: np.ndarray,
    observed: np.ndarray,
    usable: np.ndarray,
    found: np.ndarray,
) -> None:
    """Gauss-Newton on the bilinear map, from the centre of one component."""
    precision, x, y = 1 / width**2, x0, y0
    for _ in range(_STEPS):
        u, v = (
            min(max((x - grid[0]) / grid[2], 0), _CELLS - 1.001),
            min(max((y - grid[1]) / grid[2], 0), _CELLS - 1.001),
        )
        i, j = int(u), int(v)
        u, v = u - i, v - j
        value = -precision * ((x - x0) ** 2 + (y - y0) ** 2) / 2
        xx, xy, yy, gx, gy = precision, 0.0, precision, precision * (x0 - x), precision * (y0 - y)
        for b in range(len(observed)):
            if not usable[b]:
                continue
            square = bxx = bxy = byy = bx = by = 0.0
            for c in range(_CHANNELS):
                corner, right, up = table[i, j, b, c], table[i + 1, j, b, c], table[i, j + 1, b, c]
                twist = table[i + 1, j + 1, b, c] - right - up + corner
                dx, dy = right - corner + twist * v, up - corner + twist * u
                off = observed[b, c] - corner - dx * u - (up - corner) * v
                square, bx, by = square + off * off, bx + dx * off, by + dy * off
                bxx, bxy, byy = bxx + dx * dx, bxy + dx * dy, byy + dy * dy
            value -= _TEMPER * (_FREEDOM + _CHANNELS) / 2 * np.log1p(square / _FREEDOM)
            pull = _TEMPER * (_FREEDOM + _CHANNELS) / (_FREEDOM + square) / grid[2]
            gx, gy = gx + pull * bx, gy + pull * by
            xx, xy, yy = xx + pull * bxx / grid[2], xy + pull * bxy / grid[2], yy + pull * byy / grid[2]
        determinant = max(xx * yy - xy * xy, precision**2)
        x, y = x + (yy * gx - xy * gy) / determinant, y + (xx * gy - xy * gx) / determinant
    evidence = value - np.log(determinant / precision**2) / 2
    found[0], found[1], found[2], found[3] = x, y, evidence, np.sqrt((xx + yy) / determinant / 2)
