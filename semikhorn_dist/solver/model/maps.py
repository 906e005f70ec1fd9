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
"""The decibels in one unit of the natural logarithm of a power."""
PATH_CELLS, RADIO_CELLS = 64, 96
"""The nodes along each side of the grids of the path map and the radio map. Stored maps depend on these values."""


@dataclass(frozen=True)
class PathMap:
    """The sources of all stations, and where each is in sight.

    The last axis of ``detection`` and ``clutter`` separates a link's first arrival from its later paths.
    """

    sources: Sources
    clocks: Clocks
    span: float
    """How widely the lengths of clutter spread."""
    grid: np.ndarray
    detection: np.ndarray
    """The (node, source, 2) probability that a source gives a first arrival, or a later path, at each node."""
    clutter: np.ndarray
    """The (station, 2) mean number of first arrivals, and of later paths, of a link that no source explains."""
    null: float
    """The log-likelihood ratio, per path, of the hypothesis "all is clutter": 0, or -inf while it is not considered.

    Maps of format version 2 have a higher value.
    """
    uncertainty: np.ndarray
    """The (node, 2, 2) covariance that the uncertainty of the sources adds to a position at each node."""
    panels: np.ndarray
    """The (station, 4) a, b, c and noise of each panel array's model of elevations, or NaN.

    The model is: elevation = a + b · (the cosine to the front) + c · (the cosine upwards).
    """
    by_arrival: bool = True
    """Whether the first slot has the first arrival. In maps of format versions 1 and 2, it has the strongest path."""
    usual_evidence: float = 0.0
    """The log-likelihood ratio of the median fitted sample. 0 in maps of format versions 1 and 2, which lack it."""

    @classmethod
    def unmapped(cls, sources: Sources, clocks: Clocks, span: float) -> Self:
        """Return a map with default rates of detection and clutter, before it is known where sources are in sight."""
        detection = np.full((1, len(sources), 2), MAPPING.first_detection, np.float32)
        clutter = np.full((len(clocks.groups), 2), MAPPING.first_clutter)
        panels = np.full((len(clocks.groups), 4), np.nan)
        return cls(sources, clocks, span, np.ones(3), detection, clutter, -np.inf, np.zeros((1, 2, 2)), panels)

    def read(self, observations: Observations) -> Paths:
        """Return the observed paths in the form that the likelihood takes: read against the clocks, and ordered."""
        paths = self.clocks.read(observations.paths)
        return paths.by_arrival() if self.by_arrival else paths

    def with_own_clocks(self) -> Self:
        """Return a copy in which each station has a clock of its own."""
        return replace(self, clocks=replace(self.clocks, groups=np.arange(len(self.clocks.groups))))

    def nodes_at(self, points: np.ndarray) -> np.ndarray:
        return node_at(self.grid, PATH_CELLS, points).clip(max=len(self.detection) - 1)


@dataclass(frozen=True)
class RadioMap:
    """Each station's descriptors as a smooth function of the position."""

    grid: np.ndarray
    table: np.ndarray
    """The (x, y, station, channel) expected descriptors, in channels that have unit noise."""
    means: np.ndarray
    """The (station, descriptor) means, which are subtracted before the channels are formed."""
    channels: np.ndarray
    """The (station, descriptor, channel) linear combinations of descriptors that vary most smoothly with position."""


@dataclass(frozen=True)
class PowerMap:
    """The map for stations that report powers alone: each one's level at each node, in dB above its sensitivity."""

    nodes: np.ndarray
    """The (node, 2) positions of the lattice points that lie near anchors or between the stations."""
    floors: np.ndarray
    priors: np.ndarray
    """The (node,) logarithms of the prior weights."""
    cell: float
    reach: float
    """How far from an anchor the map is valid. Infinite where the poses give the path loss everywhere."""
    offsets: np.ndarray
    """The (station,) dB that are added to observed levels to bring them to the map's scale. NaN if not mapped."""
    means: np.ndarray
    """The (station, node) expected levels. Silence counts as 0."""
    noise: np.ndarray
    """A (2, step) table of mean levels and the variance at each, to interpolate in."""
    usual_misfit: float = 1.0
    """The median sample's sum of squared errors over variances, at its best node."""
    usual_links: np.ndarray = field(default_factory=lambda: np.ones(1))
    """The (station,) mean squared error over variance of each station's links."""
    temper: float = 1.0
    """The exponent that tempers the likelihood, since that treats the stations' errors as independent."""
    chart_share: float = 0.0
    """How far a position is moved from the map's estimate towards the samples that it resembles, from 0 to 1."""
    weights: np.ndarray = field(default_factory=lambda: np.ones(1))
    """The (station,) factors on the stations' precisions, or one for all."""

    @cached_property
    def precisions(self) -> np.ndarray:
        return (self.weights[:, None] / np.interp(self.means, *self.noise)).astype(np.float32)

    def without(self, stations: Sequence[int]) -> Self:
        return replace(self, offsets=np.where(np.isin(np.arange(len(self.offsets)), stations), np.nan, self.offsets))

    def read(self, levels: np.ndarray) -> np.ndarray:
        """Convert (sample, station) log powers to dB on the map's scale. Unheard links stay NaN."""
        return (DECIBELS * levels + self.offsets).clip(0).astype(np.float32)


@dataclass(frozen=True)
class Landmarks:
    """The fitted samples, from which a new sample gets its prior."""

    positions: np.ndarray
    widths: np.ndarray
    """The (sample,) deviation of a new sample's position from a fitted sample that it resembles."""
    sharpness: float
    """The factor on a dissimilarity that makes it a log-likelihood."""


@dataclass(frozen=True)
class Map:
    """All maps of a fit, in the solver's frame. A part is None if hidden anchors showed no gain from it."""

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
        """The map of readings, or None if there is none or it serves odometry alone."""
        return self.readings if self.readings and self.readings.stations.signs else None


def stored(record: Any, prefix: str = "") -> dict[str, np.ndarray]:
    """Flatten nested dataclasses into arrays, each named by the chain of fields that leads to it."""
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
    """Rebuild the dataclass that :func:`stored` flattened, or return None if it is absent.

    Missing fields get defaults.
    """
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
