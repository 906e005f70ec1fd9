"""One step of the filter for some devices on one map, from samples that were placed each by itself."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import softmax

from semikhorn_dist.constants import FILTER, MOTION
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


class Track(NamedTuple):
    """Arrays are (device, ...)."""

    state: State
    lasting: np.ndarray
    """The running size of the lasting error of its fixes."""
    is_doubted: np.ndarray
    """Whether its last sample was far from where it was expected."""

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return *self.state, self.lasting, self.is_doubted

    @classmethod
    def of(cls, arrays: list[np.ndarray]) -> Self:
        return cls(State(*arrays[:-2]), *arrays[-2:])


@dataclass(frozen=True, eq=False)
class Stepper:
    """Beliefs come and go in the user's frame, and times in seconds."""

    known: ReadingMap
    frame: Frame
    """Its unit is the metre of the map."""
    second: float
    """That of the map."""
    step_s: float
    stride: float
    """The typical time between two samples, and the way that a device goes in it."""
    stations: np.ndarray
    """The places in the job of those whose readings the map has."""

    def evidence(self, observations: Observations, fixes: Belief) -> Evidence:
        """Of samples that are each alone. The ``fixes`` count unless the readings were all that the fit had."""
        known, count = self.known, len(fixes)
        evidence = Evidence(Nodes(np.zeros(count), np.arange(count)), [], Fixes.none(count))
        if len(self.stations):
            heard = observations.at(self.stations)
            evidence = known.readable(Gathered.of(known.dialect, heard.readings, heard.levels, None, None).evidence)
        if "fixes" in known.noises:
            own = self.frame.into(fixes)
            evidence.fixes.found[:], evidence.fixes.covariances[:] = own.positions, own.scatter
            evidence.fixes.lasting[:] = MOTION.lasting * widths_of(own.scatter)
        return evidence

    def begun(self, evidence: Evidence, alone: Belief) -> Track:
        start = np.pad(self.frame.inward(alone.positions), ((0, 0), (0, min(1, len(self.stations)))))
        state = filtering.begun(self.known, evidence, start)
        return Track(state, evidence.fixes.lasting.copy(), np.zeros(len(alone), bool))

    def expected(self, track: Track, gaps: np.ndarray) -> Belief:
        return self.frame.out_of(filtering.predicted(self.known, track.state, gaps / self.second))

    def advanced(self, track: Track, gaps: np.ndarray, evidence: Evidence, alone: Belief, expected: Belief) -> Track:
        """``alone`` is where each sample is by itself, and ``expected`` where its track leads."""
        squares, joined = against(alone, expected)
        gains = expected.covariances[:, 0] @ inverted(expected.covariances[:, 0] + joined.scatter)
        start = expected.positions + (gains @ (joined.positions - expected.positions)[..., None])[..., 0]
        lasting = track.lasting * np.nan_to_num(evidence.fixes.lasting / track.lasting, nan=1) ** (1 / MOTION.window)
        ages = ageing(gaps / self.step_s, track.lasting, lasting, self.stride / self.frame.unit)
        fixes = replace(evidence.fixes, lasting=lasting, ages=ages)
        if not len(self.stations):
            fixes = replace(fixes, found=self.frame.inward(joined.positions) + 0 * fixes.found)
        new = replace(evidence, nodes=replace(evidence.nodes, seconds=gaps / self.second), fixes=fixes)
        state = filtering.advanced(self.known, track.state, new, self.frame.inward(start))
        followed = Track(state, lasting, squares.min(axis=1) > FILTER.lost)
        # One such sample is a slip. After two, it is the track that was wrong.
        if len(lost := np.flatnonzero(followed.is_doubted & track.is_doubted)):
            for values, anew in zip(followed.arrays, self.begun(evidence.among(lost), alone[lost]).arrays, strict=True):
                values[lost] = anew
        return followed


def against(alone: Belief, expected: Belief) -> tuple[np.ndarray, Belief]:
    """Each component's squared distance from where it was expected, in deviations; and the belief, weighed by that."""
    total, offsets = alone.covariances + expected.covariances, (alone.points - expected.points)[..., None]
    squares = (offsets.swapaxes(2, 3) @ inverted(total) @ offsets)[..., 0, 0]
    # Student's t with four degrees of freedom, as where tracks are joined up.
    logs = alone.log_weights - np.log(determinants(total)) / 2 - 3 * np.log1p(squares / 4)
    joined = replace(alone, weights=softmax(logs, axis=1))
    return np.where(joined.weights > 1e-3, squares, np.inf), joined
