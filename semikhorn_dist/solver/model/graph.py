"""The neighbourhood graph of the samples, whose shortest paths stand for distances on the site. It uses no anchors."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree

from semikhorn_dist.constants import GRAPH
from semikhorn_dist.numerics.neighbours import Neighbours
from semikhorn_dist.snekhorn.affinity import Affinity, input_affinity
from semikhorn_dist.solver.model.tracks import Tracks

_LISTED = 64
"""The neighbours of a sample that are read. Every job keeps at least so many, whatever its perplexity."""


@dataclass(frozen=True)
class SampleGraph:
    neighbours: Neighbours
    """Each sample's nearest samples."""
    tracks: Tracks | None = None
    signatures: np.ndarray | None = None
    """A (sample,) number that tells the samples apart and is stable under rounding. It sets their ``order``."""
    _affinities: dict[float, Affinity] = field(default_factory=dict, init=False)

    def affinity(self, perplexity: float) -> Affinity:
        if perplexity not in self._affinities:
            self._affinities[perplexity] = input_affinity(self.neighbours, perplexity)
        return self._affinities[perplexity]

    @cached_property
    def order(self) -> np.ndarray:
        """An order of the samples that does not depend on the one in which they came."""
        values = self.neighbours.dissimilarities
        keys = [np.where(np.isfinite(values), values, 0).sum(axis=1, dtype=float), *values[:, 3::-1].T]
        return np.lexsort(keys if self.signatures is None else [*keys, self.signatures])

    @cached_property
    def ranks(self) -> np.ndarray:
        """The (sample,) index of each sample in ``order``."""
        return np.argsort(self.order)

    @cached_property
    def distinct(self) -> np.ndarray:
        """The (sample,) mask that leaves out all but the first sample of each stay, in which a device stood still."""
        return ~self.tracks.by_sample(self.tracks.still) if self.tracks else np.ones(len(self.order), bool)

    @cached_property
    def edges(self) -> csr_array:
        """The edge lengths: to each sample's nearest neighbours, along its track, and in a minimum spanning tree."""
        others, values = self.neighbours.indices[:, :_LISTED], self.neighbours.dissimilarities[:, :_LISTED]
        listed = np.isfinite(values)
        values = np.where(listed, values, np.where(listed, values, 0).max(axis=1, keepdims=True)).astype(np.float64)
        values /= np.median(values[self.distinct, : 2 * GRAPH.edges][:, -1]) or values.max() or 1
        own = np.broadcast_to(np.arange(len(others))[:, None], others.shape)
        lengths = 1e-6 + self._lengths(own, others, values.clip(max=1e3))
        near = listed & (lengths <= np.sort(lengths, axis=1)[:, : GRAPH.edges][:, -1:])
        graph = _matrix(own[near], others[near], lengths[near], len(own))
        graph = graph.maximum(minimum_spanning_tree(_matrix(own[listed], others[listed], lengths[listed], len(own))))
        graph = graph.maximum(graph.T)
        if self.tracks:
            graph = graph - graph * (self.tracks.graph > 0) + self.tracks.graph
        return csr_array(graph)

    def _lengths(self, own: np.ndarray, others: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Turn dissimilarities into edge lengths.

        With tracks, they are in steps: a dissimilarity stands for the lag at which a device's own samples differ as
        much.
        """
        if not (tracks := self.tracks):
            return values**GRAPH.power
        walked = tracks.by_sample(np.where(tracks.linked, tracks.strides, GRAPH.longest_lag).cumsum())
        lags = np.abs(walked[others] - walked[own])
        recent = lags < GRAPH.longest_lag
        if (moving := recent & self.distinct[own] & self.distinct[others]).sum() < GRAPH.longest_lag:
            return (2 * values) ** GRAPH.power
        # A chance likeness to another track does not last from one sample to the next.
        along = (tracks.graph > 0) + eye_array(len(own))
        along = csr_array(along / along.sum(axis=1)[:, None])
        margins = along @ _matrix(own.ravel(), others.ravel(), (values[:, -1:] - values).ravel(), len(own))
        lasting = (along @ values[:, -1])[:, None] - margins[own.ravel(), others.ravel()].reshape(own.shape)
        shares = np.linspace(0, 1, 50)
        known = np.quantile(values[moving], shares) ** GRAPH.power
        # The most alike pairs are less than a whole step apart.
        steps = np.quantile(lags[moving], shares) * np.minimum(1, 0.3 + 7 * shares) + 0.01 * shares
        powers = np.where(recent, values, lasting).clip(0) ** GRAPH.power
        return np.interp(powers, known, steps) * np.maximum(1, powers / (known[-1] + 1e-30))


def remoteness(graph: csr_array, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's graph distance to the nearest of ``sources``, and that source, or -9999 if there is none."""
    distances, _, nearest = dijkstra(graph, indices=sources, min_only=True, return_predecessors=True)
    return distances, nearest


def _matrix(rows: np.ndarray, columns: np.ndarray, lengths: np.ndarray, samples: int) -> csr_array:
    return csr_array((lengths, (rows.astype(np.int32), columns.astype(np.int32))), (samples, samples))
