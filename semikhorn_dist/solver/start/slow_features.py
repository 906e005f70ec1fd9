"""Slow feature analysis: which samples are alike, in what changes little from one step of a track to the next.

Fading changes at every step and the place does not, so the tracks teach what twenty anchors cannot. The features are
the mixtures of all stations' descriptors with the most variance for their change in a step.
"""

import numpy as np
from scipy import linalg

from semikhorn_dist.constants import START
from semikhorn_dist.numerics.distances import paired
from semikhorn_dist.numerics.neighbours import nearest
from semikhorn_dist.numerics.search import NONE, search
from semikhorn_dist.solver.model.graph import SampleGraph
from semikhorn_dist.solver.model.tracks import Tracks

_WIDEST = 512
"""The most descriptors of a sample. With more, each station's are first reduced alone, since the cost is cubic."""


def slow_graph(graph: SampleGraph, tracks: Tracks, descriptors: np.ndarray) -> SampleGraph:
    """Return the graph of nearest neighbours in the slow features of the (sample, station, descriptor) values.

    Each sample gets as many neighbours as it has in ``graph``.
    """
    values, each = _filled(descriptors[tracks.order]), max(1, _WIDEST // descriptors.shape[1])
    moved = tracks.linked & ~tracks.still if (tracks.linked & ~tracks.still).any() else tracks.linked
    if values.shape[2] > each:
        values = np.stack([_slowest(own, moved, each) for own in values.swapaxes(0, 1)], axis=1)
    features = _slowest(values.reshape(len(values), -1), moved, START.slow_features)
    # What fading is left averages out with the steps before and after.
    steps = np.diff(features, axis=0) * tracks.linked[:, None] / 4
    features += np.pad(steps, ((0, 1), (0, 0))) - np.pad(steps, ((1, 0), (0, 0)))
    features, samples = features[np.argsort(tracks.order)], np.arange(len(features))
    count = graph.neighbours.indices.shape[1]
    found = search(features, samples, graph.order, count + 1)
    apart = paired(features, features, found.clip(0), norm="l2")
    apart[(found == NONE) | (found == samples[:, None])] = np.inf
    return SampleGraph(nearest(apart, count, found.clip(0)), tracks, graph.signatures)


def _filled(descriptors: np.ndarray) -> np.ndarray:
    """Centre the descriptors, give unheard links the faintest power, and remove the device's gain, also slow."""
    heard = ~np.isnan(descriptors)
    values = np.nan_to_num(descriptors)
    values = np.where(heard, values - values.sum(axis=0) / heard.sum(axis=0).clip(1), 0).astype(np.float32)
    levels = np.where(heard[..., 0], values[..., 0], values[..., 0].min(axis=0))
    levels -= levels.mean(axis=0)
    levels -= levels.mean(axis=1, keepdims=True)
    values[..., 0] = levels / (levels.std() + 1e-6)
    return values


def _slowest(rows: np.ndarray, moved: np.ndarray, count: int) -> np.ndarray:
    """Return the (sample, feature) slowest features, each scaled so that its change in a step is the same."""
    steps = np.diff(rows, axis=0)[moved].astype(np.float64)
    noise, total = steps.T @ steps / len(steps), np.atleast_2d(np.cov(rows[1:][moved].T, bias=True))
    noise += (START.slow_ridge * np.trace(noise) / len(noise) + 1e-12) * np.eye(len(noise))
    return rows @ linalg.eigh(total, noise, subset_by_index=(max(0, len(noise) - count), len(noise) - 1))[1]
