"""A graph over the samples whose paths stand for distances on the site, in a unit of its own."""

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree

from semikhorn_dist.numerics.neighbours import Neighbours
from semikhorn_dist.solver.tracks import Tracks

_EDGES, _LISTED = 8, 64
_POWER = 3.0
"""Dissimilarities level off with distance."""
_LONGEST_LAG = 20


def site_graph(neighbours: Neighbours, tracks: Tracks | None) -> csr_array:
    """Edges to each sample's nearest and along its track, and the fewest more that hold the whole together."""
    others, values = neighbours.indices[:, :_LISTED], neighbours.dissimilarities[:, :_LISTED].astype(np.float64)
    listed = np.isfinite(values)
    values = np.where(listed, values, np.where(listed, values, 0).max(axis=1, keepdims=True))
    values /= np.median(values[:, : 2 * _EDGES][:, -1]) or values.max() or 1
    own = np.broadcast_to(np.arange(len(others))[:, None], others.shape)
    lengths = values.clip(max=1e3) ** _POWER if tracks is None else _timed_lengths(own, others, values, tracks)
    lengths = lengths + 1e-6
    near = listed & (lengths <= np.sort(lengths, axis=1)[:, :_EDGES][:, -1:])
    graph = _edges(own[near], others[near], lengths[near], len(own))
    graph = graph.maximum(minimum_spanning_tree(_edges(own[listed], others[listed], lengths[listed], len(own))))
    graph = graph.maximum(graph.T)
    if tracks is not None:
        graph = graph - graph * (tracks.graph > 0) + tracks.graph
    return csr_array(graph)


def remoteness(graph: csr_array, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each sample is from the nearest of ``sources``, and which that is; -9999 where no path leads."""
    distances, _, nearest = dijkstra(graph, indices=sources, min_only=True, return_predecessors=True)
    return distances, nearest


def _timed_lengths(own: np.ndarray, others: np.ndarray, values: np.ndarray, tracks: Tracks) -> np.ndarray:
    """In steps of a track: a dissimilarity stands for the lag at which a device's own samples differ as much."""
    run, seconds = tracks.runs, tracks.seconds
    lags = np.abs(seconds[others] - seconds[own]) / tracks.step
    same = run[others] == run[own]
    # A chance likeness to another track does not last from one sample to the next.
    along = (tracks.graph > 0) + eye_array(len(own))
    along = csr_array(along / along.sum(axis=1)[:, None])
    margins = along @ _edges(own.ravel(), others.ravel(), (values[:, -1:] - values).ravel(), len(own))
    lasting = (along @ values[:, -1])[:, None] - margins[own.ravel(), others.ravel()].reshape(own.shape)
    recent = same & (lags < _LONGEST_LAG)
    if recent.sum() < _LONGEST_LAG:
        return (2 * values) ** _POWER
    shares = np.linspace(0, 1, 50)
    known = np.quantile(values[recent], shares) ** _POWER
    steps = np.quantile(lags[recent], shares) * np.minimum(1, 0.3 + 7 * shares) + 0.01 * shares
    powers = np.where(recent, values, lasting).clip(0, 1e3) ** _POWER
    return np.interp(powers, known, steps) * np.maximum(1, powers / (known[-1] + 1e-30))


def _edges(rows: np.ndarray, columns: np.ndarray, lengths: np.ndarray, samples: int) -> csr_array:
    return csr_array((lengths, (rows.astype(np.int32), columns.astype(np.int32))), (samples, samples))
