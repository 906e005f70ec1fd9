"""Rough charts without anchors, by a grid search on the stations' poses and each link's first arrival.

How each array is numbered and shifted is unknown, and is chosen so that the stations agree the most. That choice has
local optima, and each is a rival chart.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from semikhorn_dist.constants import BELIEF, POSES, PRIORS
from semikhorn_dist.numerics.grid import cover, nodes
from semikhorn_dist.numerics.randomness import keyed_uniform
from semikhorn_dist.solver.model.belief import Belief, isotropic
from semikhorn_dist.solver.model.clocks import Clocks
from semikhorn_dist.solver.model.noise import student
from semikhorn_dist.solver.model.observations import Hardware, Paths
from semikhorn_dist.solver.model.sources import Sources, wrap

_BATCH = 1024


@dataclass(frozen=True)
class SetUp:
    log_likelihood: float
    """The mean log-likelihood of a sample, up to a constant."""
    ways: tuple[int, ...]
    """For each station with a pose, the index of its array's set-up: a combination of azimuth and shift."""


class PoseSearch:
    def __init__(self, paths: Paths, clocks: Clocks, hardware: Hardware, drawn: np.ndarray) -> None:
        stations = np.flatnonzero(np.isfinite(hardware.poses[:, 0]))
        first, poses = paths.first_arrivals(), hardware.poses[stations]
        self._grid = cover(poses[:, :2], POSES.cells)
        self._cells, self._groups = nodes(self._grid, POSES.cells), clocks.groups[stations]
        self._is_ranging = clocks.held[self._groups]
        self._directions = first.directions[:, stations, 0]
        self._lengths = (first.lengths[:, stations, 0] - clocks.equal_cables[stations]).astype(np.float32)
        distances = np.linalg.norm(self._cells - poses[:, None, :2], axis=2)
        self._distances = np.hypot(distances, PRIORS.height).astype(np.float32)
        aimed, blind = np.isfinite(self._directions).any(axis=0), np.zeros((1, len(self._cells)), np.float32)
        self._views = [
            self._view(hardware, b) if own else blind for b, own in zip(stations.tolist(), aimed, strict=True)
        ]
        self._probes = drawn[: POSES.probes]

    def set_ups(self, tries: int) -> list[SetUp]:
        """Return the distinct optima of coordinate ascent, best first. It starts once undecided, and then at random."""
        ways = [self._by_direction(self._probes, b, view) for b, view in enumerate(self._views)]
        lengths, found = self._by_length(self._probes), dict[tuple[int, ...], float]()
        for attempt in range(tries if max(map(len, ways)) > 2 else min(tries, 2)):
            fits, chosen = [each.mean(axis=0) for each in ways], [-1] * len(ways)
            if attempt:
                # One station is set at random, and the others follow it.
                first = attempt % len(ways)
                fits[first] = ways[first][int(keyed_uniform(np.array([attempt]))[0] * len(ways[first]))]
            total = lengths + sum(np.log(each) for each in fits)
            for b in np.roll(np.arange(len(ways)), -attempt - 1).tolist() * POSES.sweeps:
                total = total - np.log(fits[b])
                peaks = total.max(axis=1)
                likelihoods = np.log(np.einsum("wpc,pc->wp", ways[b], np.exp(total - peaks[:, None]))).mean(axis=1)
                chosen[b] = int(likelihoods.argmax())
                fits[b] = ways[b][chosen[b]]
                total = total + np.log(fits[b])
            found[tuple(chosen)] = float(likelihoods.max() + peaks.mean())
        return sorted((SetUp(value, key) for key, value in found.items()), key=lambda each: -each.log_likelihood)

    def chart(self, set_up: SetUp) -> Belief:
        best, weights, widths, cells = [], [], [], self._cells
        for rows in (slice(start, start + _BATCH) for start in range(0, len(self._directions), _BATCH)):
            views = enumerate(zip(self._views, set_up.ways, strict=True))
            total = sum(
                (np.log(self._by_direction(rows, b, view[way])) for b, (view, way) in views), self._by_length(rows)
            )
            best.append(np.argpartition(-total, BELIEF.components, axis=1)[:, : BELIEF.components])
            weights.append(np.take_along_axis(total, best[-1], axis=1).astype(np.float64))
            chances = softmax(total, axis=1)
            widths.append(np.sqrt((chances @ np.square(cells) - np.square(chances @ cells)).mean(axis=1).clip(0)))
        spread = np.hypot(np.concatenate(widths)[:, None] / 2, np.full(BELIEF.components, self._grid[2]))
        return Belief.strongest(cells[np.concatenate(best)], np.concatenate(weights), isotropic(spread))

    def _by_length(self, rows: np.ndarray | slice) -> np.ndarray:
        """The (sample, cell) log-likelihood of each range, and of each pair of other stations that share a clock."""
        late, groups = self._lengths[rows, :, None] - self._distances, self._groups
        total = np.log(_likelihood(late[:, self._is_ranging], POSES.length_noise)).sum(axis=1)
        for a, b in zip(*np.nonzero(np.triu((groups[:, None] == groups) & ~self._is_ranging, 1)), strict=True):
            total += np.log(_likelihood(late[:, a] - late[:, b], POSES.length_noise)) * 2 / (groups == groups[a]).sum()
        return total

    def _by_direction(self, rows: np.ndarray | slice, b: int, view: np.ndarray) -> np.ndarray:
        """Return the (..., sample, cell) likelihood of station ``b``'s directions under (..., cell) predictions."""
        errors = wrap(self._directions[rows, b, None] - view[..., None, :])
        return _likelihood(np.where(np.isnan(view[..., None, :]), np.float32(1), errors), POSES.direction_noise)

    def _view(self, hardware: Hardware, b: int) -> np.ndarray:
        """Return the (way, cell) directions under each way in which the array may be set up. NaN behind the array."""
        (x, y, facing, _), calibrated, spacing = (
            hardware.poses[b],
            hardware.calibrated[b],
            hardware.expected_spacings[b],
        )
        # Neighbouring ways differ by about the noise.
        step = 1.5 * POSES.direction_noise
        turns = np.arange(0, 2 * np.pi, 2 * step) if np.isnan(facing) else facing + np.array([-1, 1]) * np.pi / 2
        turn, shift = (each.ravel() for each in np.meshgrid(turns, [0] if calibrated else np.arange(-1, 1, step)))
        ways = Sources.of(len(turn), x=x, y=y, height=PRIORS.height, azimuth=turn, spacing=spacing, shift=shift)
        behind = (self._cells - [x, y]) @ [np.cos(facing), np.sin(facing)] < -self._grid[2]
        return np.where(behind & ~hardware.all_round[b], np.nan, ways.view(self._cells[:, None]).direction.T).astype(
            np.float32
        )


def _likelihood(errors: np.ndarray, noise: float) -> np.ndarray:
    """Return the errors' likelihood, up to a constant. It has a floor for blocked links, and is 1 where unmeasured."""
    return np.nan_to_num(POSES.blocked + student(errors, np.full(1, noise**2, np.float32))[0], nan=1)
