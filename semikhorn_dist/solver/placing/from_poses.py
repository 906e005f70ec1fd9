"""A map of readings for serving without a run. It starts from the stations' poses, and is refined on live readings."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from semikhorn_dist.constants import ASSESS, READINGS
from semikhorn_dist.data import Timeline
from semikhorn_dist.evidence import KINDS
from semikhorn_dist.evidence.fixes import Fixes
from semikhorn_dist.evidence.links import Readings
from semikhorn_dist.evidence.motion import Nodes
from semikhorn_dist.numerics.variances import GROUPS, SCALE
from semikhorn_dist.solver.model.evidence import Dialect, Evidence, ReadingMap
from semikhorn_dist.solver.model.frame import Frame
from semikhorn_dist.solver.model.observations import Observations
from semikhorn_dist.solver.placing.located import Placed
from semikhorn_dist.solver.placing.stepping import Stepper
from semikhorn_dist.solver.placing.surroundings import Surroundings
from semikhorn_dist.solver.placing.terrain import Terrain
from semikhorn_dist.solver.readings.fitting import learned
from semikhorn_dist.solver.readings.gathering import Gathered
from semikhorn_dist.solver.readings.search import rough_noise
from semikhorn_dist.solver.readings.set_up import first_map, likeliest_set_up

_UNFIT = (
    "The stations do not agree on where the devices are, so do not rely on the positions. Check each row of the poses, "
    "and the units of the readings."
)


@dataclass(frozen=True)
class PosedMap:
    poses: np.ndarray
    """(station, 4): x, y and z in the frame's metres, and the facing in radians."""
    frame: Frame
    known: ReadingMap
    surroundings: Surroundings
    findings: tuple[str, ...] = ()
    edition: int = 0
    """The number of times that the map has been learned from readings."""

    @classmethod
    def of(cls, poses: np.ndarray, unit_m: float) -> Self:
        """Build a map from (station, 4) x, y, z and facing_deg. It takes any length or angle, with wide noise."""
        frame = Frame(poses[:, :2].mean(axis=0), 1 / unit_m)
        poses = np.column_stack([frame.inward(poses[:, :2]), unit_m * poses[:, 2], np.radians(poses[:, 3])])
        kinds = [Readings(kind, *np.empty((5, 0))) for kind in KINDS.values() if kind.is_geometric]
        known = _blank(poses, Evidence(Nodes(np.empty(0), np.empty(0)), kinds, Fixes.none(0)))
        noises = {each.kind.table: np.zeros(GROUPS) for each in kinds}
        for each in kinds:
            noises[each.kind.table][SCALE] = np.log(rough_noise(known, each) / each.kind.noise)
        # The stations' offsets are not known yet, and their error does not average out along a track.
        doubt = ASSESS.usual_ratio * max(READINGS.rough * known.stations.reach, KINDS["ranges_m"].offset)
        around = _surroundings(frame.origin[None], np.array([frame.unit * doubt]), len(poses))
        none = np.zeros((sum(each.size for each in known.shared.values()), 1))
        return cls(poses, frame, replace(known, noises=noises, doubts=none), around)

    def taught(self, readings: np.ndarray, timeline: Timeline) -> Self:
        """Return the map with offsets, conventions and noise learned from these (sample, station, column) readings."""
        levels = np.full(readings.shape[:2], np.nan)
        gathered = Gathered.of(self.known.dialect, readings, levels, timeline, None)
        set_up = likeliest_set_up(_blank(self.poses, gathered.evidence), gathered.evidence, None, True)
        # The stations are judged on these same reports, so a fault that is in them must not become the usual misfit.
        known = replace(learned(set_up.known, gathered.evidence), usual_links=self.known.usual_links)
        belief = self.frame.out_of(gathered.placed(known).belief)
        noises = (
            each.kind.noise * np.exp(known.noises[each.kind.table][SCALE]) / known.stations.reach**each.kind.is_length
            for each in known.readable(gathered.evidence).readings
        )
        fits = min(noises, default=np.inf) < READINGS.unfit and known.is_posed
        radii = ASSESS.learned_ratio * belief.expected_error if fits else np.full(len(belief), self._width)
        around = replace(
            _surroundings(belief.positions, radii, len(self.poses)), unfamiliar=np.full(len(radii), not fits)
        )
        findings = *set_up.findings, *[_UNFIT] * (not fits)
        return replace(self, known=known, surroundings=around, findings=findings, edition=self.edition + 1)

    @cached_property
    def terrain(self) -> Terrain:
        stepper = Stepper(self.known, self.frame, 1.0, 1.0, self.frame.unit, np.arange(len(self.poses)))
        levels = (self.poses[:, 2] - self.known.shared["place"][:, 2])[np.isfinite(self.poses[:, 2])]
        level = self.frame.unit * float(np.median(levels)) if len(levels) else np.nan
        return Terrain([stepper], {-1: 0}, self.surroundings, level=level)

    def place(self, heard: Observations) -> Placed:
        """Place each sample by itself. One without a reading that the map can use stays unplaced."""
        placed = Placed.blank(np.ones((len(heard.levels), 1)), len(self.poses))
        gathered = Gathered.of(self.known.dialect, heard.readings, heard.levels, None, None)
        evidence = self.known.readable(gathered.evidence)
        if len(rows := np.unique(np.concatenate([np.empty(0, int), *(each.nodes for each in evidence.readings)]))):
            found = Gathered(evidence.among(rows), np.arange(len(rows)), ()).placed(self.known)
            placed.keep(rows, belief := self.frame.out_of(found.belief))
            located = placed.located
            located.positions[rows] = belief.positions
            located.radius90[rows] = ASSESS.learned_ratio * belief.expected_error
            located.z[rows] = self.terrain.level + self.frame.unit * found.heights
            placed.misfits[rows] = found.misfits
            self.surroundings.vouch(placed, rows)
        return placed

    @property
    def _width(self) -> float:
        """The diagonal of the stations' bounding box, in the user's unit."""
        return self.frame.unit * float(np.linalg.norm(np.ptp(self.poses[:, :2], axis=0)))


def _blank(poses: np.ndarray, evidence: Evidence) -> ReadingMap:
    return first_map(Dialect(np.arange(len(poses)), np.zeros(len(poses)), 1.0), evidence, poses, False)


def _surroundings(positions: np.ndarray, radii: np.ndarray, stations: int) -> Surroundings:
    count = len(radii)
    is_odd, heard = np.zeros(count, bool), np.zeros((count, stations), bool)
    return Surroundings(np.arange(count), positions, radii, is_odd, heard, np.nan * radii, np.full(count, np.inf))
