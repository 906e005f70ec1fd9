"""The least-squares terms of readings of any kind, and the priors of the stations' offsets and scales."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from semikhorn_dist.evidence.kind import Equation, Kind
from semikhorn_dist.evidence.motion import Nodes
from semikhorn_dist.evidence.terms import GAUSSIAN, Arrays, Entries, Noise, Term, Unknowns, side_by_side

_SPELL_S = 2.0
"""The seconds over which a link's errors may be correlated, as while a person blocks it."""
_SCALES_DIFFER = 0.3
"""The deviation of one station's scale from the common scale, as a fraction of the common scale's deviation."""


@dataclass(frozen=True)
class Readings:
    """The readings of one kind, sorted by node and in the unit of the kind's equation. Arrays are (reading,)."""

    kind: Kind
    nodes: np.ndarray
    stations: np.ndarray
    references: np.ndarray
    """Each reading's reference station, if the kind has references."""
    values: np.ndarray
    lags: np.ndarray
    """The seconds by which each is later than its node."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: np.ndarray | slice) -> "Readings":
        return Readings(self.kind, *(each[which] for name, each in vars(self).items() if name != "kind"))

    def among(self, nodes: np.ndarray) -> "Readings":
        """Return the readings of these ascending nodes, with the nodes renumbered from 0."""
        kept = self[np.isin(self.nodes, nodes)]
        return replace(kept, nodes=np.searchsorted(nodes, kept.nodes))

    @property
    def ends(self) -> list[tuple[np.ndarray, int]]:
        """Each reading's station with the sign +1 and, if the kind has references, its reference with the sign -1."""
        return [(self.stations, 1), (self.references, -1)][: 1 + self.kind.has_reference]

    @property
    def noise(self) -> Noise:
        return Noise(self.kind.noise, leeway=2.0, variety=0.3, is_skewed=self.kind.is_late)

    def named(self, what: str) -> str:
        return f"{self.kind.table} {what}"

    def medians(self, errors: np.ndarray) -> np.ndarray:
        """Return, for each reading, the median of the ``errors`` of all readings of its node."""
        order = np.lexsort([errors, self.nodes])
        starts, ends = (np.searchsorted(self.nodes, self.nodes, side) for side in ("left", "right"))
        return (errors[order[(starts + ends - 1) // 2]] + errors[order[(starts + ends) // 2]]) / 2


@dataclass(frozen=True)
class Seen:
    """The model's prediction at some points for one station of each reading: its own or its reference.

    The last axis is the reading.
    """

    values: np.ndarray
    gradients: np.ndarray
    """The (3, ...) derivatives of the values with respect to the point."""
    by_scale: np.ndarray
    squares: np.ndarray
    """The squared distances from the station to the points."""


@dataclass(frozen=True)
class Predicted:
    """The residuals of whole readings at some points, and the model's gradients, without the device's own offset."""

    errors: np.ndarray
    gradients: np.ndarray
    growth: np.ndarray
    """The logarithm of the distance relative to the usual one. The noise grows with it."""
    ends: list[Seen]


@dataclass(frozen=True)
class Stations:
    """The stations' set-up, which a search finds and least squares does not adjust. Arrays are (station, ...)."""

    places: np.ndarray
    """The given (station, 3) positions in metres, NaN where unknown or found to be wrong."""
    facings: np.ndarray
    """The directions from which the azimuths are measured, in radians."""
    signs: Arrays
    """By kind of reading: the sign, 1 or -1, of each station's values. NaN where its set-up is unknown."""
    conventions: Arrays
    """By kind of reading: a factor that corrects the unit of all values, and an origin that is then added."""
    reach: float
    """The usual distance of a device from the stations that hear it."""

    def with_convention(self, kind: Kind, factor: float, origin: float = 0.0) -> Self:
        return replace(self, conventions=self.conventions | {kind.table: np.array([factor, origin])})

    def knows(self, readings: Readings) -> np.ndarray:
        """Return the (reading,) mask of the readings whose station and reference both have a known set-up."""
        signs = self.signs.get(readings.kind.table, np.nan * self.facings)
        return np.isfinite(signs[readings.stations] + signs[readings.references])

    def measured(self, readings: Readings) -> np.ndarray:
        """Return the values with the signs and conventions applied, so that they compare with the equation."""
        factor, origin = self.conventions[readings.kind.table]
        return (
            np.nan_to_num(self.signs[readings.kind.table], nan=1)[readings.stations] * factor * readings.values + origin
        )

    def predicted(self, readings: Readings, points: np.ndarray, shared: Arrays | Unknowns) -> Predicted:
        """Return the residuals and gradients of the readings for a device at (3, ..., reading) points."""
        ends, kind = [self._seen(readings, own, points, shared) for own, _ in readings.ends], readings.kind
        measured, (first, *others) = self.measured(readings), ends
        errors = measured - first.values + sum(each.values for each in others)
        # A range measures its own distance, so its noise need not depend on the estimated position.
        squares = measured**2 + 0 * errors if kind.is_distance else np.mean([each.squares for each in ends], axis=0)
        return Predicted(
            errors - 2 * np.pi * np.rint(errors / (2 * np.pi)) if kind.is_angle else errors,
            first.gradients - sum(each.gradients for each in others),
            # Close to a station, the noise is the chip's own and falls no further.
            np.log(squares / self.reach**2 + 0.1) / 2,
            ends,
        )

    def _seen(self, readings: Readings, stations: np.ndarray, points: np.ndarray, shared: Arrays | Unknowns) -> Seen:
        ways = np.array([point - own for point, own in zip(points, shared["place"][stations].T, strict=True)])
        kind = readings.kind
        plain, gradients = self._turned(kind.equation, stations, ways) if kind.is_angle else kind.equation(ways)
        bent, bends = self._turned(kind.distortion, stations, ways) if kind.distortion else (plain, gradients)
        scale, offset = (shared[readings.named(name)][stations] for name in ("scale", "offset"))
        return Seen(plain + scale * bent + offset, gradients + scale * bends, bent, np.square(ways).sum(axis=0))

    def _turned(self, equation: Equation, stations: np.ndarray, ways: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate an angle's equation for vectors in the site's frame, by rotating them into each array's frame."""
        cos, sin, (x, y, z) = np.cos(self.facings)[stations], np.sin(self.facings)[stations], ways
        values, (front, left, up) = equation(np.array([cos * x + sin * y, cos * y - sin * x, z]))
        return values, np.array([cos * front - sin * left, cos * left + sin * front, up])


def clocks_at(readings: Readings, stations: Stations, positions: np.ndarray, shared: Arrays) -> np.ndarray:
    """Return the (node, 1) clock offsets at the (node, 3) ``positions``: each node's median residual."""
    clocks = np.zeros((len(positions), 1))
    errors = stations.predicted(readings, positions[readings.nodes].T, shared).errors
    clocks[readings.nodes, 0] = readings.medians(errors)
    return clocks


def shared_unknowns(readings: Readings, stations: int) -> Arrays:
    """Return the initial offsets and scales: one for each station, followed by the stations' common value."""
    return {readings.named(name): np.zeros(stations + 1) for name in ("offset", "scale")}


def link_terms(readings: Readings, nodes: Nodes, stations: Stations, unknowns: Unknowns) -> Iterator[Term]:
    columns, spline = unknowns.columns, nodes.at(unknowns, readings.nodes, readings.lags)
    points = np.sum([unknowns.values[places] * weights for places, weights in spline], axis=0).T
    found = stations.predicted(readings, points, unknowns)
    errors, count = found.errors, len(stations.places)
    entries: Entries = [(at[:, axis], own[:, 0] * found.gradients[axis]) for at, own in spline for axis in range(3)]
    for (ends, sign), seen in zip(readings.ends, found.ends, strict=True):
        entries += [(columns["place"][ends, axis], -sign * seen.gradients[axis]) for axis in range(3)]
        entries += [(columns[readings.named("offset")][ends], sign)]
        entries += [(columns[readings.named("scale")][ends], sign * seen.by_scale)]
    if (device := readings.named("device")) in unknowns:
        errors = errors - unknowns[device][readings.nodes, 0]
        entries += [(columns[device][readings.nodes, 0], 1)]
    places, slopes = side_by_side(entries)
    yield Term(
        readings.kind.table,
        readings.noise,
        errors[:, None],
        places[:, None],
        slopes[:, None],
        groups=readings.stations,
        growth=found.growth,
        spells=_numbered(count * nodes.spells(_SPELL_S)[readings.nodes] + readings.stations),
        places=None if nodes.places is None else _numbered(count * nodes.places[readings.nodes] + readings.stations),
    )


def calibration_terms(readings: Readings, unknowns: Unknowns) -> Iterator[Term]:
    """Yield hierarchical priors: a wide one on the common offset and scale, and a narrow one on each station's."""
    kind = readings.kind
    offsets = Noise(kind.offset), Noise(kind.noise, leeway=1.0)
    scales = Noise(kind.scale, GAUSSIAN), Noise(_SCALES_DIFFER * kind.scale, GAUSSIAN)
    for name, (common, own) in ((readings.named("offset"), offsets), (readings.named("scale"), scales)):
        places = unknowns.columns[name][:, None]
        yield unknowns.linear(f"common {name}", common, [(places[-1:], 1)])
        yield unknowns.linear(name, own, [(places[:-1], 1), (places[-1:], -1)])


def _numbered(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels, return_inverse=True)[1]
