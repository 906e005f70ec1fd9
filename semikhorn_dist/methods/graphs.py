"""Charts that keep neighbourhoods: t-SNE and Laplacian eigenmaps. With anchors, they choose their settings on those."""

import warnings
from itertools import product

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import eigsh
from scipy.special import entr, softmax

from semikhorn_dist.errors import ConvergenceWarning
from semikhorn_dist.fusion.chart_input import ChartInput
from semikhorn_dist.jobs.sampling import folds
from semikhorn_dist.methods.fingerprints import among_anchors
from semikhorn_dist.methods.geodesics import geodesics
from semikhorn_dist.methods.regression import ridge_weights, some_anchors
from semikhorn_dist.methods.scaling import classical_scaling
from semikhorn_dist.numerics.neighbours import Neighbours
from semikhorn_dist.snekhorn.affinity import neighbours_needed
from semikhorn_dist.snekhorn.embedding import embed

_PERPLEXITIES = (10.0, 40.0)
"""The perplexities that are tried on the anchors. Without anchors, the last is taken."""
_MOST_EXACT = 4096
"""The most samples for which the repulsion is summed exactly. With more, it is summed on a tree."""


def tsne(chart: ChartInput, perplexity: float | None = None) -> np.ndarray:
    """t-SNE, with the anchors held in place. Perplexity and latent scale are chosen on two folds of hidden anchors.

    Van der Maaten and Hinton, "Visualizing data using t-SNE", Journal of Machine Learning Research, 2008. Deng, Shi,
    Hu and Jiao, "Semi-supervised t-SNE for millimeter-wave wireless localization", ICCC, 2021, hold the anchors.
    """
    count, affinities = len(chart.anchors), _affinities(chart, perplexity)
    anchors = np.flatnonzero(chart.is_anchor)

    def descend(affinity: csr_array, start: np.ndarray, fixed: np.ndarray | None, scale: float) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return embed(
                affinity, start, fixed=fixed, latent_scale=scale, approximate=count > _MOST_EXACT, balanced=False
            ).positions

    if not len(anchors):
        # A start that has the site's shape keeps the chart from tearing.
        start = classical_scaling(*geodesics(chart, 20))
        return descend(affinities[-1], start * np.sqrt(count) / 4, None, 1.0)

    def held(start: np.ndarray, known: np.ndarray, affinity: csr_array, scale: float) -> np.ndarray:
        fixed, spread = np.isin(np.arange(count), known), np.sqrt(chart.anchors[anchors].var(axis=0).sum())
        return descend(affinity, np.where(fixed[:, None], chart.anchors, start), fixed, scale * spread / count**0.5)

    hidden = folds(chart.anchors[anchors], 0)[:2]
    trials = [(anchors[each], anchors[~each], among_anchors(chart, anchors[~each])) for each in hidden]

    def error(setting: tuple[csr_array, float]) -> float:
        found = ((held(start, known, *setting) - chart.anchors)[tried] for tried, known, start in trials)
        return sum(np.linalg.norm(missed, axis=1).sum() for missed in found)

    return held(among_anchors(chart, anchors), anchors, *min(product(affinities, (0.5, 1.0, 2.0)), key=error))


def laplacian(chart: ChartInput, perplexity: float | None = None) -> np.ndarray:
    """The smoothest eigenvectors of the graph; with anchors, a regression on as many as place those best.

    Belkin and Niyogi, "Laplacian eigenmaps for dimensionality reduction and data representation", Neural Computation,
    2003, and "Semi-supervised learning on Riemannian manifolds", Machine Learning, 2004.
    """
    affinities = _affinities(chart, perplexity)
    if not chart.is_anchor.any():
        return _eigenvectors(affinities[-1], 3)[:, 1:]
    anchors, fits = some_anchors(chart), []
    for vectors in (_eigenvectors(affinity, 128) for affinity in affinities):
        for some in (vectors[:, :count] for count in (3, 8, 16, 32, 64, 128)):
            some = some / np.linalg.norm(some[anchors], axis=1).max()
            error, weights = ridge_weights(some[anchors] @ some[anchors].T, chart.anchors[anchors])
            fits.append((error, some @ (some[anchors].T @ weights)))
    return min(fits, key=lambda fit: fit[0])[1] + chart.anchors[anchors].mean(axis=0)


def tsne_affinity(lists: Neighbours, perplexity: float) -> csr_array:
    """t-SNE's (P + Pᵀ) / 2, where each row of P is a Gaussian kernel with the given perplexity."""
    values = lists.dissimilarities.astype(np.float64)
    gaps = np.square(np.where(np.isfinite(values), values, 1e30))
    gaps -= gaps[:, :1]
    gaps /= gaps[:, [min(int(perplexity), gaps.shape[1] - 1)]].clip(1e-200)
    log_sharpness = np.zeros((len(gaps), 1))
    for step in 8 * 0.5 ** np.arange(22):
        rows = softmax(-np.exp(log_sharpness) * gaps.clip(max=1e30), axis=1)
        log_sharpness += step * np.sign(entr(rows).sum(axis=1, keepdims=True) - np.log(perplexity))
    starts = np.arange(len(rows) + 1) * rows.shape[1]
    conditional = csr_array((rows.ravel(), lists.indices.ravel(), starts), (len(rows), len(rows)))
    return (conditional + conditional.T) / 2


def _affinities(chart: ChartInput, given: float | None) -> list[csr_array]:
    tried = [given] if given else sorted({min(perplexity, len(chart.anchors) / 4) for perplexity in _PERPLEXITIES})
    return [tsne_affinity(chart.neighbours(neighbours_needed(perplexity)), perplexity) for perplexity in tried]


def _eigenvectors(graph: csr_array, count: int) -> np.ndarray:
    """Return the (sample, count) eigenvectors of the graph's random-walk Laplacian, the smoothest first."""
    scaling, samples = diags_array(graph.sum(axis=1) ** -0.5), graph.shape[0]
    start = np.random.default_rng(0).normal(size=samples)
    found = eigsh(scaling @ graph @ scaling, min(count, samples - 2), which="LA", v0=start, tol=1e-4)[1]
    return scaling @ found[:, ::-1]
