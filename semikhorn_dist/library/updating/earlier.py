"""The fitted samples that an update keeps beside the new ones. They are numbered after the new ones."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.data import Anchors, Timeline
from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence import odometry
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.library.model import Model
from semikhorn_dist.solver.placing.located import Located

_CELL_SAMPLES = 8
"""The samples that an evenly spread recording has in each grid cell: about as many as surround a sample."""
_AROUND = 4
"""How many of the nearest new samples serve as twins in turn, so that the repeats of an anchor get different ones."""
_PAUSE_S = 86_400.0
"""The time that is put between the last earlier sample and the first new one, whatever their clocks say."""


@dataclass(frozen=True)
class Earlier:
    samples: np.ndarray
    """The kept samples' numbers in the earlier fit."""
    twins: np.ndarray
    """For each kept sample, its twin: a new sample that was placed near it."""

    @classmethod
    def of(cls, chart: Chart, references: np.ndarray, new: Located, most: int) -> Self:
        """Keep all anchors among ``references``, and up to ``most`` others, first where new samples are fewest."""
        placed, samples = np.flatnonzero(np.isfinite(new.radius90)), np.sort(references)
        apart = 2 * np.ptp(chart.positions[samples], axis=0).max()
        later, own = (np.column_stack([each.positions, apart * each.floors]) for each in (new, chart))
        others = samples[~chart.is_anchor[samples]]
        ranks = _ranks(np.vstack([later[placed], own[others]]), apart / 2 * np.sqrt(_CELL_SAMPLES / most))[
            len(placed) :
        ]
        samples = np.union1d(others[np.argsort(ranks, kind="stable")[:most]], samples[chart.is_anchor[samples]])
        around = KDTree(later[placed]).query(own[samples], [*range(1, min(_AROUND, len(placed)) + 1)])[1]
        return cls(samples, placed[around[np.arange(len(samples)), samples % around.shape[1]]])

    def anchors(self, model: Model, new: Anchors, count: int) -> Anchors:
        """Join the anchors of the ``count`` new samples with those among the kept samples, which follow them."""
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
        """Join the timelines. A device counts as a new one in each recording, since it may be held differently."""
        old = model.job.timeline and model.job.timeline[self.samples]
        if not (old or new):
            return None
        new, old = (
            each or Timeline(np.full(size, np.nan), np.arange(size))
            for each, size in ((new, count), (old, len(self.samples)))
        )
        gap = np.nan_to_num(np.fmin.reduce(new.seconds) - np.fmax.reduce(old.seconds) - _PAUSE_S)
        tracks = new.tracks.max() + 1 + np.unique(old.tracks, return_inverse=True)[1]
        blanks = (np.full((len(each.seconds), len(odometry.COLUMNS)), np.nan) for each in (new, old))
        reckoned = np.vstack([b if t.odometry is None else t.odometry for t, b in zip((new, old), blanks, strict=True)])
        seconds, tracks = np.append(new.seconds, old.seconds + gap), np.append(new.tracks, tracks)
        return Timeline(seconds, tracks, None if np.isnan(reckoned).all() else reckoned)


def _ranks(points: np.ndarray, side: float) -> np.ndarray:
    """Return, for each point, how many points before it lie in its cell of a grid with this ``side``."""
    cells = np.unique(points // side, axis=0, return_inverse=True)[1]
    order = np.argsort(cells := cells.ravel(), kind="stable")
    return (np.arange(len(order)) - np.searchsorted(cells[order], cells[order]))[np.argsort(order)]
