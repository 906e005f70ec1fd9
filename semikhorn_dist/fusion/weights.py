"""Learn from the anchors what each station and family is worth, by neighbourhood components analysis.

Each anchor is left out in turn and picks among the others with probability ∝ exp(-D), D being the fused dissimilarity.
The weights make it likeliest to pick one that really stands near it. It need not resemble all near anchors: some are
behind a wall, or on another floor. A prior ties a family's weights at all stations together.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import softmax

from semikhorn_dist.fusion.options import FUSION
from semikhorn_dist.fusion.rules import patterns
from semikhorn_dist.numerics.kernels import kernel
from semikhorn_dist.station.families import FAMILIES

_LARGEST_LOG = 12.0
"""The cap on the logarithm of a weight over its initial value. A line search may try more, which would overflow."""
_NOISE = 3e-3
"""The size under which a built-in family's term is rounding noise. The scale of any other family is unknown."""


@dataclass(frozen=True)
class Weights:
    """The learned weights of fusion. The lists have one entry a station."""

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
    """Learn the weights from each station's ``local`` terms, for the pairs of anchors that it heard.

    ``heard``, the SNR ``levels`` and the ``loudness`` are (anchor, station). Without ``positions``, all terms weigh
    alike.
    """
    audible = heard.any(axis=1)
    heard, levels, sizes = heard[audible], levels[audible], _typical_sizes(local)
    terms = [np.zeros((len(sizes), count * (count - 1) // 2), np.float32) for count in heard.sum(axis=0)]
    for station, rows in zip(local, terms, strict=True):
        for name, row in zip(sizes, rows, strict=True):
            if len(station.get(name, ())):
                row[:] = station[name] / sizes[name]

    links = max(1, heard.sum()) / max(1, len(heard))
    weights = np.full((len(local), len(sizes) + 2), FUSION.typical_total / links / max(1, len(sizes)))
    # To start with, a link that was missed counts like one at the faintest power.
    weights[:, -2:] = FUSION.typical_total / links / 2, weights[0, 0] / sizes.get("power_squared", np.inf)
    # The loudness pattern is the more informative, the fewer of the stations a sample reaches.
    unheard = 1 - links / heard.any(axis=0).sum().clip(1)
    slope, pattern = 0.0, FUSION.typical_total * unheard
    if positions is not None and len(np.unique(positions[audible], axis=0)) > 2:
        shapes = np.stack([heard, loudness[audible]], axis=-1).astype(np.float64)
        logs, log_pattern, slope = _likeliest(Picks(terms, shapes, levels, positions[audible], weights, pattern))
        if unheard > FUSION.mostly_unheard:
            log_pattern = max(log_pattern, float(logs.mean()) + FUSION.least_pattern)
        weights, pattern = weights * np.exp(logs), pattern * np.exp(log_pattern)

    used = weights[:, :-2] * (weights[:, :-2] >= FUSION.negligible * weights[:, :-2].sum(axis=1, keepdims=True))
    kept = [{name: float(w) for name, w in zip(sizes, row, strict=True) if w} for row in used]
    mass = float(used.sum(axis=1) @ heard.mean(axis=0)) if len(heard) else 0.0
    return Weights(
        [{name: w / sizes[name] for name, w in row.items()} for row in kept],
        [{k: w * float(heard[:, b].mean()) / (mass or 1) for k, w in row.items()} for b, row in enumerate(kept)],
        weights[:, -2].tolist(),
        weights[:, -1].tolist(),
        float(slope),
        float(pattern * (1 + FUSION.other_devices * unheard**2)),
    )


def nearness(distances: np.ndarray, spacing: float) -> np.ndarray:
    """Return each row's target probabilities of picking the points at these distances."""
    return softmax(-4 * np.log1p((distances / spacing) ** 2 / 2), axis=1)


def _typical_sizes(local: list[dict[str, np.ndarray]]) -> dict[str, float]:
    """Each family's median term, over all stations. A family that is only rounding noise is dropped."""
    sizes = {}
    for name in sorted({name for station in local for name in station}):
        values = np.concatenate([station[name] for station in local if name in station])
        if (telling := values[values > _NOISE * (name in FAMILIES)]).size:
            sizes[name] = float(np.median(telling))
    return sizes


class Picks:
    """The objective of neighbourhood components analysis: minus the log posterior of the parameters.

    The parameters, in standard deviations of their priors, are: each station's log-weights (station, family or
    silence), each column's shared log-weight, the pattern's, a common scale, and the SNR slope. ``terms`` are each
    station's (family, pair) among the anchors that it heard. ``shapes`` (anchor, station, 2) are the values that the
    two costs of silence multiply.
    """

    def __init__(
        self,
        terms: list[np.ndarray],
        shapes: np.ndarray,
        levels: np.ndarray,
        positions: np.ndarray,
        start: np.ndarray,
        first_pattern: float,
    ) -> None:
        self._terms, self._shapes, self._levels, self._start = terms, shapes, levels, start
        self.size = start.size + start.shape[1] + 3
        self._silent, self._rows = 1 - shapes[..., 0], [np.flatnonzero(column) for column in shapes[..., 0].T]
        self._unlike = (1 - (unit := patterns(shapes[..., 1])) @ unit.T) * first_pattern / 2
        self.distances = cdist(positions, positions)
        # A repeat of the same place would be picked under any weights, and is no independent observation either.
        self._same = self.distances == 0
        self.distances[self._same], self._counts = np.inf, 1 / self._same.sum(axis=1, keepdims=True)

    def spacing(self) -> float:
        """Return the typical spacing of the places, from a further neighbour: the nearest may be a floor away."""
        rank = min(FUSION.spacing_rank, int((~self._same).sum(axis=1).min()))
        distinct = np.where(np.tril(self._same, -1).any(axis=1), np.inf, self.distances)
        apart = np.partition(distinct, rank - 1, axis=1)[:, rank - 1]
        return np.median(apart[np.isfinite(apart)]) / np.sqrt(rank) if np.isfinite(apart).any() else distinct.min()

    def logs(self, parameters: np.ndarray) -> tuple[np.ndarray, float, float]:
        """Return the log factors on the initial weights, the log factor on the pattern's, and the SNR slope."""
        own, shared = parameters[: self._start.size].reshape(self._start.shape), parameters[self._start.size : -3]
        pattern, scale, slope = parameters[-3:] * (FUSION.family_spread, FUSION.family_spread, FUSION.slope_spread)
        logs = FUSION.station_spread * own + FUSION.family_spread * shared + scale
        return logs.clip(max=_LARGEST_LOG), min(pattern + scale, _LARGEST_LOG), float(np.clip(slope, -2, 2))

    def fused(self, parameters: np.ndarray) -> np.ndarray:
        logs, pattern, slope = self.logs(parameters)
        weights, gains = self._start * np.exp(logs), np.exp(slope * self._levels) / 2
        half = (self._shapes * weights[:, -2:]).sum(axis=2) @ self._silent.T + np.exp(pattern) * self._unlike
        for b, rows in enumerate(self._rows):
            _add_terms(self._terms[b], weights[b, :-2].copy(), rows, gains[rows, b], half)
        return np.where(self._same, 1e30, half + half.T)

    def __call__(self, parameters: np.ndarray, target: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and its gradient. ``target`` (anchor, anchor) says how good each pick would be."""
        fused = self.fused(parameters)
        picks = np.exp((fused.min(axis=1, keepdims=True) - fused).clip(-60))
        picks /= picks.sum(axis=1, keepdims=True)
        met = target * picks
        found = met.sum(axis=1, keepdims=True)
        by_fused = self._counts * (met / found - picks)
        by_fused += by_fused.T

        logs, pattern, slope = self.logs(parameters)
        weights, gains = self._start * np.exp(logs), np.exp(slope * self._levels) / 2
        by_logs, by_slope = np.empty(weights.shape), 0.0
        for b, rows in enumerate(self._rows):
            sums = weights[b, :-2] * _sum_terms(self._terms[b], rows, gains[rows, b], self._levels[rows, b], by_fused)
            by_logs[b, :-2], by_slope = sums[0], by_slope + sums[1].sum()
        by_logs[:, -2:] = weights[:, -2:] * np.einsum("abk,ab->bk", self._shapes, by_fused @ self._silent)
        by_pattern = np.exp(pattern) * np.vdot(by_fused, self._unlike)
        by_shared = FUSION.family_spread * np.append(by_logs.sum(axis=0), [by_pattern, by_logs.sum() + by_pattern])
        gradient = np.concatenate(
            [FUSION.station_spread * by_logs.ravel(), by_shared, [FUSION.slope_spread * by_slope]]
        )
        return parameters @ parameters / 2 - np.vdot(self._counts, np.log(found)), gradient + parameters


def _likeliest(picks: Picks) -> tuple[np.ndarray, float, float]:
    """Return :meth:`Picks.logs` at the optimum, rounded.

    The optimum is flat, so tolerances are tight: a search that stopped early would depend on rounding noise.
    """
    spacing, options = picks.spacing(), {"maxfun": 200, "maxcor": 60, "ftol": 1e-13, "gtol": 1e-4}
    for _ in range(2):
        target = nearness(picks.distances, spacing)
        best = minimize(picks, np.zeros(picks.size), (target,), jac=True, method="L-BFGS-B", options=options).x
        # If the target is far nearer than any weights can reach, the fit would only flatten the picks. So widen it.
        reached = np.median(
            np.take_along_axis(picks.distances, picks.fused(best).argmin(axis=1, keepdims=True), axis=1)
        )
        if reached < FUSION.out_of_reach * spacing:
            break
        spacing = reached
    logs, pattern, slope = picks.logs(best)
    # Coarse values, so that the rounding of the input does not reach the dissimilarities.
    step, slope_step = FUSION.step, FUSION.step * FUSION.slope_spread
    return np.round(logs / step) * step, round(pattern / step) * step, round(slope / slope_step) * slope_step


@kernel(error_model="numpy")
def _add_terms(terms: np.ndarray, weights: np.ndarray, rows: np.ndarray, gains: np.ndarray, fused: np.ndarray) -> None:
    """Add one station's weighted terms to the upper triangle."""
    local, pair = np.zeros(terms.shape[1]), 0
    for family in range(len(terms)):
        for n in range(len(local)):
            local[n] += weights[family] * terms[family, n]
    for i in range(len(rows)):
        for j in range(i + 1, len(rows)):
            fused[rows[i], rows[j]] += (gains[i] + gains[j]) * local[pair]
            pair += 1


@kernel(error_model="numpy", fastmath={"reassoc"})
def _sum_terms(
    terms: np.ndarray, rows: np.ndarray, gains: np.ndarray, levels: np.ndarray, by_fused: np.ndarray
) -> np.ndarray:
    """Return (2, family) sums: the gradient by each weight, and each family's part of the gradient by the slope."""
    plain, sloped, sums, pair = np.empty(terms.shape[1]), np.empty(terms.shape[1]), np.empty((2, len(terms))), 0
    for i in range(len(rows)):
        for j in range(i + 1, len(rows)):
            plain[pair] = by_fused[rows[i], rows[j]] * (gains[i] + gains[j])
            sloped[pair] = by_fused[rows[i], rows[j]] * (gains[i] * levels[i] + gains[j] * levels[j])
            pair += 1
    for family in range(len(terms)):
        first = second = 0.0
        for n in range(len(plain)):
            first, second = first + plain[n] * terms[family, n], second + sloped[n] * terms[family, n]
        sums[0, family], sums[1, family] = first, second
    return sums
