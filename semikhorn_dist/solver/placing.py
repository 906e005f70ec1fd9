"""Place new samples on a finished chart, from their dissimilarities to fitted ones."""

from copy import copy
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.ndimage import median
from scipy.spatial import KDTree

from semikhorn_dist.fusion.rules import UNRELATED
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.jobs.plan import NEAREST_ANCHORS
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.numerics.interpolation import inverse_weights, weighted_nearest
from semikhorn_dist.numerics.neighbours import Neighbours, least_of_each, nearest
from semikhorn_dist.solver import paper
from semikhorn_dist.solver.assess.cautions import NOTABLE
from semikhorn_dist.solver.assess.novelty import is_novel, radius_of_ignorance
from semikhorn_dist.solver.assess.solution import Fit
from semikhorn_dist.solver.assess.watch import Watch
from semikhorn_dist.solver.estimate.floors import decided
from semikhorn_dist.solver.estimate.localising import among_landmarks, localise
from semikhorn_dist.solver.estimate.power_search import station_misfits
from semikhorn_dist.solver.estimate.tracking import follow_tracks
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.frame import Frame
from semikhorn_dist.solver.model.observations import Observations
from semikhorn_dist.solver.model.tracks import Tracks
from semikhorn_dist.solver.options import ASSESS, BELIEF, FLOORS, WATCH

_MOST_OF_EACH = 16384
"""New samples are compared with at most this many anchors and this many other samples."""


@dataclass(frozen=True)
class Stored:
    """What the solver's block holds beside the chart."""

    frame: Frame
    numbers: np.ndarray
    """(sample,): its number among the map's landmarks."""
    usual: np.ndarray
    """(landmark,): how unlike it a sample from its surroundings may be."""
    fit: Fit
    level: float = np.nan
    """The z from which the devices' heights count."""
    floors: np.ndarray = field(default_factory=lambda: np.full(1, -1))
    """Those that it is the map of, as the chart numbers them."""


def model_prefix(number: int) -> str:
    return f"model{number or ''}-"


@dataclass(frozen=True)
class Located:
    """New samples. Positions and radii are NaN for one that shares no station with a fitted sample."""

    positions: np.ndarray
    radius90: np.ndarray
    unfamiliar: np.ndarray
    z: np.ndarray
    chances: np.ndarray
    """(sample, floor): by the sample alone."""
    floors: np.ndarray
    """(sample,): as the chart numbers them, or -1."""
    notes: tuple[str, ...] = ()
    """Warnings of the stations."""

    @classmethod
    def joined(cls, batches: list[Self]) -> Self:
        names = [name for name in cls.__annotations__ if name != "notes"]
        return cls(**{name: np.concatenate([vars(batch)[name] for batch in batches]) for name in names}, notes=())

    @property
    def warnings(self) -> list[str]:
        placed = np.isfinite(self.positions[:, 0])
        if not placed.any() or self.unfamiliar[placed].mean() <= NOTABLE:
            return [*self.notes]
        return [
            *self.notes,
            f"{self.unfamiliar[placed].sum()} of the {placed.sum()} new samples are unlike those that the chart can "
            "vouch for. Their positions may be far off, and their radius90 is wide. Check that the stations, "
            "antennas and tones come as in the fit. If the users are somewhere new or the site has changed, "
            "survey and fit again.",
        ]


class Placer:
    """On the floor that a sample resembles most, by the map of that floor."""

    def __init__(self, job: Job, chart: Chart, models: list[Stored]) -> None:
        self._chart, self._maps = chart, [_OnMap(job, chart, model) for model in models]
        self.references = np.concatenate([each.references for each in self._maps])
        """The fitted samples to compare with."""
        self._floors = np.eye(max(1, len(job.floors)))[chart.floors[self.references]]
        self._has_floors = bool(len(job.floors))

    def place(
        self, dissimilarity: np.ndarray, observations: Observations | None = None, watch: Watch | None = None
    ) -> Located:
        """Each sample by itself, from (new sample, reference) values."""
        count, closest = len(dissimilarity), nearest(dissimilarity, BELIEF.components)
        votes = (inverse_weights(closest, FLOORS.sharpness)[:, None] @ self._floors[closest.indices])[:, 0]
        blank, floors = np.full((count, 4), np.nan), np.where(self._has_floors, votes.argmax(axis=1), -1)
        found, start = (
            Located(blank[:, :2].copy(), blank[:, 2].copy(), np.ones(count, bool), blank[:, 3], votes, floors),
            0,
        )
        for each in self._maps:
            own, start = dissimilarity[:, start : start + len(each.references)], start + len(each.references)
            rows = np.flatnonzero((own < UNRELATED).any(axis=1) & np.isin(floors, each.stored.floors))
            if len(rows):
                each.place(own[rows], observations and observations[rows], found, rows, watch)
        return self._on_floors(found, None)

    def without(self, stations: list[int]) -> "Placer":
        """To which the silence of these stations says nothing."""
        placer = copy(self)
        placer._maps = [*map(copy, self._maps)]
        for each in placer._maps:
            if (known := each.stored.fit.map) and known.powers:
                fit = replace(each.stored.fit, map=replace(known, powers=known.powers.without(stations)))
                each.stored = replace(each.stored, fit=fit)
        return placer

    @property
    def follows_tracks(self) -> bool:
        return any(each.stored.fit.follows_tracks for each in self._maps)

    def _on_floors(self, found: Located, tracks: Tracks | None) -> Located:
        placed, floors = np.isfinite(found.positions[:, 0]) & self._has_floors, np.full(len(found.z), -1)
        if placed.any():
            floors[placed] = decided([found.chances[placed]], tracks)
        return replace(found, floors=floors)

    def follow(self, found: Located, tracks: Tracks) -> Located:
        """Smooth the placed samples along their ``tracks``. Unfamiliar ones keep their radii."""
        placed, positions, radii = np.isfinite(found.radius90), found.positions.copy(), found.radius90.copy()
        frame, before, found = self._maps[0].stored.frame, found.floors, self._on_floors(found, tracks)
        ratio, fitted = frame.unit * ASSESS.usual_ratio, frame.inward(self._chart.positions[self.references])
        # What was placed by the map of another floor is left to its neighbours in time.
        widths = np.where((before != found.floors) & (len(self._maps) > 1), 1, radii / ratio / np.sqrt(2))
        belief, _ = follow_tracks(tracks, Belief.around(frame.inward(positions[placed]), widths[placed]))
        positions[placed], radii[placed] = frame.outward(belief.positions), ratio * belief.expected_error
        # What is wrong with the chart itself no smoothing removes, and the fitted samples' radii include it.
        nearby = self.references[KDTree(fitted).query(belief.positions, min(BELIEF.components, len(fitted)))[1]]
        least = np.minimum(found.radius90[placed], np.median(self._chart.radius90[nearby], 1))
        radii[placed], z = np.maximum(radii[placed], least), found.z.copy()
        stays = tracks.runs * (found.floors.max() + 2) + found.floors[placed] + 1
        z[placed] = median(z[placed], stays, stays)
        return replace(found, positions=positions, radius90=np.where(found.unfamiliar, found.radius90, radii), z=z)


class _OnMap:
    def __init__(self, job: Job, chart: Chart, stored: Stored) -> None:
        usable = np.isfinite(chart.positions[:, 0]) & chart.heard.any(axis=1) & np.isin(chart.floors, stored.floors)
        anchors = job.anchors.samples[(usable & chart.is_anchor)[job.anchors.samples]]
        others = np.flatnonzero(usable & ~chart.is_anchor)
        self._anchors, self.stored, self._chart = min(len(anchors), _MOST_OF_EACH), stored, chart
        self.references = np.concatenate([spread_evenly(anchors, _MOST_OF_EACH), spread_evenly(others, _MOST_OF_EACH)])
        """Anchors first."""
        self._positions = stored.frame.inward(chart.positions[self.references])
        self._numbers = stored.numbers[self.references]
        self._distinct = np.unique(self._numbers, return_index=True)[1]

    def place(
        self,
        dissimilarity: np.ndarray,
        observations: Observations | None,
        found: Located,
        rows: np.ndarray,
        watch: Watch | None,
    ) -> None:
        """Fill in these ``rows`` of ``found``."""
        closest, frame, fit = self._closest(dissimilarity), self.stored.frame, self.stored.fit
        fitted, first = (
            Neighbours(self._numbers[closest.indices], closest.dissimilarities),
            self.references[closest.indices[:, 0]],
        )
        novel, misfits = is_novel(fitted, self.stored.usual), None
        if fit.map and fit.ratios:
            belief, heights, fix = localise(fit.map, observations, among_landmarks(fit.map.landmarks, fitted))
            level = self.stored.level
            found.z[rows] = level + frame.unit * heights if np.isfinite(level) else self._chart.z[first]
            placed, radii = belief.positions, fit.ratios.radius90(belief.expected_error)
            if fix and observations and (known := fit.map.powers):
                misfits = station_misfits(known, known.read(observations.levels), fix) / known.usual_links
                novel &= fix.misfits > WATCH.moved * known.usual_misfit
                found.chances[rows, : fix.floors.shape[1]] += FLOORS.by_powers * fix.floors
                found.chances[rows] /= 1 + FLOORS.by_powers
        elif fit.ratios:
            to_anchors = nearest(dissimilarity[:, : self._anchors], NEAREST_ANCHORS)
            placed, radii = paper.place_paper(fit.ratios, closest, self._positions, to_anchors)
        else:
            placed, _ = weighted_nearest(closest, self._positions, paper.NEIGHBOURS_OF_NEW)
            radii = np.full(len(placed), np.nan)
        if watch and observations:
            watch.add(first, self._chart.heard[first], np.isfinite(observations.levels), misfits)
        if novel.any():
            radii[novel] = np.maximum(radii[novel], radius_of_ignorance(placed[novel], self._positions))
        unvouched = self._chart.unfamiliar[first]
        found.positions[rows], found.unfamiliar[rows] = frame.outward(placed), novel | unvouched
        found.radius90[rows] = np.maximum(frame.unit * radii, self._chart.radius90[first] * unvouched)

    def _closest(self, dissimilarity: np.ndarray) -> Neighbours:
        """Among the references, with the repeats of an anchor as one."""
        if len(self._distinct) == len(self._numbers):
            return nearest(dissimilarity, BELIEF.components)
        found = nearest(least_of_each(dissimilarity, self._numbers), BELIEF.components)
        return Neighbours(self._distinct[found.indices], found.dissimilarities)
