"""The paper's three algorithms in plain dense NumPy, with the corrections of docs/method.md."""

import numpy as np
from scipy.special import entr, logsumexp


def affinity(dissimilarity, perplexity, step=0.3, iterations=40000):
    """Algorithm 1: dual ascent, on a dissimilarity that is scaled to suit its start at v = 1."""
    costs = dissimilarity / np.median(np.sort(dissimilarity, axis=1)[:, int(perplexity)]) * 3
    u, v = np.zeros(len(costs)), np.ones(len(costs))
    for _ in range(iterations):
        matrix = np.exp((u[:, None] + u - 2 * costs) / (v[:, None] + v))
        sums = matrix.sum(axis=1) - 1
        entropies = entr(matrix).sum(axis=1) + sums - np.log(perplexity)
        if max(np.abs(sums).max(), np.abs(entropies).max()) < 1e-9:
            return matrix
        u, v = u - step * sums, np.maximum(v - step / 3 * entropies, 1e-9)
    raise AssertionError("Algorithm 1 did not converge")


def latent_affinity(positions):
    """Algorithm 2."""
    costs = np.log1p(np.square(positions[:, None] - positions).sum(axis=2))
    u = np.zeros(len(costs))
    for _ in range(45):
        u = (u - logsumexp(u - costs, axis=1)) / 2
    return np.exp(u[:, None] + u - costs)


def kl(matrix, positions):
    return -(entr(matrix) + matrix * np.log(latent_affinity(positions))).sum()


def gradient(matrix, positions):
    offsets = positions[:, None] - positions
    springs = (matrix - latent_affinity(positions)) / (1 + np.square(offsets).sum(axis=2))
    return 4 * (springs[..., None] * offsets).sum(axis=1)


def embedding(matrix, start, fixed, rate=0.3, iterations=600):
    """Algorithm 3."""
    positions = start.copy()
    for _ in range(iterations):
        positions[~fixed] -= rate * gradient(matrix, positions)[~fixed]
    return positions
