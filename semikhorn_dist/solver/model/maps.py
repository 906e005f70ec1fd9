"""The map that a fit keeps: all that it takes to localise a sample."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self, get_args, get_type_hints

import numpy as np

from semikhorn_dist.constants import MAPPING
from semikhorn_dist.evidence.terms import Arrays
from semikhorn_dist.numerics.grid import node_at
from semikhorn_dist.solver.model.clocks import Clocks
from semikhorn_dist.solver.model.evidence import ReadingMap
from semikhorn_dist.solver.model.observations import Observations, Paths
from semikhorn_dist.solver.model.sources import Sources

DECIBELS = 10 / np.log(10)
"""Of a nat."""
PATH_CELLS, RADIO_CELLS = 64, 96
"""The nodes along each side of the two grids. Stored maps rest on them."""


@dataclass(frozen=True)
class PathMap:
    """The sources of all stations, and where each is in sight. An axis of 2 is the first arrival, and the rest."""

    sources: Sources
    clocks: Clocks
    span: float
    """How widely the lengths of clutter spread."""
    grid: np.ndarray
    detection: np.ndarray
    """(node, source, 2): the probability that a source gives such a path there."""
    clutter: np.ndarray
    """(station, 2): how many such paths of a link no source explains."""
    null: float
    """The log-likelihood ratio for each path of "all is clutter": 0, or -inf while that is not considered.

    Maps of format version 2 have more.
    """
    uncertainty: np.ndarray
    """(node, 2, 2): the covariance of a position there that comes from the uncertainty of the sources."""
    panels: np.ndarray
    """(station, 4): an elevation is a + b · (the cosine to the front) + c · (that upwards), and its noise; or NaN."""
    by_arrival: bool = True
    """False in the maps of format versions 1 and 2, which set the strongest path apart instead of the first."""
    usual_evidence: float = 0.0
    """The log-likelihood ratio of the usual fitted sample. Maps of those versions do not know it."""

    @classmethod
    def unmapped(cls, sources: Sources, clocks: Clocks, span: float) -> Self:
        """Before anything is known of where the sources are in sight."""
        detection = np.full((1, len(sources), 2), MAPPING.first_detection, np.float32)
        clutter = np.full((len(clocks.groups), 2), MAPPING.first_clutter)
        panels = np.full((len(clocks.groups), 4), np.nan)
        return cls(sources, clocks, span, np.ones(3), detection, clutter, -np.inf, np.zeros((1, 2, 2)), panels)

    def read(self, observations: Observations) -> Paths:
        """As the likelihood takes them."""
        paths = self.clocks.read(observations.paths)
        return paths.by_arrival() if self.by_arrival else paths

    def with_own_clocks(self) -> Self:
        """As if no stations shared one."""
        return replace(self, clocks=replace(self.clocks, groups=np.arange(len(self.clocks.groups))))

    def nodes_at(self, points: np.ndarray) -> np.ndarray:
        return node_at(self.grid, PATH_CELLS, points).clip(max=len(self.detection) - 1)


@dataclass(frozen=True)
class RadioMap:
    """Each station's descriptors as a smooth function of the position."""

    grid: np.ndarray
    table: np.ndarray
    """(x, y, station, channel): the expected descriptors, in channels that have unit noise."""
    means: np.ndarray
    """(station, descriptor)."""
    channels: np.ndarray
    """(station, descriptor, channel): the mixtures of descriptors that vary most smoothly."""


@dataclass(frozen=True)
class PowerMap:
    """For stations that report powers alone: what each hears at each node, in dB above its sensitivity."""

    nodes: np.ndarray
    """(node, 2): those of a lattice that lie near anchors or between the stations."""
    floors: np.ndarray
    priors: np.ndarray
    """(node,): logarithms."""
    cell: float
    reach: float
    """How far from an anchor it holds. Infinite where the poses tell the path loss everywhere."""
    offsets: np.ndarray
    """(station,): what brings its levels to that scale. NaN for a station that is not mapped."""
    means: np.ndarray
    """(station, node). Silence counts as 0."""
    noise: np.ndarray
    """(2, step): some means, and the variance around each."""
    usual_misfit: float = 1.0
    """The sum of squared errors over variances, of the usual sample at its best node."""
    usual_links: np.ndarray = field(default_factory=lambda: np.ones(1))
    """(station,): its mean part of that."""
    temper: float = 1.0
    """The exponent on the likelihood, which takes the stations' errors for independent."""
    chart_share: float = 0.0
    """The weight of the samples that one resembles, beside the map."""
    weights: np.ndarray = field(default_factory=lambda: np.ones(1))
    """(station,), or one for all."""

    @cached_property
    def precisions(self) -> np.ndarray:
        return (self.weights[:, None] / np.interp(self.means, *self.noise)).astype(np.float32)

    def without(self, stations: Sequence[int]) -> Self:
        return replace(self, offsets=np.where(np.isin(np.arange(len(self.offsets)), stations), np.nan, self.offsets))

    def read(self, levels: np.ndarray) -> np.ndarray:
        """(sample, station) on the map's scale, NaN where silent."""
        return (DECIBELS * levels + self.offsets).clip(0).astype(np.float32)


@dataclass(frozen=True)
class Landmarks:
    """The fitted samples, among which a new one starts."""

    positions: np.ndarray
    widths: np.ndarray
    """(sample,): how far from each a sample that resembles it may lie."""
    sharpness: float
    """The factor on a dissimilarity that makes it a log-likelihood."""


@dataclass(frozen=True)
class Map:
    """In the solver's frame. A part is None if hidden anchors showed no gain from it."""

    landmarks: Landmarks
    paths: PathMap | None = None
    radio: RadioMap | None = None
    height_spread: float = 0.0
    """The deviation of the devices' heights, if it is enough to matter."""
    drifts: bool = False
    """Whether the stations' clocks drift apart, so that a new sample cannot rely on them."""
    powers: PowerMap | None = None
    readings: ReadingMap | None = None

    @property
    def of_readings(self) -> ReadingMap | None:
        """None if that is a map of odometry alone."""
        return self.readings if self.readings and self.readings.stations.signs else None


def stored(record: Any, prefix: str = "") -> dict[str, np.ndarray]:
    """The fields of nested dataclasses as arrays, named by their paths."""
    arrays: dict[str, np.ndarray] = {}
    for name in (each.name for each in fields(record)):
        value = getattr(record, name)
        if hasattr(value, "__dataclass_fields__"):
            arrays |= stored(value, f"{prefix}{name}-")
        elif isinstance(value, dict):
            arrays |= {f"{prefix}{name}-{key}": np.ascontiguousarray(each) for key, each in value.items()}
        elif value is not None:
            arrays[prefix + name] = np.ascontiguousarray(value)
    return arrays


def loaded(kind: Any, arrays: dict[str, np.ndarray], prefix: str = "") -> Any:
    """The dataclass that :func:`stored` made these of, or None if they hold none. What they lack has its default."""
    if not any(name.startswith(prefix) for name in arrays):
        return None
    values = {}
    for name, hint in get_type_hints(kind).items():
        if hint in (np.ndarray, float, bool) and prefix + name not in arrays:
            continue
        if hint in (np.ndarray, float, bool):
            values[name] = arrays[prefix + name] if hint is np.ndarray else arrays[prefix + name].item()
        elif hint == Arrays:
            own = f"{prefix}{name}-"
            values[name] = {key.removeprefix(own): arrays[key] for key in sorted(arrays) if key.startswith(own)}
        else:
            values[name] = loaded((*get_args(hint), hint)[0], arrays, f"{prefix}{name}-")
    return kind(**values)
