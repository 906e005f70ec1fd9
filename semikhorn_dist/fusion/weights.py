"""Learn from the anchors what each station and family is worth.

Each anchor is left out in turn and picks among the others with probability ∝ exp(-D), D being the fused
dissimilarity. The weights make it pick those that really stand near it (least cross-entropy), so D reads
as a negative log-likelihood. A family's weights at different stations are drawn towards each other.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist, squareform
from scipy.special import softmax

_TYPICAL_TOTAL = 20.0
_STATION_SPREAD = 0.7
_FAMILY_SPREAD = 3.0
_SLOPE_SPREADS = np.array([0.05, 0.2])
_NEGLIGIBLE = 0.03


@dataclass(frozen=True)
class Weights:
    """Lists run over stations."""

    families: list[dict[str, float]]
    """The factor on each family's term. Families that add next to nothing are left out."""
    shares: list[dict[str, float]]
    """Each term's share of the dissimilarity of a typical pair."""
    silences: list[float]
    snr_slope: float
    silence_slope: float


def learn_weights(
    local: list[dict[str, np.ndarray]], heard: np.ndarray, levels: np.ndarray, positions: np.ndarray | None
) -> Weights:
    """Weigh each station's terms, of each pair of anchors that it heard; without ``positions``, all equally.

    ``heard`` and the SNR ``levels`` are (anchor, station).
    """
    audible = heard.any(axis=1)
    heard, levels, sizes = heard[audible], levels[audible], _typical_sizes(local)
    terms = [np.zeros((len(sizes), count, count), np.float32) for count in heard.sum(axis=0)]
    for station, squares in zip(local, terms, strict=True):
        for name, square in zip(sizes, squares, strict=True):
            if len(station.get(name, ())):
                square[:] = squareform(station[name] / np.float32(sizes[name]))

    links = max(1, heard.sum()) / max(1, len(heard))
    weights = np.full((len(local), len(sizes) + 1), _TYPICAL_TOTAL / links / max(1, len(sizes)))
    weights[:, -1] = _TYPICAL_TOTAL / links
    slopes = np.zeros(2)
    if positions is not None and len(np.unique(positions[audible], axis=0)) > 2:
        weights, slopes = _fit(terms, heard, levels, positions[audible], weights)

    used = weights[:, :-1] * (weights[:, :-1] >= _NEGLIGIBLE * weights[:, :-1].sum(axis=1, keepdims=True))
    kept = [{name: float(w) for name, w in zip(sizes, row, strict=True) if w} for row in used]
    mass = float(used.sum(axis=1) @ heard.mean(axis=0)) if len(heard) else 0.0
    return Weights(
        [{name: w / sizes[name] for name, w in row.items()} for row in kept],
        [{k: w * float(heard[:, b].mean()) / (mass or 1) for k, w in row.items()} for b, row in enumerate(kept)],
        weights[:, -1].tolist(),
        *slopes.tolist(),
    )


def nearness(distances: np.ndarray, spacing: float) -> np.ndarray:
    """The chances with which each row should pick among points at these distances."""
    return softmax(-4 * np.log1p((distances / spacing) ** 2 / 2), axis=1)


def _typical_sizes(local: list[dict[str, np.ndarray]]) -> dict[str, float]:
    """Each family's median term, over all stations. A family that is only rounding noise is dropped."""
    sizes = {}
    for name in sorted({name for station in local for name in station}):
        values = np.concatenate([station[name] for station in local if name in station])
        if (telling := values[values > 3e-3]).size:
            sizes[name] = float(np.median(telling))
    return sizes


def _fit(
    terms: list[np.ndarray], heard: np.ndarray, levels: np.ndarray, positions: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Minimise the cross-entropy over the log-weights (station, family or silence) and the two SNR slopes."""
    distance = cdist(positions, positions)
    # A repeat of the same place would be picked under any weights.
    same = distance == 0
    distance[same] = np.inf
    target = nearness(distance, np.median(distance.min(axis=1)) * 1.1).astype(np.float32)
    # Repeats are no further witnesses either.
    counts = (1 / same.sum(axis=1, keepdims=True)).astype(np.float32)
    levels, silent = levels.astype(np.float32), (~heard).astype(np.float32)
    rows = [np.flatnonzero(column) for column in heard.T]
    pairs = [np.s_[:, :] if len(some) == len(heard) else np.ix_(some, some) for some in rows]

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        logs, slopes = parameters[:-2].reshape(start.shape), (parameters[-2:] * _SLOPE_SPREADS).astype(np.float32)
        weights = (start * np.exp(logs)).astype(np.float32)
        gains, costs = np.exp(slopes[0] * levels) / 2, np.exp(slopes[1] * levels) * heard * weights[:, -1]
        local = [np.tensordot(row[:-1], squares, 1) for row, squares in zip(weights, terms, strict=True)]
        fused = costs @ silent.T
        for b, block in enumerate(local):
            fused[pairs[b]] += gains[rows[b], b, None] * block
        fused = np.where(same, np.float32(1e30), fused + fused.T)
        fused -= fused.min(axis=1, keepdims=True)
        picks = np.exp(-fused.clip(max=60))
        mass = picks.sum(axis=1, keepdims=True)
        value = (counts * ((target * fused).sum(axis=1, keepdims=True) + np.log(mass))).sum(dtype=np.float64)
        pull = counts * (target - picks / mass)
        pull += pull.T
        by_cost = costs * (pull @ silent)
        gradient, by_slope = np.empty(start.shape), 0.0
        for b, block in enumerate(local):
            part = gains[rows[b], b, None] * pull[pairs[b]]
            gradient[b, :-1] = weights[b, :-1] * np.tensordot(terms[b], part, 2)
            by_slope += np.einsum("ij,ij->i", part, block) @ levels[rows[b], b]
        gradient[:, -1] = by_cost.sum(axis=0)
        shared = logs.mean(axis=0)
        prior = (logs - shared) / _STATION_SPREAD**2 + shared / _FAMILY_SPREAD**2 / len(start)
        value += ((prior * logs).sum() + np.square(parameters[-2:]).sum()) / 2
        by_slopes = [by_slope, (by_cost * levels).sum()] * _SLOPE_SPREADS + parameters[-2:]
        return value, np.append(gradient + prior, by_slopes)

    options = {"maxiter": 60, "ftol": 1e-6}
    bounds = [(-12, 7)] * start.size + [(-10, 10)] * 2
    best = minimize(loss, np.zeros(start.size + 2), jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    return start * np.exp(best[:-2].reshape(start.shape)), best[-2:] * _SLOPE_SPREADS
