"""Where a sample may be, wherever that is: a start for the smoother, which sees only what lies near.

The search starts from points on rings around the stations that heard the sample, as far out as its readings reach.
Samples with few readings are searched together with the next.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp

from semikhorn_dist.constants import BELIEF, READINGS
from semikhorn_dist.evidence.fixes import Fixes
from semikhorn_dist.evidence.links import Readings
from semikhorn_dist.evidence.motion import COURSE_S, TURNING
from semikhorn_dist.evidence.terms import Term
from semikhorn_dist.numerics.variances import GROUPS, LATENESS, SCALE, scales_of
from semikhorn_dist.solver.estimate.search import Prior, climbed, sharpening
from semikhorn_dist.solver.model.belief import Belief, inverted, isotropic
from semikhorn_dist.solver.model.evidence import Evidence, ReadingMap
from semikhorn_dist.solver.model.motion import join_up
from semikhorn_dist.solver.model.noise import student

_RINGS = np.concatenate([radius * np.exp(2j * np.pi * (np.arange(5) / 5 + radius)) for radius in (0.33, 1.07)])
"""The starts, in units of how far a sample's readings reach."""
_FREEDOM = 2.0
"""Degrees, of the prior. They are so few that the readings can lead far from it."""
_BATCH = 4096
"""Readings."""


@dataclass(frozen=True)
class Found:
    """Arrays are (search, ...)."""

    nodes: np.ndarray
    """Those at which the searches were made."""
    belief: Belief
    """With the weights under which the peaks join up into tracks."""
    evidence: np.ndarray
    """The log-likelihood of each one's readings."""
    used: np.ndarray
    """All nodes whose readings took part."""


def searched(known: ReadingMap, evidence: Evidence, start: np.ndarray | None = None, roughness: float = 1) -> Found:
    """``start`` are (node, 3) positions that are tried too, and whose heights hold for all.

    A noise that is not learned yet is taken to be ``roughness`` times the usual rough one.
    """
    nodes, (searches, middles) = evidence.nodes, _searches(evidence)
    counts = sum(
        (np.bincount(searches[r.nodes] + 1, None, len(middles) + 1)[1:] for r in evidence.readings), 0 * middles
    )
    start = np.full((len(nodes), 3), [np.nan, np.nan, 0]) if start is None else start
    turning = TURNING.scale * np.exp(known.noises.get("turning", np.zeros(1))[SCALE])
    speed, peaks = turning * np.sqrt(COURSE_S), []
    for batch in np.split(np.arange(len(middles)), np.flatnonzero(np.diff(counts.cumsum() // _BATCH)) + 1):
        sides = []
        for readings in evidence.readings:
            own = readings[(searches[readings.nodes] >= batch[0]) & (searches[readings.nodes] <= batch[-1])]
            if len(own) and (own.kind.is_geometric or own.kind.table in known.noises):
                late = np.nan_to_num(nodes.seconds[own.nodes] - nodes.seconds[middles[searches[own.nodes]]]) + own.lags
                sides.append(
                    _Side(known, own, searches[own.nodes] - batch[0], len(batch), np.square(speed * late), roughness)
                )
        peaks.append(_peaks(known, sides, start[middles[batch]], evidence.fixes[middles[batch]]))
    points, logs, covariances = map(np.concatenate, zip(*peaks, strict=True))
    alone = Belief.strongest(points, logs, covariances).heaviest(BELIEF.components // 2)
    joined = Belief.strongest(alone.points, np.log(join_up(alone, speed * nodes[middles].gaps)), alone.covariances)
    return Found(middles, joined, logsumexp(logs, axis=1), np.flatnonzero(searches >= 0))


def _searches(evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """(node,): the search that it takes part in, or -1. And the middle node of each search."""
    nodes, have, opened = evidence.nodes, 0, np.nan
    counts = READINGS.enough * evidence.fixes.are_found
    counts += sum(np.bincount(each.nodes, None, len(nodes)) for each in evidence.readings if each.kind.is_geometric)
    searches, spans, (soonest, latest) = np.full(len(nodes), -1), list[list[int]](), READINGS.search_every_s
    rows = zip(counts.tolist(), nodes.seconds.tolist(), np.append(True, np.isinf(nodes.gaps)).tolist(), strict=True)
    for node, (count, time, is_first) in enumerate(rows):
        if is_first or time - opened > (soonest if have >= READINGS.enough else latest):
            spans.append([node, node])
            have, opened = 0, time
        if have < READINGS.enough:
            searches[node], spans[-1][1], have = len(spans) - 1, node, have + count
    return searches, np.sum(spans, axis=1) // 2


@dataclass(frozen=True)
class _Side:
    """One kind of reading, in a batch of ``count`` searches. Arrays are (reading,)."""

    known: ReadingMap
    readings: Readings
    searches: np.ndarray
    count: int
    strays: np.ndarray
    """The variance of where the device was then, around where it is sought."""
    roughness: float

    def summed(self, values: np.ndarray, groups: np.ndarray | None = None) -> np.ndarray:
        """(start, reading) values over each search, or over each of other ``groups``."""
        groups, count = (self.searches, self.count) if groups is None else (groups, groups.max() + 1)
        return values @ csr_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)), (len(groups), count))

    def linearised(self, points: np.ndarray, blurs: np.ndarray) -> np.ndarray:
        """As a factor of the search, at (start, search, 3) points and under blurs in metres."""
        found = self.known.stations.predicted(
            self.readings, np.moveaxis(points, 2, 0)[..., self.searches], self.known.shared
        )
        errors, slopes, blurs = found.errors, found.gradients[:2], np.square(blurs)[:, self.searches] + self.strays
        early, late = (np.square(self._scales(found.growth, side)) for side in (-1, 1))

        def variances(side: np.ndarray | int) -> np.ndarray:
            return np.where(side > 0, late, early) + blurs * np.square(slopes).sum(axis=0)

        weights, samples = np.ones(errors.shape), self.readings.nodes - self.readings.nodes[0]
        for _ in range(3 * self.readings.kind.has_clock):
            weights /= self.summed(weights, samples)[:, samples]
            errors, *rest = (each - self.summed(weights * each, samples)[:, samples] for each in (errors, *slopes))
            slopes = np.array(rest)
            weights = student(errors, variances(errors))[1]
        (shapes, weights), (x, y) = student(errors, variances(errors)), slopes
        logs = np.log(shapes / (np.sqrt(2 * variances(-1)) + np.sqrt(2 * variances(1))))
        terms = weights * x * x, weights * x * y, weights * y * y, weights * errors * x, weights * errors * y, logs
        return np.stack([self.summed(each) for each in terms], axis=-1)

    def _scales(self, growth: np.ndarray, side: int) -> np.ndarray:
        """Of errors on this side. Until the noise is learned, it is wide enough for an offset that nobody knows."""
        kind, learned = self.readings.kind, self.known.noises.get(self.readings.kind.table)
        if learned is None:
            learned = np.zeros(GROUPS)
            learned[[SCALE, LATENESS]] = np.log(self.roughness * rough_noise(self.known, self.readings) / kind.noise), 1
        sides, groups = np.full((growth.size, 1), side), np.tile(self.readings.stations, len(growth))
        term = Term(kind.table, self.readings.noise, sides, sides, sides, groups=groups, growth=growth.ravel())
        return scales_of(term, learned).reshape(growth.shape)


def rough_noise(known: ReadingMap, readings: Readings) -> float:
    kind = readings.kind
    return max(kind.noise, READINGS.rough * (known.stations.reach if kind.is_length else 2 * kind.is_angle))


@dataclass(frozen=True)
class _ReadingFactor:
    """A side at the (search,) ``heights``, where the ground that is searched ``reaches`` so far."""

    side: _Side
    heights: np.ndarray
    reaches: np.ndarray

    def linearised(self, points: np.ndarray, blurs: np.ndarray) -> np.ndarray:
        return self.side.linearised(np.dstack([points, self.heights + 0 * blurs]), blurs * self.reaches)


def _peaks(known: ReadingMap, sides: list[_Side], start: np.ndarray, fixes: Fixes) -> tuple[np.ndarray, ...]:
    """Each search's peaks: their (search, peak, 2) places, their log weights and their covariances."""
    middles, reaches = _surroundings(known, sides, len(start))
    centres, widths = fixes.best(READINGS.rough * reaches)
    centres = np.where(np.isnan(centres), middles, centres)
    prior, is_given = (
        Prior(centres, isotropic(np.where(np.isnan(widths), 2 * reaches, widths)), _FREEDOM),
        np.isfinite(start[:, 0]),
    )
    rings = middles + reaches[:, None] * np.column_stack([_RINGS.real, _RINGS.imag])[:, None]
    points = np.vstack([np.where(is_given[:, None], start[:, :2], centres)[None], rings])
    # A given start is near its peak already, and a blur would only lead it off.
    is_blurred = np.vstack([~is_given, np.ones(rings.shape[:2])])
    blurs = sharpening(READINGS.blur, READINGS.steps)[:, None, None] * is_blurred
    found = climbed([_ReadingFactor(side, start[:, 2], reaches) for side in sides], prior, points, blurs, reaches / 2)
    order = np.argsort(-found.evidence, axis=0, kind="stable"), np.arange(len(start))
    points, covariances, logs = (each[order] for each in found)
    normal = inverted(covariances)
    for later in range(1, len(points)):
        apart = points[:later] - points[later]
        logs[later, (np.einsum("swa,swab,swb->sw", apart, normal[:later], apart) < 4).any(axis=0)] = -np.inf
    return points.swapaxes(0, 1), logs.T, covariances.swapaxes(0, 1)


def _surroundings(known: ReadingMap, sides: list[_Side], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The middle of the stations that each search's readings are of, and how far from it those reach."""
    places, sums, counts = known.shared["place"][:, :2] @ [1, 1j], np.zeros((3, count)), np.zeros(count)
    for side in sides:
        heard = places[side.readings.stations]
        sums += side.summed(np.array([heard.real, heard.imag, np.abs(heard) ** 2]))
        counts += np.bincount(side.searches, None, count)
    x, y, squares = sums / counts.clip(1)
    spreads = squares - x**2 - y**2
    reaches = np.maximum(spreads, known.stations.reach**2 / 4)
    for side in (side for side in sides if side.readings.kind.is_distance):
        logs = np.log(np.square(known.stations.measured(side.readings)) + 1e-6)
        total, number = side.summed(np.array([logs, np.ones(len(logs))]))
        reaches = np.maximum(reaches, np.exp(total / number.clip(1)) - spreads)
    return np.column_stack([x, y]), np.sqrt(reaches)
