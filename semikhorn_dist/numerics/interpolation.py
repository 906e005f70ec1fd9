"""Placing a sample among points whose positions are known."""

from itertools import product

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.data import Anchors
from semikhorn_dist.numerics.kernels import kernel
from semikhorn_dist.numerics.neighbours import Neighbours


def without(neighbours: Neighbours, hidden: np.ndarray) -> Neighbours:
    """The lists with the points of the mask ``hidden`` moved to the end, at infinity."""
    values = np.where(hidden[neighbours.indices], np.inf, neighbours.dissimilarities)
    order = np.argsort(values, axis=1, kind="stable")
    return Neighbours(np.take_along_axis(neighbours.indices, order, 1), np.take_along_axis(values, order, 1))


def select(neighbours: Neighbours, rows: np.ndarray | slice, count: int | None = None) -> Neighbours:
    return Neighbours(neighbours.indices[rows, :count], neighbours.dissimilarities[rows, :count])


def inverse_weights(neighbours: Neighbours, power: float = 2.0) -> np.ndarray:
    """Weights ∝ dissimilarity^-power that sum to 1 in each row."""
    values = neighbours.dissimilarities.astype(np.float64).clip(1e-45, 1e60)
    weights = (values[:, :1] / values) ** power
    return weights / weights.sum(axis=1, keepdims=True)


def weighted_nearest(
    neighbours: Neighbours, positions: np.ndarray, count: int = 3, power: float = 2.0
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean position of the ``count`` nearest, and their mean distance from it."""
    closest = select(neighbours, slice(None), count)
    weights, points = inverse_weights(closest, power), positions[closest.indices]
    mean = np.einsum("sk,skx->sx", weights, points)
    return mean, (weights * np.linalg.norm(points - mean[:, None], axis=2)).sum(axis=1)


def geometric_median(weights: np.ndarray, points: np.ndarray, blur: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place with the least expected distance from a mixture, and that distance.

    The components are ``points`` (sample, component, 2), each ``blur`` wide. Unlike the mean, the median
    stays with the heavier side when the components split into two places.
    """
    centres, distances = np.empty((len(points), 2)), np.empty(len(points))
    weights, points, blur = (np.require(values, float, ["C", "W"]) for values in (weights, points, blur))
    _weiszfeld(weights, points, blur, centres, distances)
    return centres, distances


@kernel(error_model="numpy")
def _weiszfeld(weights: np.ndarray, points: np.ndarray, blur: np.ndarray, centres: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(points)):
        x = y = 0.0
        for step in range(17):
            mass = sum_x = sum_y = out[i] = 0.0
            for k in range(weights.shape[1]):
                distance = np.sqrt((points[i, k, 0] - x) ** 2 + (points[i, k, 1] - y) ** 2 + blur[i, k] ** 2)
                pull = weights[i, k] / distance if step else weights[i, k]
                mass, sum_x, sum_y = mass + pull, sum_x + pull * points[i, k, 0], sum_y + pull * points[i, k, 1]
                out[i] += weights[i, k] * distance
            before, x, y = (x, y), sum_x / mass, sum_y / mass
            if step and abs(x - before[0]) + abs(y - before[1]) < 1e-5 * out[i]:
                break
        centres[i, 0], centres[i, 1] = x, y


def spacings(positions: np.ndarray) -> np.ndarray:
    """Each point's mean distance from the three nearest other places."""
    places = np.unique(positions @ [1, 1j])
    distances = KDTree(np.column_stack([places.real, places.imag])).query(positions, [1, 2, 3, 4][: len(places)])[0]
    return distances[:, 1:].mean(axis=1) if len(places) > 1 else np.ones(len(positions))


def best_weighted_nearest(to_anchors: Neighbours, anchors: Anchors) -> np.ndarray:
    """:func:`weighted_nearest` with the count and power that place left-out anchors best."""
    own = select(to_anchors, anchors.samples)

    def error(setting: tuple[int, int]) -> float:
        placed, _ = weighted_nearest(own, anchors.positions, *setting)
        return float(np.linalg.norm(placed - anchors.positions, axis=1).mean())

    best = min(product((1, 2, 3, 5, 8, 16), (1, 2, 4, 8, 16, 32)), key=error)
    return weighted_nearest(to_anchors, anchors.positions, *best)[0]
