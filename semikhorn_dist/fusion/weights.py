"""Learn from the anchors what each station and family is worth.

Each anchor is left out in turn and picks among the others with probability ∝ exp(-D), D being the fused
dissimilarity. The weights make it likeliest to pick one that really stands near it, as in neighbourhood components
analysis. It need not resemble all of those: some are behind a wall, or on another floor.
A family's weights at different stations are drawn towards each other.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist, squareform
from scipy.special import softmax

from semikhorn_dist.fusion.rules import patterns

_TYPICAL_TOTAL = 20.0
_STATION_SPREAD = 0.7
_FAMILY_SPREAD = 2.0
_SCALE_SPREAD = 2.0
_SLOPE_SPREAD = 0.05
_FITTED_EXACTLY = 100
"""Up to this many anchors, the optimum is flat enough for rounding to move it, and cheap enough to find exactly."""
_SPACING_RANK, _OUT_OF_REACH = 16, 2.5
_NEGLIGIBLE = 0.03
_OTHER_DEVICES = 4.0
"""The pattern holds best from one device to another, which a survey made with few of them cannot teach."""


@dataclass(frozen=True)
class Weights:
    """Lists run over stations."""

    families: list[dict[str, float]]
    """The factor on each family's term. Families that add next to nothing are left out."""
    shares: list[dict[str, float]]
    """Each term's share of the dissimilarity of a typical pair."""
    silences: list[float]
    loud_silences: list[float]
    snr_slope: float
    pattern: float


def learn_weights(
    local: list[dict[str, np.ndarray]],
    heard: np.ndarray,
    levels: np.ndarray,
    loudness: np.ndarray,
    positions: np.ndarray | None,
) -> Weights:
    """Weigh each station's terms, of each pair of anchors that it heard; without ``positions``, all equally.

    ``heard`` and what the links' powers give, ``levels`` and ``loudness``, are (anchor, station).
    """
    audible = heard.any(axis=1)
    heard, levels, sizes = heard[audible], levels[audible], _typical_sizes(local)
    terms = [np.zeros((len(sizes), count, count), np.float32) for count in heard.sum(axis=0)]
    for station, squares in zip(local, terms, strict=True):
        for name, square in zip(sizes, squares, strict=True):
            if len(station.get(name, ())):
                square[:] = squareform(station[name] / np.float32(sizes[name]))

    links = max(1, heard.sum()) / max(1, len(heard))
    weights = np.full((len(local), len(sizes) + 2), _TYPICAL_TOTAL / links / max(1, len(sizes)))
    # To start with, a link that was missed counts like one at the faintest power.
    weights[:, -2:] = _TYPICAL_TOTAL / links / 2, weights[0, 0] / sizes.get("power_squared", np.inf)
    # The pattern says the more, the fewer of the stations a sample reaches.
    unheard = 1 - links / heard.any(axis=0).sum().clip(1)
    slope, pattern = 0.0, _TYPICAL_TOTAL * unheard
    if positions is not None and len(np.unique(positions[audible], axis=0)) > 2:
        shapes = np.stack([heard, loudness[audible]], axis=-1).astype(np.float32)
        weights, slope, pattern = _fit(terms, shapes, levels, positions[audible], weights, pattern)

    used = weights[:, :-2] * (weights[:, :-2] >= _NEGLIGIBLE * weights[:, :-2].sum(axis=1, keepdims=True))
    kept = [{name: float(w) for name, w in zip(sizes, row, strict=True) if w} for row in used]
    mass = float(used.sum(axis=1) @ heard.mean(axis=0)) if len(heard) else 0.0
    return Weights(
        [{name: w / sizes[name] for name, w in row.items()} for row in kept],
        [{k: w * float(heard[:, b].mean()) / (mass or 1) for k, w in row.items()} for b, row in enumerate(kept)],
        weights[:, -2].tolist(),
        weights[:, -1].tolist(),
        slope,
        float(pattern * (1 + _OTHER_DEVICES * unheard**2)),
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
    terms: list[np.ndarray],
    shapes: np.ndarray,
    levels: np.ndarray,
    positions: np.ndarray,
    start: np.ndarray,
    first_pattern: float,
) -> tuple[np.ndarray, float, float]:
    """Maximise that likelihood over the log-weights (station, family or silence), the SNR slope and the pattern's.

    ``shapes`` (anchor, station, 2) holds what the two costs of silence multiply.
    """
    heard, is_small = shapes[..., 0] > 0, len(positions) <= _FITTED_EXACTLY
    real: type[np.floating] = np.float64 if is_small else np.float32
    terms = [squares.astype(real, copy=False) for squares in terms]
    distance = cdist(positions, positions)
    # A repeat of the same place would be picked under any weights.
    same = distance == 0
    distance[same] = np.inf
    # The spacing comes from further out than the nearest place, which may be just above or below.
    rank = min(_SPACING_RANK, int((~same).sum(axis=1).min()))
    apart = np.partition(np.where(np.tril(same, -1).any(axis=1), np.inf, distance), rank - 1, axis=1)[:, rank - 1]
    spacing = np.median(apart[np.isfinite(apart)]) / np.sqrt(rank) if np.isfinite(apart).any() else distance.min()
    # Repeats are no further witnesses either.
    counts = (1 / same.sum(axis=1, keepdims=True)).astype(real)
    levels, silent = levels.astype(real), (~heard).astype(real)
    unlike = (1 - (unit := patterns(shapes[..., 1].astype(real))) @ unit.T) * real(first_pattern / 2)
    rows = [np.flatnonzero(column) for column in heard.T]
    pairs = [np.s_[:, :] if len(some) == len(heard) else np.ix_(some, some) for some in rows]

    def log_weights(parameters: np.ndarray) -> np.ndarray:
        """The parameters are each station's own, each family's, the pattern's, the scale and the slope, in spreads."""
        own, shared = parameters[: start.size].reshape(start.shape), parameters[start.size : -3]
        return _STATION_SPREAD * own + _FAMILY_SPREAD * shared + _SCALE_SPREAD * parameters[-2]

    def log_pattern(parameters: np.ndarray) -> float:
        return _FAMILY_SPREAD * parameters[-3] + _SCALE_SPREAD * parameters[-2]

    def fuse(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[np.ndarray], np.ndarray]:
        logs, slope = log_weights(parameters), real(parameters[-1] * _SLOPE_SPREAD)
        weights = (start * np.exp(logs.clip(max=12))).astype(real)
        gains, costs = np.exp(slope * levels) / 2, (shapes * weights[:, -2:]).sum(axis=2)
        local = [np.tensordot(row[:-2], squares, 1) for row, squares in zip(weights, terms, strict=True)]
        by_pattern = real(np.exp(min(log_pattern(parameters), 12))) * unlike
        fused = costs @ silent.T + by_pattern
        for b, block in enumerate(local):
            fused[pairs[b]] += gains[rows[b], b, None] * block
        return np.where(same, real(1e30), fused + fused.T), weights, gains, local, by_pattern

    def loss(parameters: np.ndarray, target: np.ndarray) -> tuple[float, np.ndarray]:
        fused, weights, gains, local, by_pattern = fuse(parameters)
        fused -= fused.min(axis=1, keepdims=True)
        picks = np.exp(-fused.clip(max=60))
        mass = picks.sum(axis=1, keepdims=True)
        met = target * picks + real(1e-35)
        found = met.sum(axis=1, keepdims=True)
        value = (counts * np.log(mass / found)).sum(dtype=np.float64)
        pull = counts * (met / found - picks / mass)
        pull += pull.T
        gradient, by_slope = np.empty(start.shape), 0.0
        for b, block in enumerate(local):
            part = gains[rows[b], b, None] * pull[pairs[b]]
            gradient[b, :-2] = weights[b, :-2] * np.tensordot(terms[b], part, 2)
            by_slope += np.einsum("ij,ij->i", part, block) @ levels[rows[b], b]
        gradient[:, -2:] = weights[:, -2:] * np.einsum("abk,ab->bk", shapes, pull @ silent)
        by_shared = _FAMILY_SPREAD * gradient.sum(axis=0)
        pulled = (pull * by_pattern).sum(dtype=np.float64)
        by_rest = [_FAMILY_SPREAD * pulled, _SCALE_SPREAD * (gradient.sum() + pulled), _SLOPE_SPREAD * by_slope]
        by_all = np.concatenate([_STATION_SPREAD * gradient.ravel(), by_shared, by_rest])
        return value + parameters @ parameters / 2, by_all + parameters

    options = {"maxiter": 300, "ftol": 1e-13} if is_small else {"maxiter": 60, "ftol": 1e-6}
    for _ in range(2):
        first, target = np.zeros(start.size + start.shape[1] + 3), nearness(distance, spacing).astype(real)
        best = minimize(loss, first, (target,), jac=True, method="L-BFGS-B", options=options).x
        # Asked for picks far nearer than any weights can give, the fit would learn to spread its bets instead.
        reached = np.median(np.take_along_axis(distance, fuse(best)[0].argmin(axis=1, keepdims=True), axis=1))
        if reached < _OUT_OF_REACH * spacing:
            break
        spacing = reached
    # Coarse values, so that the rounding of the input does not reach the dissimilarities.
    logs, slope, pattern = (np.round(v * 16) / 16 for v in (log_weights(best), best[-1], log_pattern(best)))
    return start * np.exp(logs), float(slope * _SLOPE_SPREAD), float(first_pattern * np.exp(pattern))
