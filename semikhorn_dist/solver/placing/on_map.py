"""Place new samples on one map, each by itself."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from semikhorn_dist.constants import ASSESS, BELIEF, FILTER, POWERS, WATCH
from semikhorn_dist.data import Timeline
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.jobs.plan import NEAREST_ANCHORS
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.numerics.interpolation import weighted_nearest
from semikhorn_dist.numerics.neighbours import Neighbours, least_of_each, nearest
from semikhorn_dist.solver import paper
from semikhorn_dist.solver.assess.novelty import is_novel, radius_of_ignorance
from semikhorn_dist.solver.estimate.localising import among_landmarks, localise, smoothed_anew
from semikhorn_dist.solver.estimate.shifts import direction_shifts
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.observations import Observations
from semikhorn_dist.solver.placing.located import Heard, Located, Placed
from semikhorn_dist.solver.placing.stored import Stored

_MOST_OF_EACH = 16384
"""New samples are compared with at most this many anchors and this many other samples."""


class OnMap:
    def __init__(self, job: Job, chart: Chart, stored: Stored) -> None:
        usable = np.isfinite(chart.positions[:, 0]) & chart.heard.any(axis=1) & np.isin(chart.floors, stored.floors)
        usable &= stored.samples
        anchors = job.anchors.samples[(usable & chart.is_anchor)[job.anchors.samples]]
        others = np.flatnonzero(usable & ~chart.is_anchor)
        self._anchors, self.stored, self._chart = min(len(anchors), _MOST_OF_EACH), stored, chart
        self.references = np.concatenate([spread_evenly(anchors, _MOST_OF_EACH), spread_evenly(others, _MOST_OF_EACH)])
        """The fitted samples that new ones are compared with. The anchors come first."""
        self._positions = stored.frame.inward(chart.positions[self.references])
        self._stations = stored.stations if len(stored.stations) else np.arange(chart.heard.shape[1])
        self._numbers = stored.numbers[self.references]
        self._distinct = np.unique(self._numbers, return_index=True)[1]
        self._adds_up = job.method.learns_weights
        """Whether a dissimilarity is a sum over the stations, and not a mean."""

    def without(self, stations: Sequence[int]) -> "OnMap":
        """Return a copy for samples from which these stations are left out, so that their silence is no evidence."""
        other, fit, usual = copy(self), self.stored.fit, self.stored.usual.copy()
        if fit.map and fit.map.powers:
            fit = replace(fit, map=replace(fit.map, powers=fit.map.powers.without(stations)))
        if self._adds_up and len(stations):
            # Fewer terms make any sample look more like the fitted ones.
            heard = self._chart.heard[self.references]
            usual[self._numbers] *= 1 - heard[:, list(stations)].sum(axis=1) / heard.sum(axis=1)
        other.stored = replace(self.stored, fit=fit, usual=usual)
        return other

    @property
    def widths(self) -> np.ndarray:
        known = self.stored.fit.map
        return self.stored.frame.unit * known.landmarks.widths[self._numbers] if known else np.zeros(len(self._numbers))

    def place(
        self,
        dissimilarity: np.ndarray,
        observations: Observations | None,
        placed: Placed,
        rows: np.ndarray,
        expected: Belief | None,
    ) -> None:
        """Place samples from their (sample, reference) dissimilarities, and fill in these ``rows`` of ``placed``."""
        closest, frame, fit = self._closest(dissimilarity), self.stored.frame, self.stored.fit
        fitted = Neighbours(self._numbers[closest.indices], closest.dissimilarities)
        found, first = placed.located, self.references[closest.indices[:, 0]]
        novel, placed.expected[rows] = is_novel(fitted, self.stored.usual), self._chart.heard[first]
        if fit.map and fit.ratios:
            prior = among_landmarks(fit.map.landmarks, fitted)
            prior = prior.mixed(frame.into(expected), FILTER.expected_share) if expected else prior
            own = observations and observations.at(self._stations)
            belief, heights, fix, misfits, positions, before = localise(fit.map, own, prior)
            placed.fixes[rows] = np.column_stack([frame.outward(before.positions), frame.unit * before.expected_error])
            level = self.stored.level
            found.z[rows] = level + frame.unit * heights if np.isfinite(level) else self._chart.z[first]
            radii = fit.ratios.radius90(belief.expected_error)
            placed.misfits[np.ix_(rows, self._stations)] = np.nan if misfits is None else misfits
            if fit.map.readings and fit.map.readings.is_posed and misfits is not None:
                # With given poses, readings that fit are valid outside the fitted area too. Learned station positions
                # were tested only inside it.
                novel &= np.nansum(misfits[..., 0] - WATCH.moved * misfits[..., 1], axis=1) > 0
            if fix and (known := fit.map.powers):
                novel &= fix.misfits > WATCH.moved * known.usual_misfit
                found.chances[rows, : fix.floors.shape[1]] += fix.floors
                found.chances[rows] /= 2
                placed.expected[rows] |= (known.means[:, fix.nodes] > POWERS.margin_db).T
        else:
            positions, radii = self._among_fitted(dissimilarity, closest)
            belief = Belief.around(positions, 1)
        usual = ASSESS.learned_ratio if fit.map and fit.map.of_readings else ASSESS.usual_ratio
        factors = np.nan_to_num(radii / usual / belief.expected_error, nan=1).clip(1e-9)
        placed.keep(rows, belief.moved(frame.outward, frame.unit * factors[:, None, None, None]))
        if novel.any():
            radii[novel] = np.maximum(radii[novel], radius_of_ignorance(positions[novel], self._positions))
        unvouched, placed.nearest[rows] = self._chart.unfamiliar[first], first
        found.positions[rows], found.unfamiliar[rows] = frame.outward(positions), novel | unvouched
        found.radius90[rows] = np.maximum(frame.unit * radii, self._chart.radius90[first] * unvouched)

    def fixes(self, dissimilarity: np.ndarray) -> Belief:
        """Return fixes in the user's frame from the most similar fitted samples, before any readings count."""
        known, closest, frame = self.stored.fit.map, self._closest(dissimilarity), self.stored.frame
        assert known
        prior = among_landmarks(known.landmarks, Neighbours(self._numbers[closest.indices], closest.dissimilarities))
        return Belief.around(frame.outward(prior.positions), frame.unit * prior.expected_error / np.sqrt(2))

    def smooth(self, found: Located, rows: np.ndarray, heard: Heard, timeline: Timeline) -> None:
        """Place these ``rows`` anew, all together and along their tracks. Unfamiliar ones keep their radii."""
        known, ratios, frame = self.stored.fit.map, self.stored.fit.ratios, self.stored.frame
        assert known and known.readings and ratios
        before = frame.into(Belief.around(heard.fixes[rows, :2], heard.fixes[rows, 2] / np.sqrt(2)))
        readings, levels = (values[rows][:, self._stations] for values in (heard.readings, heard.levels))
        smoothed = smoothed_anew(known.readings, readings, levels, timeline[rows], before)
        radii = frame.unit * ratios.radius90(smoothed.belief.expected_error)
        found.positions[rows] = frame.outward(smoothed.belief.positions)
        found.radius90[rows] = np.where(found.unfamiliar[rows], np.maximum(radii, found.radius90[rows]), radii)
        if known.of_readings and not known.paths and np.isfinite(self.stored.level):
            found.z[rows] = self.stored.level + frame.unit * smoothed.heights

    def direction_shifts(
        self, dissimilarity: np.ndarray, observations: Observations, is_unsure: np.ndarray
    ) -> np.ndarray:
        known, closest = self.stored.fit.map, self._closest(dissimilarity)
        assert known
        prior = among_landmarks(known.landmarks, Neighbours(self._numbers[closest.indices], closest.dissimilarities))
        own, shifts = self._stations, np.zeros(len(is_unsure))
        shifts[own] = direction_shifts(known, observations.at(own), prior, is_unsure[own])
        return shifts

    def _among_fitted(self, dissimilarity: np.ndarray, closest: Neighbours) -> tuple[np.ndarray, np.ndarray]:
        """Return positions and radii where the fit has no map: for ``paper``, or on a chart without a scale."""
        if ratios := self.stored.fit.ratios:
            to_anchors = nearest(dissimilarity[:, : self._anchors], NEAREST_ANCHORS)
            return paper.place_paper(ratios, closest, self._positions, to_anchors)
        positions, _ = weighted_nearest(closest, self._positions, paper.NEIGHBOURS_OF_NEW)
        return positions, np.full(len(positions), np.nan)

    def _closest(self, dissimilarity: np.ndarray) -> Neighbours:
        """Return each sample's most similar references. The repeats of an anchor count as one."""
        if len(self._distinct) == len(self._numbers):
            return nearest(dissimilarity, BELIEF.components)
        found = nearest(least_of_each(dissimilarity, self._numbers), BELIEF.components)
        return Neighbours(self._distinct[found.indices], found.dissimilarities)
