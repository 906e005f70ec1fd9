"""Which stations share a clock, and the paths as the geometry reads them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from semikhorn_dist.solver.auto.geometry.sources import Records
from semikhorn_dist.solver.measurements import Paths

PATH = np.dtype([(name, "f4") for name in ("share", "direction", "length", "direction_variance", "length_variance")])
_BOUND_MARGIN = 2.0
"""Paths that were not resolved disturb the others more than noise of their power would."""
_FAINT = 0.05
_FEWEST_PAIRS = 20
_UNITS = ((0.008, 1e3), (0.06, 1e2), (500.0, 1.0), (np.inf, 1e-3))
"""The spans under which the anchors are taken for millimetres, centimetres, metres and kilometres."""


@dataclass(frozen=True)
class Clocks:
    groups: np.ndarray
    """(station,): stations with one number share a clock."""
    periods: np.ndarray
    """(station,): lengths repeat after this. NaN for a station that measures none."""
    offsets: np.ndarray
    """(station,): the usual length of the strongest path, against the others of the group."""
    scale: np.ndarray
    """(1,): the length of a metre on the chart."""
    signs: np.ndarray
    """(station,): -1 where the CSI is conjugated, or its tones are listed backwards, so that delays run backwards."""

    @classmethod
    def learn(cls, paths: Paths, periods: np.ndarray, cells: np.ndarray, alike: np.ndarray, metre: float) -> Self:
        """``alike`` names a similar sample for each. It takes no positions.

        Between similar samples, the first arrival changes by what the clocks did. Two stations share a clock if
        theirs change alike, to well within the ``cells`` that their bands resolve.
        """
        behind = _centred(paths.lengths[..., 1:] - paths.lengths[..., :1], periods[:, None])
        # Weak paths mostly come after the strongest.
        early, late = ((side * behind > cells[:, None]).sum(axis=(0, 2)) for side in (-1, 1))
        signs = np.where(early > 2 * late + _FEWEST_PAIRS, -1.0, 1.0)
        first = first_arrival(_forwards(paths, signs), periods)
        change = _centred(first - first[alike], periods)
        shared = np.eye(len(periods), dtype=bool)
        for a, b in zip(*np.nonzero(np.triu(np.isclose(periods[:, None], periods), 1)), strict=True):
            gap = np.abs(_centred(change[:, a] - change[:, b], periods[a]))
            if (both := np.isfinite(gap)).sum() >= _FEWEST_PAIRS:
                alone = np.quantile(np.abs(change[both, a]), 0.3)
                shared[a, b] = np.quantile(gap[both], 0.3) < max(0.15 * cells[a], 0.5 * alone)
        groups = connected_components(shared, directed=False)[1]
        turns, offsets = _turns(first, periods), np.zeros(len(periods))
        for members in (groups == group for group in np.unique(groups)):
            offsets[members] = np.angle(np.linalg.eigh(turns[:, members].T @ turns[:, members].conj())[1][:, -1])
        clocks = cls(groups, periods, np.nan_to_num(offsets * periods / (2 * np.pi)), np.array([metre]), signs)
        # Paths differ in length by about the size of a site, which is 1. If they are far from it, so is the unit.
        span = clocks.span(clocks.read(paths))
        return replace(clocks, scale=clocks.scale * next(factor for limit, factor in _UNITS if not span >= limit))

    @staticmethod
    def span(paths: Records) -> float:
        """How widely the lengths that :meth:`read` gave are spread; 1 if there are none."""
        lengths = np.abs(paths.length[np.abs(paths.length) > 1e-6])
        return 2 * float(np.quantile(lengths, 0.8)) if len(lengths) else 1.0

    def read(self, paths: Paths) -> Records:
        """(sample, station, path) records, whose lengths are unwrapped around each clock's first arrivals."""
        found = np.empty(paths.shares.shape, PATH)
        found["share"], found["direction"], found["length"] = paths.shares, paths.directions, np.nan
        found["direction_variance"] = np.fmax(_BOUND_MARGIN * paths.direction_errors, 0) ** 2
        found["length_variance"] = np.fmax(_BOUND_MARGIN * self.scale * paths.length_errors, 0) ** 2
        if np.isfinite(self.periods).any():
            found["length"] = self.scale * self._unwrapped(_forwards(paths, self.signs))
        return found.view(np.recarray)

    def _unwrapped(self, paths: Paths) -> np.ndarray:
        first = first_arrival(paths, self.periods) - self.offsets
        turns = _turns(first, self.periods)
        clock = np.angle(turns @ (self.groups[:, None] == self.groups)) * self.periods / (2 * np.pi)
        behind = _centred(paths.lengths - (first + self.offsets)[..., None], self.periods[:, None], 0.25)
        return behind + _centred(first - clock, self.periods)[..., None]


def first_path(shares: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The slot (..., 1) of the earliest path that is not faint; of the strongest, where there are no lengths."""
    clear = (shares >= _FAINT * shares[..., :1]) & np.isfinite(lengths)
    return np.where(clear, lengths, np.inf).argmin(axis=-1, keepdims=True)


def first_arrival(paths: Paths, periods: np.ndarray) -> np.ndarray:
    """(sample, station): the length of that path."""
    behind = _centred(paths.lengths - paths.lengths[..., :1], periods[:, None], 0.25)
    return np.take_along_axis(paths.lengths, first_path(paths.shares, behind), -1)[..., 0]


def _forwards(paths: Paths, signs: np.ndarray) -> Paths:
    return replace(paths, lengths=paths.lengths * signs[:, None].astype(np.float32))


def _turns(lengths: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """As points on the unit circle; 0 where unknown."""
    return np.exp(2j * np.pi * np.nan_to_num(lengths / periods)) * np.isfinite(lengths)


def _centred(lengths: np.ndarray, periods: np.ndarray, before: float = 0.5) -> np.ndarray:
    """Wrapped so that the share ``before`` of a period is negative."""
    return lengths - periods * np.floor(lengths / periods + before)
