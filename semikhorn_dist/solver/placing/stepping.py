"""Step the tracking filter of ``readings/filtering.py`` for several devices on one map, in the user's frame."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import softmax

from semikhorn_dist.constants import FILTER, MOTION
from semikhorn_dist.evidence import odometry
from semikhorn_dist.evidence.fixes import Fixes
from semikhorn_dist.evidence.motion import Nodes
from semikhorn_dist.solver.model.belief import Belief, determinants, inverted, widths_of
from semikhorn_dist.solver.model.evidence import Evidence, ReadingMap
from semikhorn_dist.solver.model.frame import Frame
from semikhorn_dist.solver.model.motion import ageing
from semikhorn_dist.solver.model.observations import Observations
from semikhorn_dist.solver.readings import filtering
from semikhorn_dist.solver.readings.filtering import State
from semikhorn_dist.solver.readings.gathering import Gathered

_HEADING_RAD = 0.3
"""Odometry is used once a track's heading is known to within this. From further off, the filter would not converge."""
_STRAIGHT = 0.25
"""The position uncertainty up to which readings are nearly linear, as a share of the usual distance from a station."""
_RIVALS = 2.0
"""If a sample's own expected error is over this many times the filter's, the sample has a second likely position."""


class Track(NamedTuple):
    """The tracks of several devices at their last samples. Arrays are (device, ...), in the stepper's metres."""

    state: State
    lasting: np.ndarray
    """The running standard deviation of the error that consecutive fixes share."""
    is_doubted: np.ndarray
    """Whether the last sample was far from its prediction, or had a second likely position."""
    reckoned: np.ndarray
    """The dead reckoning at the last sample, or NaN."""
    origin: np.ndarray
    """(device, 5), or NaN: an earlier x and y, the dead reckoning's x and y then, and that position's deviation.

    The heading is found from the motion since then.
    """

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return *self.state, *self[1:]

    @classmethod
    def of(cls, arrays: list[np.ndarray]) -> Self:
        count = len(State._fields)
        return cls(State(*arrays[:count]), *arrays[count:])

    def among(self, some: np.ndarray) -> "Track":
        return Track.of([values[some] for values in self.arrays])


@dataclass(frozen=True, eq=False)
class Stepper:
    """The tracking filter on one map. Its methods take and return beliefs in the user's frame, and take seconds."""

    known: ReadingMap
    frame: Frame
    """The map's frame, whose unit is the length that the map treats as a metre."""
    second: float
    """The time, in seconds, that the map treats as one second."""
    step_s: float
    stride: float
    """``step_s`` is the typical time between two samples, and ``stride`` the distance that a device goes in it."""
    stations: np.ndarray
    """The indices in the job of the stations whose readings the map models."""
    true_metre: float = 1.0
    """The length of a true metre in the map's frame, by which odometry is scaled."""
    is_led: bool = False
    """Whether the tracks use odometry, and so have its unknowns in their state."""

    def evidence(self, observations: Observations, reckoned: np.ndarray) -> Evidence:
        """Return the readings and the dead reckoning of these samples as evidence. Each sample is its own track."""
        known, count = self.known, len(reckoned)
        evidence = Evidence(Nodes(np.zeros(count), np.arange(count)), [], Fixes.none(count))
        if len(self.stations):
            heard = observations.at(self.stations)
            evidence = known.readable(Gathered.of(known.dialect, heard.readings, heard.levels, None, None).evidence)
        reckoned = reckoned.copy()
        reckoned[:, [odometry.X, odometry.Y, odometry.TRAVELLED]] *= self.true_metre
        return replace(evidence, reckoned=reckoned)

    def with_fixes(self, evidence: Evidence, fixes: Belief) -> Evidence:
        """Return the evidence with these position fixes, or unchanged if the map has no noise model for fixes."""
        if "fixes" not in self.known.noises:
            return evidence
        own = self.frame.into(fixes)
        found = {"found": own.positions.copy(), "covariances": own.scatter}
        return replace(
            evidence, fixes=replace(evidence.fixes, **found, lasting=MOTION.lasting * widths_of(own.scatter))
        )

    def begun(self, evidence: Evidence, alone: Belief) -> Track:
        """Start tracks from the beliefs that the samples have ``alone``. The tracks do not use odometry yet."""
        assert evidence.reckoned is not None
        start = np.pad(self.frame.inward(alone.positions), ((0, 0), (0, min(1, len(self.stations)))))
        state = filtering.begun(self.known, replace(evidence, reckoned=None), start)
        is_doubted = alone.expected_error > _RIVALS * self.frame.unit * state.belief.expected_error
        origin = np.full((len(alone), 5), np.nan)
        return Track(state, evidence.fixes.lasting.copy(), is_doubted, evidence.reckoned, origin)

    def expected(self, track: Track, gaps: np.ndarray) -> Belief:
        """Return the predicted positions of the devices, ``gaps`` seconds after their last samples."""
        return self.frame.out_of(filtering.predicted(self.known, track.state, gaps / self.second))

    def is_sure(self, belief: Belief) -> np.ndarray:
        """Return whether each prediction is precise enough to linearise the readings there, without a search."""
        return belief.widths[:, 0] < _STRAIGHT * self.known.stations.reach * self.frame.unit

    def carried(self, track: Track, gaps: np.ndarray, evidence: Evidence, expected: Belief) -> tuple[Track, np.ndarray]:
        """Step the tracks from their ``expected`` positions, without a search. Also returns the links' misfits."""
        blurs = expected.widths[:, 0] / self.frame.unit
        return self._stepped(track, gaps, evidence, expected.points[:, 0], blurs)

    def advanced(self, track: Track, gaps: np.ndarray, evidence: Evidence, alone: Belief, expected: Belief) -> Track:
        """Step the tracks after a search, starting between the search's result, ``alone``, and the prediction."""
        squares, joined = against(alone, expected)
        gains = expected.covariances[:, 0] @ inverted(expected.covariances[:, 0] + joined.scatter)
        start = expected.positions + (gains @ (joined.positions - expected.positions)[..., None])[..., 0]
        fixes = evidence.fixes
        if not len(self.stations):
            fixes = replace(fixes, found=self.frame.inward(joined.positions) + 0 * fixes.found)
        followed, _ = self._stepped(track, gaps, replace(evidence, fixes=fixes), start, 0.0)
        return followed._replace(is_doubted=squares.min(axis=1) > FILTER.lost)

    def _stepped(
        self, track: Track, gaps: np.ndarray, evidence: Evidence, start: np.ndarray, blurs: np.ndarray | float
    ) -> tuple[Track, np.ndarray]:
        assert evidence.reckoned is not None
        lasting = track.lasting * np.nan_to_num(evidence.fixes.lasting / track.lasting, nan=1) ** (1 / MOTION.window)
        ages = ageing(gaps / self.step_s, track.lasting, lasting, self.stride / self.frame.unit)
        fixes = replace(evidence.fixes, lasting=lasting, ages=ages)
        new = replace(evidence, nodes=replace(evidence.nodes, seconds=gaps / self.second), fixes=fixes)
        before = track.reckoned if self.is_led else None
        state, misfits = filtering.advanced(self.known, track.state, new, self.frame.inward(start), blurs, before)
        return track._replace(state=state, lasting=lasting, reckoned=evidence.reckoned), misfits


def oriented(track: Track) -> tuple[Track, np.ndarray, Track]:
    """Find each device's heading: by its compass, or from how it has moved since its ``origin``.

    Returns the tracks with updated origins, the mask of those whose heading is known, and those tracks with the
    unknowns of odometry added.
    """
    belief, reckoned = track.state.belief, track.reckoned
    here = np.column_stack([belief.points[:, 0], reckoned[:, :2], belief.widths[:, 0]])
    is_better = np.isnan(track.origin).any(axis=1) | (here[:, 4] < track.origin[:, 4] / 2) | track.is_doubted
    origin = np.where(is_better[:, None], here, track.origin)
    moved, reckons = ((here - origin)[:, axes] @ [1, 1j] for axes in (slice(0, 2), slice(2, 4)))
    has_compass = reckoned[:, odometry.HAS_COMPASS] > 0
    is_known = has_compass | (_HEADING_RAD * np.abs(reckons) > 2 * np.hypot(here[:, 4], origin[:, 4]))
    headings = np.where(has_compass, 0, np.angle(moved * reckons.conj()))[is_known]
    led = track.among(is_known)
    led = led._replace(state=filtering.with_odometry(led.state, headings, np.full(len(headings), _HEADING_RAD)))
    return track._replace(origin=origin), is_known, led


def against(alone: Belief, expected: Belief) -> tuple[np.ndarray, Belief]:
    """Return each component's squared Mahalanobis distance from the prediction, and the belief reweighted by it."""
    total, offsets = alone.covariances + expected.covariances, (alone.points - expected.points)[..., None]
    squares = (offsets.swapaxes(2, 3) @ inverted(total) @ offsets)[..., 0, 0]
    # Student's t with four degrees of freedom, as in ``join_up`` of ``model/motion.py``.
    logs = alone.log_weights - np.log(determinants(total)) / 2 - 3 * np.log1p(squares / 4)
    joined = replace(alone, weights=softmax(logs, axis=1))
    return np.where(joined.weights > 1e-3, squares, np.inf), joined
