"""Learn from the anchors what each station and family is worth.

Each anchor is left out in turn and picks among the others with probability ∝ exp(-D), D being the fused
dissimilarity. The weights make it pick those that really stand near it (least cross-entropy), so D reads
as a negative log-likelihood. A family's weights at different stations are drawn towards each other.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import softmax

_SILENCE = "silence"
_TYPICAL_TOTAL = 20.0
_STATION_SPREAD = 0.7
_FAMILY_SPREAD = 3.0
_SLOPE_SPREAD = 0.05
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


def learn_weights(
    local: list[dict[str, np.ndarray]], heard: np.ndarray, levels: np.ndarray, positions: np.ndarray | None
) -> Weights:
    """Weigh each station's (anchor, anchor) terms; without ``positions``, all equally.

    ``heard`` and the SNR ``levels`` are (anchor, station).
    """
    audible = heard.any(axis=1)
    pairs = np.ix_(audible, audible)
    heard, levels = heard[audible], levels[audible]
    both = [np.outer(column, column) for column in heard.T]
    sizes = _typical_sizes([{k: v[pairs][both[b]] for k, v in terms.items()} for b, terms in enumerate(local)])
    names = [*sizes, _SILENCE]
    terms = np.zeros((len(local), len(names), *both[0].shape), np.float32)
    for b, station in enumerate(local):
        for name in station.keys() & sizes.keys():
            terms[b, names.index(name)] = station[name][pairs] * both[b] / sizes[name]
        terms[b, -1] = np.not_equal.outer(heard[:, b], heard[:, b])

    weights = np.full(terms.shape[:2], _TYPICAL_TOTAL / len(local) / max(1, len(sizes)))
    weights[:, -1] = _TYPICAL_TOTAL / len(local)
    slope = 0.0
    if positions is not None and len(heard) > 2:
        weights, slope = _fit(terms, levels, positions[audible], weights)

    used = weights[:, :-1] * (weights[:, :-1] >= _NEGLIGIBLE * weights[:, :-1].sum(axis=1, keepdims=True))
    kept = [{name: float(w) for name, w in zip(sizes, row, strict=True) if w} for row in used]
    mass = float(used.sum(axis=1) @ heard.mean(axis=0)) if len(heard) else 0.0
    return Weights(
        [{name: w / sizes[name] for name, w in row.items()} for row in kept],
        [{k: w * float(heard[:, b].mean()) / mass for k, w in row.items()} for b, row in enumerate(kept)],
        weights[:, -1].tolist(),
        slope,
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


def _fit(terms: np.ndarray, levels: np.ndarray, positions: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, float]:
    """Minimise the cross-entropy over the (station, family) log-weights and the SNR slope."""
    stations, families, anchors, _ = terms.shape
    distance = cdist(positions, positions)
    np.fill_diagonal(distance, np.inf)
    spacing = np.where(distance > 0, distance, np.inf).min(axis=1)
    spacing = spacing[np.isfinite(spacing)].mean() if np.isfinite(spacing).any() else 1.0
    target = nearness(distance, spacing).astype(np.float32)
    flat = terms.reshape(stations, families, -1)
    levels = levels.T.astype(np.float32)

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        logs, slope = parameters[:-1].reshape(stations, families), parameters[-1] * _SLOPE_SPREAD
        weights = (start * np.exp(logs)).astype(np.float32)
        gain = np.exp(np.float32(slope) * levels) / 2
        pair_gain = gain[:, :, None] + gain[:, None]
        local = (weights[:, None, :-1] @ flat[:, :-1]).reshape(stations, anchors, anchors)
        fused = (local * pair_gain).sum(axis=0) + (weights[:, -1] @ flat[:, -1]).reshape(anchors, anchors)
        np.fill_diagonal(fused, 1e30)
        fused -= fused.min(axis=1, keepdims=True)
        picks = np.exp(-fused.clip(max=60))
        mass = picks.sum(axis=1, keepdims=True)
        value = (target * fused).sum(dtype=np.float64) + np.log(mass).sum(dtype=np.float64)
        pull = target - picks / mass
        by_family = (flat[:, :-1] @ (pull * pair_gain).reshape(stations, -1, 1))[..., 0]
        gradient = weights * np.column_stack([by_family, flat[:, -1] @ pull.ravel()])
        by_slope = (np.einsum("bij,ij->bi", local, pull + pull.T) * gain * levels).sum()
        shared = logs.mean(axis=0)
        prior = (logs - shared) / _STATION_SPREAD**2 + shared / _FAMILY_SPREAD**2 / stations
        value += ((prior * logs).sum() + parameters[-1] ** 2) / 2
        return value, np.append(gradient + prior, by_slope * _SLOPE_SPREAD + parameters[-1])

    options = {"maxiter": 60, "ftol": 1e-6}
    bounds = [(-12, 7)] * start.size + [(-10, 10)]
    best = minimize(loss, np.zeros(start.size + 1), jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    return start * np.exp(best[:-1].reshape(start.shape)), float(best[-1] * _SLOPE_SPREAD)
