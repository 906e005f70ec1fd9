"""Sketches: low-dimensional projections of a station's features, in which the sparse path searches for neighbours."""

import numpy as np

from semikhorn_dist.numerics.compression import by_value, principal_axes, spread_evenly
from semikhorn_dist.numerics.distances import pairwise
from semikhorn_dist.station.features.dissimilarity import FeatureRows, LocalDissimilarity, side_by_side
from semikhorn_dist.station.features.distance import Distance


def sketch(metric: LocalDissimilarity, features: FeatureRows, power: np.ndarray, width: int) -> np.ndarray:
    """Short rows whose Euclidean distances roughly follow the station's dissimilarity."""
    heard = power > 0
    if not (features and heard.any()):  # An update may have dropped the last samples that a station heard.
        return np.zeros((len(heard), 1), np.float32)
    probe, features = by_value(power, 512), {name: rows.astype(np.float32) for name, rows in features.items()}
    if not (distance := metric.distance(features)).is_compiled:
        return _by_landmarks(distance, side_by_side(features, len(heard)), heard, probe, width)
    centres = {name: rows[probe].mean(axis=0) for name, rows in features.items()}
    gains = _gains(metric, {name: rows[spread_evenly(probe, 192)] for name, rows in features.items()})
    stacked = np.hstack([(rows[probe] - centres[name]) * gains[name] for name, rows in features.items()])
    axes = principal_axes(stacked, width)
    splits = np.cumsum([rows.shape[1] for rows in features.values()])[:-1]
    total = np.zeros((len(heard), axes.shape[1]), np.float32)
    for (name, rows), part in zip(features.items(), np.split(axes, splits), strict=True):
        total += (rows @ part - centres[name] @ part) * gains[name]
    return total * heard[:, None]


def _by_landmarks(distance: Distance, rows: np.ndarray, heard: np.ndarray, probe: np.ndarray, width: int) -> np.ndarray:
    """Sketch the samples by their distances to landmarks, since a user's distance may be far from Euclidean."""
    values = np.zeros((len(rows), len(probe)), np.float32)
    values[heard] = distance.pairwise(rows[heard], rows[probe]) / np.sqrt(len(probe))
    return (values - values[probe].mean(axis=0)) @ principal_axes(values[probe], width) * heard[:, None]


def _gains(metric: LocalDissimilarity, probe: FeatureRows) -> dict[str, np.float32]:
    """The factors that make each family's Euclidean distance as large as its term, for fairly close pairs."""
    terms = {name: metric.weights[name] * metric.distances(name, probe) for name in probe}
    total = np.sum(list(terms.values()), axis=0)
    close = total <= np.quantile(total, 0.1)
    lengths = {name: pairwise(rows, norm="l2")[close].sum() for name, rows in probe.items()}
    return {name: np.float32(terms[name][close].sum() / lengths[name] if lengths[name] else 1) for name in probe}
