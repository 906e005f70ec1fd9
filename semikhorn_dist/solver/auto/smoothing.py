"""The last stage of ``auto``: readings, odometry, anchors and all that was found so far, in one sum."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from semikhorn_dist.constants import PRIORS, READINGS
from semikhorn_dist.data import Anchors, Timeline
from semikhorn_dist.evidence.kind import METRES
from semikhorn_dist.numerics.variances import SCALE
from semikhorn_dist.solver.auto.undeclared import other_unit
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.evidence import Dialect, ReadingMap
from semikhorn_dist.solver.model.observations import Hardware, Observations
from semikhorn_dist.solver.model.problem import Problem
from semikhorn_dist.solver.readings.fitting import key_nodes, learned
from semikhorn_dist.solver.readings.gathering import Gathered
from semikhorn_dist.solver.readings.set_up import first_map, likeliest_set_up


@dataclass(frozen=True)
class Smoothed:
    known: ReadingMap
    belief: Belief
    heights: np.ndarray
    findings: tuple[str, ...]
    suspects: np.ndarray
    """The (station,) mask of the stations whose readings contradict their given pose."""
    fits: bool
    """Whether the stations agree on where the samples are."""


def has_more_evidence(problem: Problem) -> bool:
    """Whether there are readings or odometry, beyond the paths and the features that the other stages use."""
    has_odometry = problem.timeline is not None and problem.timeline.odometry is not None
    return bool(problem.observations and (problem.observations.readings.size or has_odometry))


@dataclass(frozen=True)
class Recorded:
    """What the smoother reads of a problem."""

    observations: Observations
    hardware: Hardware
    anchors: Anchors
    level: float
    timeline: Timeline | None

    @classmethod
    def of(cls, problem: Problem) -> Self:
        assert problem.observations and problem.hardware
        return cls(problem.observations, problem.hardware, problem.anchors, problem.level, problem.timeline)


def smoothed(given: Recorded, found: Belief | None, start: Belief | None, metre: float | None = None) -> Smoothed:
    """Learn the map of readings, and smooth all samples on it.

    ``found`` is the other stages' belief, which counts as evidence. ``start`` only serves to find the poses that were
    not given. ``metre`` is the length of a metre on the chart, once the readings have shown it.
    """
    observations, hardware = given.observations, given.hardware
    dialect = Dialect(hardware.numbers, hardware.levels, metre or hardware.metre)
    gathered = Gathered.of(dialect, observations.readings, observations.levels, given.timeline, found, given.anchors)
    x, y, facings, z = hardware.poses.T
    places = np.column_stack([x, y, z - np.nan_to_num(given.level)]) / dialect.metre
    keys = gathered.evidence.among(some := key_nodes(gathered.evidence))
    blank = first_map(dialect, keys, np.column_stack([places, facings - hardware.turns]), np.isfinite(given.level))
    chart = None
    if start:
        own = start[gathered.order[some]].moved(lambda points: points / dialect.metre, 1 / dialect.metre)
        chart = np.column_stack(replace(keys.fixes, found=own.positions, covariances=own.scatter).best(0))
    set_up = likeliest_set_up(blank, keys, chart, hardware.is_unit_declared or bool(metre))
    if unit := set_up.site_unit:
        again = smoothed(given, found, start, hardware.metre / METRES[unit])
        return replace(again, findings=(other_unit(unit), *again.findings))
    known = learned(set_up.known, keys)
    placed, is_given = gathered.placed(known), np.isfinite(x)
    turns = np.angle(np.exp(1j * (known.stations.facings - set_up.facings)))
    suspects = is_given & (
        np.isnan(known.stations.places[:, 0]) | (np.isfinite(facings) & (np.abs(turns) > PRIORS.turned))
    )
    noises = [
        each.kind.noise
        * np.exp(known.noises[each.kind.table][SCALE])
        / (known.stations.reach if each.kind.is_length else 1)
        for each in known.readable(keys).readings
        if each.kind.is_geometric
    ]
    fits = min(noises, default=np.inf) < READINGS.unfit and 2 * suspects.sum() < is_given.sum()
    return Smoothed(known, placed.belief, placed.heights, (*gathered.findings, *set_up.findings), suspects, bool(fits))
