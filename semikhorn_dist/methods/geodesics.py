"""Distances along the graph of nearest neighbours, which stay true where a dissimilarity saturates."""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from semikhorn_dist.fusion.chart_input import ChartInput

_MOST_SOURCES = 1024
"""The most landmarks, from which distances to all other samples are found. Time and memory grow with their number."""
_SHORTEST = 1e-3
"""The shortest edge, as a fraction of the median edge. The sparse graph would treat a length of 0 as no edge."""


def geodesics(chart: ChartInput, neighbours: int, pace: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Return random landmarks ("sources") and their (source, sample) geodesic distances, scaled to a mean of 1.

    With a ``pace``, samples that follow each other on a track are joined too, by that share of their usual
    dissimilarity. The tracks then hold the graph together, so only neighbours that list each other are believed.
    """
    lists, count = chart.neighbours(neighbours), len(chart.anchors)
    is_listed = np.isfinite(lists.dissimilarities)
    rows, columns, lengths = is_listed.nonzero()[0], lists.indices[is_listed], lists.dissimilarities[is_listed]
    if pace and chart.timestamps is not None and chart.tracks is not None:
        before, after, steps = _steps(chart, chart.timestamps, chart.tracks)
        kept = (lists.indices[columns] == rows[:, None]).any(axis=1) | ~np.isin(rows, [before, after])
        rows, columns = np.append(rows[kept], before), np.append(columns[kept], after)
        lengths = np.append(lengths[kept], pace * steps)
    graph = _joined(chart, _graph(rows, columns, lengths, count))
    sources = np.random.default_rng(chart.seed).permutation(count)[:_MOST_SOURCES]
    distances = dijkstra(graph, directed=False, indices=sources).astype(np.float32)
    return sources, distances / distances.mean()


def _steps(chart: ChartInput, seconds: np.ndarray, tracks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the ends and lengths of the edges along the tracks.

    A length is the time gap × the median speed, which is measured in dissimilarity a second.
    """
    order = np.lexsort([seconds, tracks])
    is_step = (np.diff(tracks[order]) == 0) & (np.diff(seconds[order]) > 0)
    before, after = order[:-1][is_step], order[1:][is_step]
    if not len(before):
        return before, after, np.empty(0)
    some = np.random.default_rng(0).permutation(len(before))[:256]
    lapses = seconds[after] - seconds[before]
    speed = np.median(chart.between(before[some], after[some]).diagonal() / lapses[some])
    return before, after, speed * lapses


def _graph(rows: np.ndarray, columns: np.ndarray, lengths: np.ndarray, count: int) -> csr_array:
    """Build a sparse graph from edges. Of several edges that join the same samples, the shortest is kept."""
    order = np.argsort(lengths, kind="stable")
    kept = order[np.unique((rows.astype(np.int64) * count + columns)[order], return_index=True)[1]]
    shortest = _SHORTEST * (np.median(lengths) or lengths.max() or 1)
    ends = rows[kept].astype(np.int32), columns[kept].astype(np.int32)
    return csr_array(coo_array((lengths[kept].astype(np.float64).clip(shortest), ends), (count, count)))


def _joined(chart: ChartInput, graph: csr_array) -> csr_array:
    """Connect the graph, by repeatedly joining each connected component to the most similar sample outside it."""
    while (islands := connected_components(graph, directed=False))[0] > 1:
        edges, (count, island) = coo_array(graph), islands
        shuffled = np.random.default_rng(0).permutation(len(island))
        members = [shuffled[island[shuffled] == number][:64] for number in range(count)]
        everyone = np.concatenate([*members, shuffled[:_MOST_SOURCES]])
        bridges = []
        for own in members:
            block = np.where(island[everyone] == island[own[0]], np.inf, chart.between(own, everyone))
            row, column = np.unravel_index(block.argmin(), block.shape)
            bridges.append((own[row], everyone[column], block[row, column]))
        old = edges.row, edges.col, edges.data
        rows, columns, lengths = (np.append(*pair) for pair in zip(old, zip(*bridges, strict=True), strict=True))
        graph = _graph(rows, columns, lengths, len(island))
    return graph
