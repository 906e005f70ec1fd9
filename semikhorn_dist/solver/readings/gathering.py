"""Convert the solver's observations and beliefs into the smoother's evidence, and the smoother's results back."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from semikhorn_dist.data import Anchors, Timeline
from semikhorn_dist.evidence import KINDS, POWERS
from semikhorn_dist.evidence.fixes import Fixes
from semikhorn_dist.evidence.links import Readings
from semikhorn_dist.evidence.motion import Nodes
from semikhorn_dist.readings import COLUMNS, LAG, REFERENCE
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.evidence import Dialect, Evidence, ReadingMap
from semikhorn_dist.solver.model.maps import DECIBELS
from semikhorn_dist.solver.model.motion import fixes_along, usual_speed
from semikhorn_dist.solver.readings.fitting import Placed, placed
from semikhorn_dist.solver.readings.screening import screened


@dataclass(frozen=True)
class Gathered:
    evidence: Evidence
    order: np.ndarray
    """The sample of each node."""
    findings: tuple[str, ...]

    @classmethod
    def of(
        cls,
        dialect: Dialect,
        readings: np.ndarray,
        levels: np.ndarray,
        timeline: Timeline | None,
        found: Belief | None,
        anchors: Anchors | None = None,
    ) -> Self:
        """Gather evidence from (sample, station, ...) readings and levels, and the earlier stages' belief ``found``."""
        timeline = timeline or Timeline(np.full(len(levels), np.nan), np.zeros(len(levels), np.int64))
        order, fixes = timeline.order, Fixes.none(len(levels))
        nodes, reckoned = Nodes(timeline.seconds[order], timeline.tracks[order]), timeline[order].odometry
        if found:
            fixes = _fixes(nodes, found[order].moved(lambda points: points / dialect.metre, 1 / dialect.metre))
        if anchors:
            z = np.full(len(anchors), np.nan) if anchors.z is None else anchors.z
            fixes.surveyed[np.argsort(order)[anchors.samples]] = np.column_stack([anchors.positions, z]) / dialect.metre
        kinds = _by_kind(dialect, readings[order], levels[order]) if readings.size else []
        evidence, findings = screened(Evidence(nodes, kinds, fixes, reckoned if len(nodes.steps) else None))
        return cls(evidence, order, findings)

    def placed(self, known: ReadingMap) -> Placed:
        """Place the samples on the map, and return them in their own order and in the solver's frame."""
        found, back, metre = placed(known, self.evidence), np.argsort(self.order), known.dialect.metre
        belief = found.belief[back].moved(lambda points: metre * points, metre)
        return replace(found, belief=belief, heights=metre * found.heights[back], misfits=found.misfits[back])


def _fixes(nodes: Nodes, found: Belief) -> Fixes:
    steps = nodes.gaps[nodes.steps]
    gaps = nodes.gaps / (np.median(steps[steps > 0]) if steps.any() else 1)
    return fixes_along(found, gaps, gaps, usual_speed(found.positions, gaps) if len(steps) else 1)


def _by_kind(dialect: Dialect, table: np.ndarray, levels: np.ndarray) -> list[Readings]:
    places, found = np.full(max(dialect.numbers.max(), int(np.nanmax(table[..., REFERENCE], initial=0))) + 1, -1), []
    places[dialect.numbers] = np.arange(len(dialect.numbers))
    for kind in KINDS.values():
        values = _powers(dialect, levels) if kind is POWERS else table[..., COLUMNS.index(kind.table)]
        nodes, stations = at = np.nonzero(np.isfinite(values))
        references = places[table[..., REFERENCE][at].astype(np.int64)] if kind.has_reference else stations
        lags = np.nan_to_num(table[..., LAG][at]).astype(np.float64)
        readings = Readings(kind, nodes, stations, references, kind.factor * values[at].astype(np.float64), lags)
        found.append(readings[(references >= 0) & ((references != stations) | (not kind.has_reference))])
    return [*filter(len, found)]


def _powers(dialect: Dialect, levels: np.ndarray) -> np.ndarray:
    """Return the powers in dBm. Links without a given power come as 0 dBm, which no receiver hears, and become NaN."""
    powers = DECIBELS * (levels + dialect.levels)
    return np.where(np.abs(powers) < 1e-3, np.nan, powers)
