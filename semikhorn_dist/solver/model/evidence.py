"""The smoother's objective: all evidence on some samples, and the map of the stations that predicts their readings.

A node is a sample in the order of its track. Lengths are in metres.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from semikhorn_dist.evidence import KINDS, links, motion, odometry
from semikhorn_dist.evidence.fixes import Fixes
from semikhorn_dist.evidence.links import Readings, Stations
from semikhorn_dist.evidence.motion import Nodes
from semikhorn_dist.evidence.poses import pose_terms
from semikhorn_dist.evidence.terms import GAUSSIAN, Arrays, Noise, Term, Unknowns
from semikhorn_dist.jobs.sampling import FEWEST_ANCHORS
from semikhorn_dist.numerics.variances import GROUPS


@dataclass(frozen=True)
class Evidence:
    nodes: Nodes
    readings: list[Readings]
    fixes: Fixes
    reckoned: np.ndarray | None = None
    """The (node, column) dead reckoning, as ``evidence/odometry.py`` defines it."""

    def among(self, some: np.ndarray) -> "Evidence":
        """Return the evidence on the nodes ``some`` alone, whose numbers must ascend."""
        readings, reckoned = (each.among(some) for each in self.readings), self.reckoned
        return Evidence(
            self.nodes[some], [*filter(len, readings)], self.fixes[some], None if reckoned is None else reckoned[some]
        )


@dataclass(frozen=True)
class Dialect:
    """What it takes to convert the stations' observations into readings. Arrays are (station,)."""

    numbers: np.ndarray
    """The stations' numbers in the dataset, by which a difference of ranges names its reference station."""
    levels: np.ndarray
    """The logarithm of each station's reference power, to which its observed levels are relative."""
    metre: float
    """The length of a metre in the solver's frame."""


@dataclass(frozen=True)
class ReadingMap:
    """What is learned of the stations, and of the noise of all evidence."""

    dialect: Dialect
    stations: Stations
    shared: Arrays
    """The unknowns that all samples share: the stations' places, and offsets and scales for each kind of reading."""
    is_level_known: bool
    """Whether the stations' given heights count from that of the users."""
    noises: Arrays = field(default_factory=dict)
    doubts: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    """A (shared unknown, case) square root of the covariance: the outer products of its columns sum to that."""
    deviations: Arrays = field(default_factory=dict)
    """The standard deviations of the unknowns in ``shared``, under the same names."""
    usual_links: np.ndarray = field(default_factory=lambda: np.zeros(1))
    """The (station,) mean misfit of the links in the fit, as ``readings/misfits.py`` measures it."""

    @classmethod
    def empty(cls) -> Self:
        """Return a map without stations, for smoothing position fixes alone."""
        none = np.empty(0)
        stations = Stations(np.empty((0, 3)), none, {}, {}, 1.0)
        return cls(Dialect(none, none, 1.0), stations, {}, False, {"fixes": np.zeros(GROUPS)})

    def readable(self, evidence: Evidence) -> Evidence:
        """Return the evidence without the readings of stations that are not set up."""
        readings = (each[self.stations.knows(each)] for each in evidence.readings)
        return replace(evidence, readings=[*filter(len, readings)])

    def set_up(self, stations: Stations) -> Self:
        return replace(self, stations=stations)

    def unknowns(self, evidence: Evidence, positions: np.ndarray, moves: bool) -> Unknowns:
        """Return the smoother's unknowns, starting at these (node, 2 or 3) positions.

        Unless ``moves`` is true, there is no motion model and each node is independent.
        """
        own = motion.motion_unknowns(positions, moves)
        for kind in (KINDS[table] for table in self.stations.signs):
            own |= {f"{kind.table} device": 0 * positions[:, :1]} if kind.device or kind.has_clock else {}
        for readings in (each for each in evidence.readings if each.kind.has_clock):
            own[readings.named("device")] = links.clocks_at(readings, self.stations, positions, self.shared)
        if "fixes" in self.noises or evidence.fixes.are_found.any():
            own["lasting"] = 0 * positions[:, :2]
        if evidence.reckoned is not None:
            own |= odometry.odometry_unknowns(evidence.nodes, evidence.reckoned, positions)
        return Unknowns.of(own, dict(sorted(self.shared.items())))

    def terms(self, evidence: Evidence, unknowns: Unknowns) -> Iterator[Term]:
        """Yield the least-squares terms that constrain the nodes: motion, fixes, readings and odometry."""
        nodes, reckoned, positions = evidence.nodes, evidence.reckoned, unknowns.columns["position"]
        is_led = np.zeros(len(nodes), bool) if reckoned is None else np.isfinite(reckoned[:, odometry.X])
        yield from motion.motion_terms(nodes, unknowns, is_led) if "velocity" in unknowns else ()
        yield from motion.height_terms(nodes, unknowns) if positions.shape[1] > 2 else ()
        yield from evidence.fixes.terms(nodes, unknowns)
        # A track of which the evidence says too little stays about where the search has put it.
        starts = positions[nodes.starts[~evidence.fixes.are_found[nodes.starts]], :2]
        yield unknowns.linear("site", Noise(self.stations.reach, GAUSSIAN), [(starts, 1)], unknowns.values[starts])
        for table in self.stations.signs:
            if noise := KINDS[table].device:
                yield from motion.steady_terms(nodes, unknowns, f"{table} device", noise)
        for readings in evidence.readings:
            yield from links.link_terms(readings, nodes, self.stations, unknowns)
        if reckoned is not None:
            yield from odometry.odometry_terms(nodes, reckoned, unknowns)

    @property
    def is_posed(self) -> bool:
        """Whether the map has readings, and most stations stand where the user said."""
        return bool(self.stations.signs and np.isfinite(self.stations.places[:, 0]).mean() > 0.5)

    def priors(self, evidence: Evidence, unknowns: Unknowns) -> Iterator[Term]:
        """Yield the prior terms on the map itself: the stations' poses and their calibration."""
        is_surveyed = np.isfinite(evidence.fixes.surveyed[:, 0]).sum() >= FEWEST_ANCHORS
        yield from pose_terms(self.stations.places, unknowns, self.is_level_known, bool(is_surveyed))
        for readings in evidence.readings:
            yield from links.calibration_terms(readings, unknowns)
