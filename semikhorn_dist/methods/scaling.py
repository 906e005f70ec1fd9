"""Charts that keep distances: PCA, Sammon's mapping and Isomap. Anchors, if there are any, only give them a frame.

Studer, Medjkouh, Gönültaş, Goldstein and Tirkkonen, "Channel charting: locating users within the radio environment
using channel state information", IEEE Access, 2018, brought the first two to the field.
"""

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from semikhorn_dist.fusion.chart_input import ChartInput, NewSamples
from semikhorn_dist.methods.geodesics import geodesics
from semikhorn_dist.methods.inputs import components, joined
from semikhorn_dist.numerics.interpolation import weighted_nearest
from semikhorn_dist.numerics.neighbours import nearest
from semikhorn_dist.parts.part import placed_by
from semikhorn_dist.parts.survey import mapped

_MOST_MAPPED = 3000
"""The most samples in Sammon's mapping, whose cost is quadratic. Others are placed among their nearest mapped ones."""


def _projected(samples: NewSamples | ChartInput) -> np.ndarray:
    points = components(samples, np.pad(joined(samples), ((0, 0), (0, 1))), 2)
    return mapped(points, samples.state.setdefault("frame", samples.alignment(points)))


@placed_by(_projected)
def pca(chart: ChartInput) -> np.ndarray:
    """The two leading principal components of the features."""
    return _projected(chart)


def sammon(chart: ChartInput, steps: int = 300) -> np.ndarray:
    """The points whose distances d have the least Σ (d - δ)² / δ to the dissimilarities δ, from classical scaling.

    Sammon, "A nonlinear mapping for data structure analysis", IEEE Transactions on Computers, 1969.
    """
    everyone = np.arange(len(chart.anchors))
    some = np.sort(np.random.default_rng(chart.seed).permutation(everyone)[:_MOST_MAPPED])
    block = chart.between(everyone, some)
    block /= block.mean() or 1
    wanted = (block[some] + block[some].T) / 2
    # Clip the distances, or nearly identical samples would have all the weight.
    weights = (wanted > 0) / wanted.clip(1e-3) / np.float32(len(some))

    def stress(flat: np.ndarray) -> tuple[float, np.ndarray]:
        points = flat.reshape(-1, 2)
        distances = cdist(points, points).astype(np.float32).clip(1e-9)
        pulls = weights * (gaps := distances - wanted)
        value = np.einsum("ab,ab->a", pulls, gaps).sum(dtype=float)
        pulls /= distances
        return value, 4 * (pulls.sum(axis=1)[:, None] * points - pulls @ points.astype(np.float32)).ravel()

    start = classical_scaling(np.arange(len(some)), wanted)
    options = {"maxiter": steps, "ftol": 1e-6}
    points = minimize(stress, start.ravel(), jac=True, method="L-BFGS-B", options=options).x.reshape(-1, 2)
    return chart.aligned(weighted_nearest(nearest(block, min(5, len(some))), points, 5)[0])


def isomap(chart: ChartInput, neighbours: int = 20) -> np.ndarray:
    """Classical scaling of the distances along the graph of each sample's nearest ``neighbours``.

    Tenenbaum, de Silva and Langford, "A global geometric framework for nonlinear dimensionality reduction", Science,
    2000; with the landmarks of de Silva and Tenenbaum, 2002.
    """
    return chart.aligned(classical_scaling(*geodesics(chart, neighbours)))


def classical_scaling(sources: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """(sample, 2) points from the (source, sample) distances of some of them, the ``sources``, to all."""
    squares = np.square(distances, dtype=np.float64)
    squares -= squares[:, sources].mean(axis=1, keepdims=True)
    products = (squares[:, sources].mean(axis=0) - squares[:, sources]) / 2
    values, vectors = eigh(products, subset_by_index=[len(sources) - 2, len(sources) - 1])
    return (-squares.T @ vectors / (2 * np.sqrt(values.clip(1e-12))))[:, ::-1]
