"""Which stations share a clock, and the lengths of paths as the geometry reads them."""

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
    """(station,): stations with one number share a clock."""
    periods: np.ndarray
    """(station,): lengths repeat after this many metres. NaN for a station that measures none."""
    offsets: np.ndarray
    """(station,): the usual length of the first arrival against the others of the group, in metres."""
    signs: np.ndarray
    """(station,): -1 where the CSI is conjugated, or its tones are listed backwards, so that delays run backwards."""
    metre: float
    """Its length on the chart."""
    timings: np.ndarray = field(default_factory=lambda: np.full(1, Timing.LEARNED))
    """(station,), or one for all."""

    @classmethod
    def learn(cls, paths: Paths, hardware: Hardware, alike: np.ndarray) -> Self:
        """``alike`` names a similar sample for each. It takes no positions.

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
        """By any two stations, for which it may then drift or jitter."""
        return self.count < len(self.groups) and not self.held.any()

    @property
    def held(self) -> np.ndarray:
        """(clock,): whether it is known to be 0, as that of ranges is."""
        return np.isin(np.arange(self.count), self.groups[np.resize(self.timings, len(self.groups)) == Timing.ABSOLUTE])

    @property
    def equal_cables(self) -> np.ndarray:
        """(station,): the delay of its own source, if all cables are equally long."""
        return -self.metre * self.offsets

    def read(self, paths: Paths) -> Paths:
        """With lengths in the chart's unit, unwrapped around each clock's first arrivals."""
        if not (np.isfinite(self.periods).any() or self.timings.any()):
            return paths
        first, behind = _arrivals(paths, self.signs, self.periods)
        turns = _turns(first - self.offsets, self.periods)
        clock = np.angle(turns @ (self.groups[:, None] == self.groups)) * self.periods / (2 * np.pi)
        lengths = behind + centred(first - self.offsets - clock, self.periods)[..., None]
        return paths.with_lengths(np.where(self.timings[:, None] > 0, paths.lengths, lengths), self.metre)


def span_of(paths: Paths) -> float:
    """How widely the lengths that :meth:`Clocks.read` gave are spread; 1 if there are none."""
    lengths = np.abs(paths.lengths[np.abs(paths.lengths) > 1e-6])
    return 2 * float(np.quantile(lengths, CLOCKS.span_quantile)) if len(lengths) else 1.0


def _arrivals(paths: Paths, signs: np.ndarray, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (sample, station) lengths of the first arrivals, and how far behind those the paths come."""
    first, behind = from_the_first(paths.lengths * signs[:, None], paths.shares, periods[:, None])
    return first[..., 0], behind


def _turns(lengths: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """As points on the unit circle; 0 where unknown."""
    return np.exp(2j * np.pi * np.nan_to_num(lengths / periods)) * np.isfinite(lengths)
