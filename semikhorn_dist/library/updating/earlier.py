"""The fitted samples that an update keeps beside the new ones, after which they are numbered."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from semikhorn_dist.data import Anchors, StationData, Timeline
from semikhorn_dist.errors import InputError
from semikhorn_dist.library.comparing import Ignored
from semikhorn_dist.library.model import Model
from semikhorn_dist.station.observer import observe

_CELL_SAMPLES = 8
"""That an even recording has in each cell of the ground: about as many as surround a sample."""
_PAUSE_S = 86_400.0
"""Between the last earlier sample and the first new one, whatever their clocks say."""


@dataclass(frozen=True)
class Earlier:
    samples: np.ndarray
    """Their numbers in the fit."""
    twins: np.ndarray
    """The new sample that each resembles most, at the stations that are as they were."""

    @classmethod
    def of(cls, model: Model, stations: list[StationData], ignored: Ignored, most: int) -> Self:
        """All anchors, and at most ``most`` others: first those on ground that no later sample has covered."""
        references, chart, nearest = model.placer.references, model.chart, []
        least, twins = np.full(len(references), np.inf), np.zeros(len(references), np.int64)
        for rows in model.batches(stations):
            fused = model.comparer.compare(observe(model.observers, stations, rows), ignored).dissimilarity
            twins = np.where(fused.min(axis=0) < least, rows.start + fused.argmin(axis=0), twins)
            least = np.minimum(least, fused.min(axis=0))
            nearest.append(references[fused.argmin(axis=1)])
        order = np.argsort(references)
        samples, twins = references[order], twins[order]
        others = samples[~chart.is_anchor[samples]]
        ranks = _ranks(chart.positions, chart.floors, np.concatenate([*nearest, others]), most)[-len(others) or None :]
        kept = (
            np.isin(samples, others[np.argsort(ranks[: len(others)], kind="stable")[:most]]) | chart.is_anchor[samples]
        )
        return cls(samples[kept], twins[kept])

    def anchors(self, model: Model, new: Anchors, count: int) -> Anchors:
        """Those of the ``count`` new samples, and then its own."""
        old = model.job.anchors
        old = old[model.chart.is_anchor[old.samples] & np.isin(old.samples, self.samples)]
        old = replace(old, samples=count + np.searchsorted(self.samples, old.samples))
        if not (len(new) and len(old)):
            return old if len(old) else new
        if (new.floors is None) != (old.floors is None):
            raise InputError(
                "Only one of the new anchors and the fitted ones has floors. Give them a column floor alike."
            )
        z = np.concatenate([np.full(len(each), np.nan) if each.z is None else each.z for each in (new, old)])
        return Anchors(
            np.concatenate([new.samples, old.samples]),
            np.concatenate([new.positions, old.positions]),
            z=None if np.isnan(z).all() else z,
            floors=None if new.floors is None or old.floors is None else np.concatenate([new.floors, old.floors]),
        )

    def timeline(self, model: Model, new: Timeline | None, count: int) -> Timeline | None:
        """A device is a new one in each recording, since it may be held otherwise."""
        old = model.job.timeline and model.job.timeline[self.samples]
        if not (old or new):
            return None
        new, old = (
            each or Timeline(np.full(size, np.nan), np.arange(size))
            for each, size in ((new, count), (old, len(self.samples)))
        )
        gap = np.nan_to_num(np.fmin.reduce(new.seconds) - np.fmax.reduce(old.seconds) - _PAUSE_S)
        tracks = new.tracks.max() + 1 + np.unique(old.tracks, return_inverse=True)[1]
        return Timeline(np.append(new.seconds, old.seconds + gap), np.append(new.tracks, tracks))


def _ranks(positions: np.ndarray, floors: np.ndarray, samples: np.ndarray, most: int) -> np.ndarray:
    """For these samples, from the latest on: how many before each lie in its cell."""
    side = np.ptp(positions[samples], axis=0).max() * np.sqrt(_CELL_SAMPLES / max(1, most)) + 1e-9
    cells = np.unique(np.column_stack([positions[samples] // side, floors[samples]]), axis=0, return_inverse=True)[1]
    order = np.argsort(cells := cells.ravel(), kind="stable")
    return (np.arange(len(order)) - np.searchsorted(cells[order], cells[order]))[np.argsort(order)]
