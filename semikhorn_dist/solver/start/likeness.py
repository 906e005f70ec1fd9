"""Which key samples another sample resembles, by its descriptors alone.

The key samples have been placed, so they teach which mixtures of a station's descriptors change little between
neighbours and much over the site. That is linear discriminant analysis.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from semikhorn_dist.constants import ASSESS, GRAPH, RADIO
from semikhorn_dist.numerics.compression import principal_axes
from semikhorn_dist.numerics.neighbours import Neighbours
from semikhorn_dist.numerics.search import search

_SKETCH_WIDTH = 96
_BATCH = 256
_RIDGE = 0.01
"""The ridge, as a share of the mean variance. It keeps the noise invertible where descriptors are dependent."""
_FAINTEST = 8
"""The number of a station's faintest links whose mean stands for silence: enough that no outlier decides."""


@dataclass(frozen=True)
class Likeness:
    silences: np.ndarray
    """The (station, descriptor) mean of each station's faintest links, which replaces an unheard link."""
    channels: np.ndarray
    """The (station, descriptor, channel) discriminant axes, scaled so that neighbours differ by about 1."""
    sketching: np.ndarray
    """The (station × channel, component) principal axes that shorten a row to a sketch."""
    rows: np.ndarray
    """The key samples' descriptors in those channels, as (key sample, station, channel)."""

    @classmethod
    def of(cls, descriptors: np.ndarray, places: np.ndarray) -> Self:
        """Learn from the key samples' descriptors and positions. ``places`` are NaN for samples that have none."""
        _, stations, width = descriptors.shape
        silences, channels = np.zeros((stations, width)), np.zeros((stations, width, min(width, RADIO.channels)))
        for b in range(stations):
            heard = ~np.isnan(descriptors[:, b, 0] + places[:, 0])
            if heard.sum() > max(_FAINTEST, GRAPH.edges):
                own = descriptors[heard, b].astype(np.float64)
                silences[b] = own[np.argsort(own[:, 0])[:_FAINTEST]].mean(axis=0)
                channels[b] = _smoothest(own, places[heard], channels.shape[2])
        rows = _rows(descriptors, silences, channels)
        return cls(silences, channels, principal_axes(rows.reshape(len(rows), -1), _SKETCH_WIDTH), rows)

    def rows_of(self, descriptors: np.ndarray) -> np.ndarray:
        return _rows(descriptors, self.silences, self.channels)

    def sketches(self, rows: np.ndarray) -> np.ndarray:
        """Project rows to short vectors that roughly keep their distances."""
        return rows.reshape(len(rows), -1) @ self.sketching

    def nearest(self, rows: np.ndarray, among: np.ndarray) -> Neighbours:
        """Return each row's nearest key samples, as indices into ``among``.

        Under Student's t, no one station decides.
        """
        keys, count = self.rows[among], min(ASSESS.novel_rank + 1, len(among))
        queries = len(keys) + np.arange(len(rows))
        found = search(self.sketches(np.concatenate([keys, rows])), queries, np.arange(len(keys)), count).clip(0)
        costs = np.empty(found.shape, np.float32)
        for start in range(0, len(rows), _BATCH):
            gaps = keys[found[some := slice(start, start + _BATCH)]] - rows[some, None]
            costs[some] = np.log1p(np.einsum("nksc,nksc->nks", gaps, gaps) / RADIO.freedom).sum(axis=2)
        order = np.argsort(costs, axis=1, kind="stable")
        return Neighbours(np.take_along_axis(found, order, 1), np.take_along_axis(costs, order, 1))


def _rows(descriptors: np.ndarray, silences: np.ndarray, channels: np.ndarray) -> np.ndarray:
    heard = np.nan_to_num(descriptors - silences[:, : descriptors.shape[2]]).swapaxes(0, 1)
    return np.ascontiguousarray((heard @ channels[:, : descriptors.shape[2]]).swapaxes(0, 1), np.float32)


def _smoothest(values: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
    """Return the (descriptor, channel) discriminant axes. A channel that tells nothing of the position is 0."""
    around = KDTree(places).query(places, [*range(2, GRAPH.edges + 2)])[1]
    steps, total = (values[around] - values[:, None]).reshape(-1, values.shape[1]), 2 * np.atleast_2d(np.cov(values.T))
    ridge = (_RIDGE * np.trace(total) / len(total) + 1e-30) * np.eye(len(total))
    ratios, axes = linalg.eigh(total, steps.T @ steps / len(steps) + ridge)
    return axes[:, -count:] * np.sqrt(1 - 1 / ratios[-count:].clip(1))
