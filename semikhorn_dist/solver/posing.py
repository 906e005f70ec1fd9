"""Build the :class:`Problem` that a method is given, from the fused dissimilarity, the anchors and the observations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from semikhorn_dist.data import Anchors
from semikhorn_dist.errors import InputError
from semikhorn_dist.fusion.rules import cap_unrelated
from semikhorn_dist.fusion.tasks import Fused
from semikhorn_dist.jobs.coverage import placeable
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.jobs.plan import NEAREST_ANCHORS, Plan
from semikhorn_dist.jobs.sampling import FEWEST_ANCHORS, spans_floors
from semikhorn_dist.numerics.interpolation import select, without
from semikhorn_dist.numerics.neighbours import Neighbours, least_of_each, nearest, nearest_others
from semikhorn_dist.settings import Settings
from semikhorn_dist.solver.assess.solution import Solution
from semikhorn_dist.solver.model.frame import Frame
from semikhorn_dist.solver.model.graph import SampleGraph
from semikhorn_dist.solver.model.observations import Hardware, Observations
from semikhorn_dist.solver.model.problem import Problem
from semikhorn_dist.solver.model.tracks import Tracks

Solve = Callable[[Problem, Settings, float], Solution]
"""A method: it takes a problem whose frame anchors or poses fix, the settings and a perplexity."""


@dataclass(frozen=True)
class Given:
    """All that the solver gets."""

    job: Job
    solve: Solve
    fused: Fused
    heard: np.ndarray
    """The (sample, station) mask of the links that were heard."""
    observations: Observations | None = None
    hardware: Hardware | None = None

    @property
    def heard_anchors(self) -> Anchors:
        return self.job.anchors[self.heard[self.job.anchors.samples].any(axis=1)]

    @cached_property
    def levels(self) -> np.ndarray:
        """The (sample, station) log powers, on one scale for all stations. Unheard links get the lowest value."""
        assert self.observations and self.hardware
        return np.nan_to_num(self.observations.levels + self.hardware.levels, nan=-1e3)


@dataclass(frozen=True)
class Posed:
    problem: Problem
    frame: Frame
    is_fixed: bool
    """Whether anchors or poses give the chart a scale and a direction."""
    usable: np.ndarray
    """The (sample,) mask of the samples that can be placed."""
    numbers: np.ndarray
    """The (sample,) number of each sample in the problem. The repeats of an anchor share one."""
    anchors: Anchors
    """The problem's anchors, in the user's frame and numbering."""
    level: float
    """The z from which heights count, if the anchors tell it."""


def pose(given: Given, anchors: Anchors) -> Posed:
    """Build the problem, using only these of the job's anchors."""
    job, observations, hardware = given.job, given.observations, given.hardware
    usable = placeable(given.heard, anchors.samples)
    # A repeat that no station heard stands for nothing, so the first that was heard takes its place.
    _, firsts, visit = np.unique(job.representatives[usable], return_index=True, return_inverse=True)
    heads = np.where(usable[job.representatives], job.representatives, -1)
    heads[usable] = np.where(heads[usable] < 0, np.flatnonzero(usable)[firsts][visit], heads[usable])
    kept = heads == np.arange(job.samples)
    numbers = (kept.cumsum() - 1)[heads].clip(0).astype(np.int32)
    recorded = anchors.samples[usable[anchors.samples]]
    repeats = (numbers[recorded], observations[recorded]) if observations and observations.are_powers_alone else None
    anchors = anchors[kept[anchors.samples]]
    among, to_anchors = _lists(given.fused, Plan(job).neighbours, usable, kept, numbers, anchors.samples)

    frame, is_fixed = Frame.of(anchors.positions), len(np.unique(anchors.positions, axis=0)) >= FEWEST_ANCHORS
    graph = SampleGraph(among)
    if observations and hardware:
        posed = np.isfinite(hardware.poses[:, 0])
        if not is_fixed and observations.can_fix(posed):
            frame, is_fixed = Frame.of(hardware.poses[posed, :2]), True
        tracks = Tracks.of(job.timeline and job.timeline[usable], observations.descriptors[usable])
        observations, hardware = observations if kept.all() else observations[kept], hardware.within(frame)
        graph = SampleGraph(among, tracks and tracks.among(kept[usable]), observations.signatures)
    if len(anchors) and not is_fixed and job.poses:
        raise InputError(
            f"The anchors stand at fewer than {FEWEST_ANCHORS} places, and the stations' poses cannot fix a map "
            "either. That takes the poses of two stations with angles, of three with lengths or powers, or of one "
            "with both ranges and azimuths. "
            "Add anchors or poses."
        )
    level, z = _heights(anchors, job.unit_m or 1)
    floors = None if anchors.floors is None else np.searchsorted(job.floors, anchors.floors)
    inside = Anchors(numbers[anchors.samples], frame.inward(anchors.positions), z=z / frame.unit, floors=floors)
    problem = Problem(
        graph,
        inside,
        to_anchors,
        Plan(job).approximates,
        observations,
        hardware,
        job.settings,
        job.timeline and job.timeline[kept],
        repeats,
        is_update=job.earlier > 0,
        level=level / frame.unit,
    )
    return Posed(problem, frame, is_fixed, usable, numbers, anchors, level)


def _heights(anchors: Anchors, unit_m: float) -> tuple[float, np.ndarray]:
    """Return the users' level, and each anchor's height above it. NaN if unknown, or if the anchors span floors."""
    if anchors.z is None or np.isnan(anchors.z).all() or spans_floors(anchors, unit_m):
        return np.nan, np.full(len(anchors), np.nan)
    return (level := float(np.nanmedian(anchors.z))), anchors.z - level


def _lists(
    fused: Fused, count: int, usable: np.ndarray, kept: np.ndarray, numbers: np.ndarray, anchors: np.ndarray
) -> tuple[Neighbours, Neighbours]:
    """Return the ``kept`` samples' nearest samples and anchors. Pairs that share no station get a finite value.

    In the lists of anchors, an anchor is as near as the nearest of its repeats. In the lists of samples its repeats do
    not count, or it would be easier to place when hidden.
    """
    own = numbers[anchors]
    if isinstance(fused, np.ndarray):
        matrix = cap_unrelated(fused if kept.all() else fused[np.ix_(kept, kept)])
        block = matrix[:, own]
        if (kept != usable).any():
            block = cap_unrelated(least_of_each(fused[np.ix_(kept, usable)], numbers[usable]))[:, own]
        block[own, np.arange(len(own))] = np.inf
        empty = Neighbours(np.empty((len(block), 0), np.int32), block)
        return nearest_others(matrix, count), nearest(block, min(NEAREST_ANCHORS, len(own))) if len(own) else empty
    samples, nearby = (
        select(lists if usable.all() else without(lists, ~usable), kept, kept.sum() - 1) for lists in fused
    )
    places = np.full(kept.sum(), -1, np.int32)
    places[own] = np.arange(len(own))
    nearby = without(replace(nearby, indices=numbers[nearby.indices]), places < 0)
    return (
        Neighbours(numbers[samples.indices], cap_unrelated(samples.dissimilarities)),
        Neighbours(places[nearby.indices].clip(0), cap_unrelated(nearby.dissimilarities)),
    )
