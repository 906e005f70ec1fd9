"""Other ways to get positions from a dissimilarity. Each chooses its own setting on held-out anchors."""

import warnings
from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import eigsh
from scipy.special import entr, softmax

from semikhorn_dist.data import Anchors
from semikhorn_dist.errors import ConvergenceWarning
from semikhorn_dist.jobs.sampling import folds
from semikhorn_dist.numerics.interpolation import best_weighted_nearest
from semikhorn_dist.numerics.neighbours import nearest, nearest_others
from semikhorn_dist.snekhorn.affinity import neighbours_needed
from semikhorn_dist.snekhorn.embedding import embed
from semikhorn_dist.solver.model.frame import Frame
from semikhorn_dist.solver.model.problem import errors


def nearest_anchors(dissimilarity: np.ndarray, anchors: Anchors) -> np.ndarray:
    """The weighted mean of the nearest anchors; how many, and how sharply weighted, by leave-one-out."""
    block = dissimilarity[:, anchors.samples].astype(np.float32)
    block[anchors.samples, np.arange(len(anchors))] = np.inf
    return best_weighted_nearest(nearest(block, 16), anchors)


def gaussian_process(dissimilarity: np.ndarray, anchors: Anchors) -> np.ndarray:
    """Kriging with the kernel exp(-(D / length)^power); length, power and noise by leave-one-out."""
    block = dissimilarity[:, anchors.samples].astype(np.float64)
    block /= np.median(block) or 1
    kernels = (np.exp(-((block / length) ** power)) for length, power in product((0.15, 0.3, 0.6, 1.2, 3), (1, 2, 4)))
    fits = (ridge_regression(kernel, anchors) for kernel in kernels)
    return min(fits, key=lambda fit: fit[0])[1]


def laplacian_eigenmaps(dissimilarity: np.ndarray, anchors: Anchors) -> np.ndarray:
    """Regression on the graph's smoothest eigenvectors; how many, and of which graph, by leave-one-out."""
    fits = []
    for perplexity in _perplexities(len(dissimilarity)):
        graph = tsne_affinity(dissimilarity, perplexity)
        scaling = diags_array(graph.sum(axis=1) ** -0.5)
        most = min(128, len(dissimilarity) - 2)
        start = np.random.default_rng(0).normal(size=len(dissimilarity))
        vectors = scaling @ eigsh(scaling @ graph @ scaling, most, which="LA", v0=start, tol=1e-4)[1][:, ::-1]
        for count in (3, 8, 16, 32, 64, 128):
            kernel = vectors[:, :count] @ vectors[anchors.samples, :count].T
            fits.append(ridge_regression(kernel / kernel.max(), anchors))
    return min(fits, key=lambda fit: fit[0])[1]


def semi_supervised_tsne(dissimilarity: np.ndarray, anchors: Anchors) -> np.ndarray:
    """t-SNE with the anchors held in place; perplexity and latent scale on two folds of hidden anchors."""
    count = len(dissimilarity)
    spacing = Frame.of(anchors.positions).unit / np.sqrt(count)
    affinities = [tsne_affinity(dissimilarity, perplexity) for perplexity in _perplexities(count)]

    def fit(known: Anchors, affinity: csr_array, scale: float) -> np.ndarray:
        start, fixed = nearest_anchors(dissimilarity, known), np.isin(np.arange(count), known.samples)
        start[known.samples] = known.positions
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return embed(affinity, start, fixed=fixed, latent_scale=scale * spacing, balanced=False).positions

    def held_out(setting: tuple[csr_array, float]) -> float:
        return sum(
            errors(fit(anchors[~hidden], *setting)[anchors.samples[hidden]], anchors.positions[hidden]).sum()
            for hidden in folds(anchors.positions, 0)[:2]
        )

    return fit(anchors, *min(product(affinities, (0.5, 1.0, 2.0)), key=held_out))


def tsne_affinity(dissimilarity: np.ndarray, perplexity: float) -> csr_array:
    """t-SNE's (P + Pᵀ) / 2, where each row of P is a Gaussian kernel with the given perplexity."""
    lists = nearest_others(dissimilarity, neighbours_needed(perplexity))
    gaps = np.square(lists.dissimilarities.astype(np.float64))
    gaps -= gaps[:, :1]
    gaps /= gaps[:, [min(int(perplexity), gaps.shape[1] - 1)]].clip(1e-300)
    log_sharpness = np.zeros((len(gaps), 1))
    for step in 8 * 0.5 ** np.arange(22):
        rows = softmax(-np.exp(log_sharpness) * gaps.clip(max=1e30), axis=1)
        log_sharpness += step * np.sign(entr(rows).sum(axis=1, keepdims=True) - np.log(perplexity))
    starts = np.arange(len(rows) + 1) * rows.shape[1]
    conditional = csr_array((rows.ravel(), lists.indices.ravel(), starts), dissimilarity.shape)
    return (conditional + conditional.T) / 2


def _perplexities(samples: int) -> list[float]:
    return sorted({min(perplexity, samples / 4) for perplexity in (10.0, 40.0)})


def ridge_regression(kernel: np.ndarray, anchors: Anchors) -> tuple[float, np.ndarray]:
    """The leave-one-out error and the estimates of regression with a (sample, anchor) kernel, at its best ridge."""
    centre = anchors.positions.mean(axis=0)
    values, vectors = np.linalg.eigh(kernel[anchors.samples])
    fits = []
    for ridge in 10.0 ** np.arange(-7, 1):
        inverse = (vectors / (values + ridge)) @ vectors.T
        weights = inverse @ (anchors.positions - centre)
        fits.append((float(np.linalg.norm(weights / inverse.diagonal()[:, None], axis=1).mean()), weights))
    error, weights = min(fits, key=lambda fit: fit[0])
    return error, kernel @ weights + centre


BASELINES: dict[str, Callable[[np.ndarray, Anchors], np.ndarray]] = {
    "weighted nearest anchors": nearest_anchors,
    "Gaussian process": gaussian_process,
    "semi-supervised t-SNE": semi_supervised_tsne,
    "Laplacian eigenmaps": laplacian_eigenmaps,
}
