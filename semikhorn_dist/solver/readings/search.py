"""The global search for a sample's position from its readings. It starts the smoother, which only converges locally.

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
from semikhorn_dist.solver.model.belief import Belief, inverted, isotropic
from semikhorn_dist.solver.model.evidence import Evidence, ReadingMap
from semikhorn_dist.solver.model.motion import join_up
from semikhorn_dist.solver.model.noise import student
from semikhorn_dist.solver.search import Prior, climbed, sharpening

_RINGS = np.concatenate([radius * np.exp(2j * np.pi * (np.arange(5) / 5 + radius)) for radius in (0.33, 1.07)])
"""The starting points, as complex numbers in units of how far a sample's readings reach."""
_FREEDOM = 2.0
"""The prior's degrees of freedom. They are so few that the readings can lead far from it."""
_BATCH = 4096
"""The number of readings that are searched in one batch."""


@dataclass(frozen=True)
class Found:
    """The results of the searches, each of which covers one node or a few in a row. Arrays are (search, ...)."""

    nodes: np.ndarray
    """The middle node of each search."""
    belief: Belief
    """Each search's peaks, weighted by how well they join up into tracks."""
    evidence: np.ndarray
    """The log-likelihood of each search's readings."""
    used: np.ndarray
    """All nodes whose readings took part."""


def searched(known: ReadingMap, evidence: Evidence, start: np.ndarray | None = None, roughness: float = 1) -> Found:
    """Search for the nodes' positions. The (node, 3) ``start`` is tried too, and gives all starts their heights.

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
    """Group the nodes into searches. Returns each node's search, or -1, and the middle node of each search."""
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
    """The variance of the device's position at the time of each reading, around the position that is searched."""
    roughness: float

    def summed(self, values: np.ndarray, groups: np.ndarray | None = None) -> np.ndarray:
        """Sum (start, reading) values over each search, or over each of other ``groups``."""
        groups, count = (self.searches, self.count) if groups is None else (groups, groups.max() + 1)
        return values @ csr_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)), (len(groups), count))

    def linearised(self, points: np.ndarray, blurs: np.ndarray) -> np.ndarray:
        """Return a search factor's six values at (start, search, 3) points, under blurs in metres."""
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
        """Return the scales of early (-1) or late (1) errors. Until learned, they allow for an unknown offset."""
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
    """One kind of reading as a factor of the search, at fixed (search,) ``heights``. ``reaches`` scale the blurs."""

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
    """Return the centre of the stations in each search's readings, and how far from it the readings reach."""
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
