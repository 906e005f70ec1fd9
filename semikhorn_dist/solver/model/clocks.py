"""Find which stations share a clock, and turn the measured delays of paths into lengths on the chart."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from semikhorn_dist.constants import CLOCKS
from semikhorn_dist.solver.model.observations import Hardware, Paths, Timing
from semikhorn_dist.station.paths.arrivals import centred, from_the_first


@dataclass(frozen=True)
class Clocks:
    groups: np.ndarray
    """The (station,) number of each station's clock. Stations with the same number share it."""
    periods: np.ndarray
    """The (station,) periods after which lengths repeat, in metres. NaN for a station that measures no lengths."""
    offsets: np.ndarray
    """The (station,) usual length of the first arrival, relative to the others on the same clock, in metres."""
    signs: np.ndarray
    """The (station,) signs of the delays: -1 where the CSI is conjugated, or its tones are listed backwards."""
    metre: float
    """The length of a metre on the chart."""
    timings: np.ndarray = field(default_factory=lambda: np.full(1, Timing.LEARNED))
    """The (station,) :class:`Timing` of each station, or one value for all."""

    @classmethod
    def learn(cls, paths: Paths, hardware: Hardware, alike: np.ndarray) -> Self:
        """Learn the clocks without any positions. ``alike`` has the number of a similar sample for each sample.

        Between similar samples, the first arrival changes by what the clocks did. Two stations share a clock if
        theirs change alike, to well within what their bands resolve.
        """
        periods, cells = hardware.periods_m, hardware.cells_m
        behind = centred(paths.lengths[..., 1:] - paths.lengths[..., :1], periods[:, None])
        # Weak paths mostly come after the strongest.
        early, late = ((side * behind > cells[:, None]).sum(axis=(0, 2)) for side in (-1, 1))
        signs = np.where(early > 2 * late + CLOCKS.fewest_pairs, -1.0, 1.0)
        first = _arrivals(paths, signs, periods)[0]
        change = centred(first - first[alike], periods)
        timings = np.broadcast_to(hardware.timings, len(periods)).copy()
        shared = np.eye(len(periods), dtype=bool) | ((timings[:, None] == timings) & (timings != Timing.LEARNED))
        turns, offsets = _turns(first, periods), np.zeros(len(periods))
        # Ray tracers and some chips put each link's first path at one delay. That leaves no clock to share.
        strays = np.abs(centred(first - np.angle(turns.sum(axis=0)) * periods / (2 * np.pi), periods))
        is_timed = 2 * (strays < CLOCKS.aligned * cells).sum(axis=0) < np.isfinite(strays).sum(axis=0)
        pairs = np.isclose(periods[:, None], periods) & is_timed & is_timed[:, None]
        for a, b in zip(*np.nonzero(np.triu(pairs, 1)), strict=True):
            gap = np.abs(centred(change[:, a] - change[:, b], periods[a]))
            if (both := np.isfinite(gap)).sum() >= CLOCKS.fewest_pairs:
                together, alone = np.quantile([gap[both], np.abs(change[both, a])], CLOCKS.quantile, axis=1)
                shared[a, b] = together < max(CLOCKS.agreement * cells[a], alone / 2)
        groups = connected_components(shared, directed=False)[1].astype(np.int64)
        for members in (groups == group for group in np.unique(groups)):
            usual = np.linalg.eigh(turns[:, members].T @ turns[:, members].conj())[1][:, -1]
            offsets[members] = np.angle(usual * usual.sum().conj())
        return cls(groups, periods, np.nan_to_num(offsets * periods / (2 * np.pi)), signs, hardware.metre, timings)

    @property
    def count(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def are_shared(self) -> bool:
        """Whether some stations share a clock, which may then drift or jitter between them. False if any is held."""
        return self.count < len(self.groups) and not self.held.any()

    @property
    def held(self) -> np.ndarray:
        """The (clock,) mask of the clocks that are known to be 0, as that of two-way ranges is."""
        return np.isin(np.arange(self.count), self.groups[np.resize(self.timings, len(self.groups)) == Timing.ABSOLUTE])

    @property
    def equal_cables(self) -> np.ndarray:
        """The (station,) delay that each station's own source would have if all cables were equally long."""
        return -self.metre * self.offsets

    def read(self, paths: Paths) -> Paths:
        """Return the paths with lengths in the chart's unit, unwrapped around each clock's first arrivals."""
        if not (np.isfinite(self.periods).any() or self.timings.any()):
            return paths
        first, behind = _arrivals(paths, self.signs, self.periods)
        turns = _turns(first - self.offsets, self.periods)
        clock = np.angle(turns @ (self.groups[:, None] == self.groups)) * self.periods / (2 * np.pi)
        lengths = behind + centred(first - self.offsets - clock, self.periods)[..., None]
        return paths.with_lengths(np.where(self.timings[:, None] > 0, paths.lengths, lengths), self.metre)


def span_of(paths: Paths) -> float:
    """Return how widely the lengths from :meth:`Clocks.read` are spread, or 1 if there are none."""
    lengths = np.abs(paths.lengths[np.abs(paths.lengths) > 1e-6])
    return 2 * float(np.quantile(lengths, CLOCKS.span_quantile)) if len(lengths) else 1.0


def _arrivals(paths: Paths, signs: np.ndarray, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (sample, station) lengths of the first arrivals, and how far behind those the paths come."""
    first, behind = from_the_first(paths.lengths * signs[:, None], paths.shares, periods[:, None])
    return first[..., 0], behind


def _turns(lengths: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Return periodic lengths as points on the complex unit circle, and 0 where they are unknown."""
    return np.exp(2j * np.pi * np.nan_to_num(lengths / periods)) * np.isfinite(lengths)
