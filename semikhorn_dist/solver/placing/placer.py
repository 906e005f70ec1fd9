"""Place new samples on their floors and along their tracks, from their dissimilarities to fitted ones."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.ndimage import median
from scipy.spatial import KDTree

from semikhorn_dist.constants import ASSESS, BELIEF, FLOORS
from semikhorn_dist.data import Timeline
from semikhorn_dist.fusion.rules import UNRELATED
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.numerics.interpolation import inverse_weights
from semikhorn_dist.numerics.neighbours import nearest
from semikhorn_dist.solver.assess.novelty import radius_of_ignorance
from semikhorn_dist.solver.estimate.floors import decided
from semikhorn_dist.solver.estimate.tracking import follow_tracks
from semikhorn_dist.solver.estimate.walls import off_the_ground, within_walls
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.observations import Observations
from semikhorn_dist.solver.model.tracks import Tracks
from semikhorn_dist.solver.placing.located import Heard, Located, Placed
from semikhorn_dist.solver.placing.on_map import OnMap
from semikhorn_dist.solver.placing.stored import Stored


class Placer:
    """Places each sample on its likeliest floor, with the map there that holds the most similar fitted sample."""

    def __init__(self, job: Job, chart: Chart, models: list[Stored]) -> None:
        self.chart, self._maps = chart, [OnMap(job, chart, model) for model in models]
        self.references = np.concatenate([each.references for each in self._maps])
        """The fitted samples to compare with."""
        self._floors = np.eye(max(1, len(job.floors)))[chart.floors[self.references]]
        self.job, self._has_floors = job, bool(len(job.floors))

    def place(
        self, dissimilarity: np.ndarray, observations: Observations | None = None, expected: Belief | None = None
    ) -> Placed:
        """Place each sample by itself, from (sample, reference) values. ``expected`` is its track's prediction."""
        placed = Placed.blank(self._votes(dissimilarity), self.chart.heard.shape[1])
        for each, rows, own in self._by_map(dissimilarity, placed.located.chances):
            each.place(own, observations and observations[rows], placed, rows, expected and expected[rows])
        return replace(placed, located=self._on_floors(placed.located, None))

    def fixes(self, dissimilarity: np.ndarray) -> Belief:
        """Return fixes from the most similar fitted samples alone. The site must have only one map."""
        return self._maps[0].fixes(dissimilarity)

    def direction_shifts(
        self, dissimilarity: np.ndarray, observations: Observations, is_unsure: np.ndarray
    ) -> np.ndarray:
        """Return the (station,) shifts in the directions of the ``is_unsure`` stations, each from its loudest map."""
        shifts, loudest = np.zeros(len(is_unsure)), np.zeros(len(is_unsure))
        for each, rows, own in self._by_map(dissimilarity, self._votes(dissimilarity)):
            heard = np.nansum(np.exp(observations.levels[rows]), axis=0)
            shifts = np.where(heard > loudest, each.direction_shifts(own, observations[rows], is_unsure), shifts)
            loudest = np.maximum(loudest, heard)
        return shifts

    def _by_map(self, dissimilarity: np.ndarray, votes: np.ndarray) -> Iterator[tuple[OnMap, np.ndarray, np.ndarray]]:
        """Yield each map with the rows that belong on it, and their dissimilarities to its references."""
        floors = np.where(self._has_floors, votes.argmax(axis=1), -1)
        blocks = np.split(dissimilarity, np.cumsum([len(each.references) for each in self._maps[:-1]], dtype=int), 1)
        least = np.array([own.min(axis=1, initial=UNRELATED) for own in blocks])
        least[[~np.isin(floors, each.stored.floors) for each in self._maps]] = UNRELATED
        best = np.where(least.min(axis=0) < UNRELATED, least.argmin(axis=0), -1)
        for number, (each, own) in enumerate(zip(self._maps, blocks, strict=True)):
            if len(rows := np.flatnonzero(best == number)):
                yield each, rows, own[rows]

    def _votes(self, dissimilarity: np.ndarray) -> np.ndarray:
        """Return the (sample, floor) probabilities, as voted by the most similar fitted samples."""
        if self._floors.shape[1] == 1:
            return np.ones((len(dissimilarity), 1))
        closest = nearest(dissimilarity, BELIEF.components)
        return (inverse_weights(closest, FLOORS.sharpness)[:, None] @ self._floors[closest.indices])[:, 0]

    def without(self, stations: Sequence[int]) -> "Placer":
        """Return a copy that leaves these stations out, so that their silence is no evidence."""
        placer = copy(self)
        placer._maps = [each.without(stations) for each in self._maps]
        return placer

    @property
    def stored(self) -> list[Stored]:
        return [each.stored for each in self._maps]

    @cached_property
    def widths(self) -> np.ndarray:
        """(reference,): how far from each reference a sample that resembles it may lie. 0 without a map."""
        return np.concatenate([each.widths for each in self._maps])

    def least_radii(self, positions: np.ndarray) -> np.ndarray:
        """Return the median radius of the fitted samples near each position. No track removes the map's own error."""
        ranks = [*range(1, min(BELIEF.components, len(self.references)) + 1)]
        return np.median(self.chart.radius90[self.references[self._tree.query(positions, ranks)[1]]], axis=1)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.chart.positions[self.references])

    @property
    def follows_tracks(self) -> bool:
        return any(each.stored.fit.follows_tracks for each in self._maps)

    def smooths(self, timeline: Timeline | None) -> bool:
        """Whether samples with this timeline go through :meth:`smooth`, as the fitted ones did, or :meth:`follow`."""
        maps = [each.fit.map if each.fit.smooths_readings else None for each in self.stored]
        if not (timeline and all(known and known.readings for known in maps)):
            return False
        return timeline.odometry is not None or any(known and known.of_readings for known in maps)

    def smooth(self, found: Located, heard: Heard, timeline: Timeline) -> Located:
        """Smooth the placed samples along their tracks with their readings and odometry, each at its own time."""
        found = found[np.arange(len(found.z))]
        for each in self._maps:
            if len(rows := np.flatnonzero(np.isfinite(found.radius90) & np.isin(found.floors, each.stored.floors))):
                each.smooth(found, rows, heard, timeline)
        return found

    def confined(self, found: Located) -> Located:
        """Move the positions onto the free ground of the floor plans, if the fit used any."""
        if not self.chart.notes["chosen"].get("floor_plan"):
            return found
        is_off = off_the_ground(self.job, found.positions, found.radius90, found.floors)
        positions, radii = within_walls(self.job, found.positions, found.radius90, found.floors)
        return replace(found, positions=positions, radius90=radii, unfamiliar=found.unfamiliar | is_off)

    def unvouched(self, found: Located) -> Located:
        """Mark all samples as unfamiliar, with radii that span the site."""
        radii = np.maximum(found.radius90, radius_of_ignorance(found.positions, self.chart.positions[self.references]))
        return replace(found, radius90=radii, unfamiliar=np.ones_like(found.unfamiliar))

    def _on_floors(self, found: Located, tracks: Tracks | None) -> Located:
        placed, floors = np.isfinite(found.positions[:, 0]) & self._has_floors, np.full(len(found.z), -1)
        if placed.any():
            floors[placed] = decided([found.chances[placed]], tracks)
        return replace(found, floors=floors)

    def follow(self, found: Located, tracks: Tracks, fixes: Belief) -> Located:
        """Smooth the ``fixes`` that :meth:`place` gave along their ``tracks``. Unfamiliar samples keep their radii."""
        placed, positions, radii = np.isfinite(found.radius90), found.positions.copy(), found.radius90.copy()
        frame, before, found = self._maps[0].stored.frame, found.floors, self._on_floors(found, tracks)
        ratio = frame.unit * ASSESS.usual_ratio
        # A sample from another floor's map gets a wide belief, so that its neighbours in time decide its position.
        is_astray = ((before != found.floors) & (len(self._maps) > 1))[placed]
        belief = Belief.around(frame.inward(positions[placed]), 1)
        belief = belief.replacing(~is_astray, frame.into(fixes[placed][~is_astray]))
        belief, _ = follow_tracks(tracks, belief)
        positions[placed], radii[placed] = frame.outward(belief.positions), ratio * belief.expected_error
        least = np.minimum(found.radius90[placed], self.least_radii(positions[placed]))
        radii[placed], z = np.maximum(radii[placed], least), found.z.copy()
        stays = tracks.runs * (found.floors.max() + 2) + found.floors[placed] + 1
        z[placed] = median(z[placed], stays, stays)
        return replace(found, positions=positions, radius90=np.where(found.unfamiliar, found.radius90, radii), z=z)
