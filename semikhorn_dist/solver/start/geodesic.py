"""The shape of the site from all samples, and the warp that pins it to the anchors.

The shape takes no anchors: it is the map whose distances best match the shortest paths to some landmarks, as in
landmark Isomap. The warp is a Gaussian process with a linear and a Matérn 3/2 kernel.
"""

from itertools import product

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from semikhorn_dist.constants import GEODESIC, PRIORS
from semikhorn_dist.data import Anchors
from semikhorn_dist.jobs.sampling import by_place
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.numerics.kriging import Field, matern
from semikhorn_dist.solver.model.belief import Belief, isotropic
from semikhorn_dist.solver.model.priors import geman_mcclure
from semikhorn_dist.solver.start.short_cuts import without_short_cuts

_BENDS, _REACHES, _NOISES = (0.06, 0.15, 0.4, 1.0), (0.8, 2.0), (0.02, 0.05, 0.12, 0.3, 0.7)
"""The warp's amplitudes, length scales and noises, in the shape's units. The marginal likelihood chooses."""
_REWEIGHTINGS = 4


def geodesic_shape(
    graph: csr_array, order: np.ndarray, drawn: np.ndarray, steps: csr_array | None = None
) -> np.ndarray:
    """Return the shape as (sample,) complex points, with unit variance along each axis on average.

    The first samples of ``drawn`` are the landmarks. ``steps`` are the edges along tracks.
    """
    graph, landmarks = without_short_cuts(graph, order, steps), drawn[: GEODESIC.landmarks]
    shape = _least_stress(dijkstra(graph, indices=landmarks).T, landmarks)
    # An edge that the map has to stretch is longer than it seemed, unless a device went along it.
    edges = graph.tocoo()
    spans = np.abs(shape[edges.row] - shape[edges.col])
    lengths = np.maximum(edges.data, GEODESIC.stretched * spans / (np.median(spans / edges.data) + 1e-30))
    if steps is not None:
        lengths = np.where(steps[edges.row, edges.col] > 0, edges.data, lengths)
    shape = _least_stress(dijkstra(csr_array((lengths, edges.coords), graph.shape), indices=landmarks).T, landmarks)
    return (shape - shape[drawn].mean()) / (shape[drawn].std() / np.sqrt(2) + 1e-30)


def _least_stress(distances: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    """Classical scaling, then stress majorisation, in which near landmarks count for more."""
    reached = np.isfinite(distances)
    distances = np.where(reached, distances, np.quantile(distances[reached], 0.99))
    distances = (distances / (distances.mean() + 1e-30)).clip(max=6).astype(np.float32)
    squares = np.square(distances) - np.square(distances).mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(squares.T @ squares)
    points = (squares @ vectors[:, -2:] / (values[-2:].clip(1e-12) ** 0.25)) @ np.array([1, 1j], np.complex64)
    points /= np.abs(points[landmarks, None] - points[landmarks]).mean() + 1e-30
    weights = 1 / (distances + GEODESIC.near)
    weights /= weights.sum(axis=1, keepdims=True)
    wanted = weights * distances
    for _ in range(GEODESIC.steps):
        pushes = wanted / (np.abs(points[:, None] - points[landmarks]) + 1e-6)
        pulled = (weights - pushes) @ points[landmarks].view(np.float32).reshape(-1, 2)
        points = pulled.view(np.complex64)[:, 0] + pushes.sum(axis=1) * points
    return points.astype(complex)


def pin(shape: np.ndarray, anchors: Anchors, robust: bool = False) -> Belief:
    """Gaussian process regression from the shape to the site. One component is for the mirrored shape.

    A ``robust`` warp lets go of the anchors that the others put elsewhere. It can judge them, but where the shape is
    folded it is too sure to be a chart.
    """
    places, place = np.unique(anchors.positions, axis=0, return_inverse=True)
    some, place = spread_evenly(by_place(places), GEODESIC.landmarks), place.ravel()
    pins = np.array([_median(shape[anchors.samples[place == number]]) for number in some])
    fits = [_warp(turn(shape), turn(pins), places[some] @ [1, 1j], robust) for turn in (np.positive, np.conj)]
    likelihoods, points, widths = (np.stack(values, axis=-1) for values in zip(*fits, strict=True))
    weights = np.broadcast_to(likelihoods, widths.shape)
    return Belief.strongest(np.stack([points.real, points.imag], axis=-1), weights, isotropic(widths))


def _median(points: np.ndarray) -> complex:
    return complex(np.median(points.real), np.median(points.imag))


def _warp(
    shape: np.ndarray, pins: np.ndarray, places: np.ndarray, robust: bool
) -> tuple[float, np.ndarray, np.ndarray]:
    """Warp the shape so that its ``pins`` meet ``places``.

    Returns the log-likelihood, the positions and their deviations.
    """
    centred = pins - pins.mean()
    # Only the rotation comes from least squares, whose scale would shrink to nothing where the shape is poor.
    turn = np.exp(1j * np.angle(np.vdot(centred, places - places.mean()))) * (places.std() + 1e-6) / (pins.std() + 1e-3)
    left, shape = (places - places.mean()) / turn - centred, shape - pins.mean()
    plane, ends = (np.column_stack([points.real, points.imag]) for points in (shape, centred))

    def kernel(points: np.ndarray, bend: float, reach: float) -> np.ndarray:
        return bend**2 * matern(points, ends, reach) + (GEODESIC.stretch + bend**2) * points @ ends.T + 1

    values, weights = np.column_stack([left.real, left.imag]), np.ones(len(ends))
    for _ in range(_REWEIGHTINGS if robust else 1):
        fields = {key: Field(kernel(ends, *key), values, weights) for key in product(_BENDS, _REACHES)}
        misfit, noise, key = min((fields[key].misfit(n**2), n**2, key) for key, n in product(fields, _NOISES))
        missed, variances = fields[key].left_out(noise)
        squares = np.square(missed).sum(axis=1) / (variances + noise)
        weights = geman_mcclure(squares / (np.median(squares) + 1e-30), 1, PRIORS.limit)[1] + 1e-6
    (moves, falls), bend = fields[key].at(kernel(plane, *key), noise), key[0]
    prior = bend**2 + (GEODESIC.stretch + bend**2) * np.square(plane).sum(axis=1) + 1
    widths = abs(turn) * np.sqrt((prior - falls).clip(0) + noise)
    return -misfit, places.mean() + turn * (shape + moves @ [1, 1j]), widths
