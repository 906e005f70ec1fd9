"""Fingerprinting: place each sample by the anchors alone. Settings are chosen by leaving out one place at a time."""

from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter1d

from semikhorn_dist.fusion.chart_input import ChartInput
from semikhorn_dist.methods.regression import ridge_weights, some_anchors
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.numerics.interpolation import weighted_nearest
from semikhorn_dist.numerics.neighbours import Neighbours, least_of_each
from semikhorn_dist.numerics.neighbours import nearest as nearest_of

_COUNTS = (1, 2, 3, 5, 8, 16)
_POWERS = (1, 2, 4, 8, 16, 32)
"""The exponents that are tried on the inverse dissimilarity, by which neighbours are weighted."""
_PAUSE = 3
"""The gap that starts a new track, as a multiple of the usual time between two samples."""
_MOST_PAIRS = 2**24


def nearest(chart: ChartInput, smoothing: float = 2.0) -> np.ndarray:
    """The weighted mean of the surveyed places that a sample resembles most.

    With timestamps, the positions are then smoothed along each track, by a Gaussian of ``smoothing`` samples.

    Bahl and Padmanabhan, "RADAR: an in-building RF-based user location and tracking system", INFOCOM, 2000.
    """
    positions = among_anchors(chart, np.flatnonzero(chart.is_anchor))
    if smoothing and chart.timestamps is not None and chart.tracks is not None:
        order = np.lexsort([chart.timestamps, chart.tracks])
        lapses = np.where(np.diff(chart.tracks[order]), np.nan, np.diff(chart.timestamps[order]))
        usual = np.median(lapses[lapses > 0]) if (lapses > 0).any() else np.nan
        for stretch in np.split(order, 1 + np.flatnonzero(~(lapses <= _PAUSE * usual))):
            positions[stretch] = gaussian_filter1d(positions[stretch], smoothing, axis=0, mode="nearest")
    return positions


def among_anchors(chart: ChartInput, anchors: np.ndarray) -> np.ndarray:
    """Place all samples by weighted nearest neighbours among these anchors.

    Of a place's repeats, the nearest counts.
    """
    places, place = np.unique(chart.anchors[anchors], axis=0, return_inverse=True)
    place = place.ravel()

    def nearest_places(rows: np.ndarray, own: np.ndarray | None = None) -> Neighbours:
        block = least_of_each(chart.between(rows, anchors), place)
        if own is not None:
            block[np.arange(len(rows)), own] = np.inf
        return nearest_of(block, min(max(_COUNTS), len(places)))

    some = spread_evenly(np.arange(len(anchors)))
    others = nearest_places(anchors[some], place[some])

    def error(setting: tuple[int, int]) -> float:
        return np.linalg.norm(weighted_nearest(others, places, *setting)[0] - places[place[some]], axis=1).mean()

    best, count = min(product(_COUNTS, _POWERS), key=error), len(chart.anchors)
    batches = np.array_split(np.arange(count), 1 + count * len(anchors) // _MOST_PAIRS)
    return np.vstack([weighted_nearest(nearest_places(rows), places, *best)[0] for rows in batches])


def gp(chart: ChartInput) -> np.ndarray:
    """A Gaussian process from the signal to the position, with the kernel exp(-(dissimilarity / length)^power).

    Savic and Larsson, "Fingerprinting-based positioning in distributed massive MIMO systems", VTC Fall, 2015.
    """
    anchors = some_anchors(chart)
    block = chart.between(np.arange(len(chart.anchors)), anchors).astype(np.float64)
    block /= np.median(block) or 1
    among, positions = (block[anchors] + block[anchors].T) / 2, chart.anchors[anchors]
    shapes = product((0.15, 0.3, 0.6, 1.2, 3), (1, 2, 4))
    fits = (
        (*ridge_weights(np.exp(-((among / length) ** power)), positions), length, power) for length, power in shapes
    )
    _, weights, length, power = min(fits, key=lambda fit: fit[0])
    return np.exp(-((block / length) ** power)) @ weights + positions.mean(axis=0)
