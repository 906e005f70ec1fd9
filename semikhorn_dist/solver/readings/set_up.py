"""A first map, and what nobody declared: the unit of the ranges, and from where and which way round angles count.

Each way to read the input is tried on a few samples, and the plain one stays unless another is clearly likelier.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from semikhorn_dist.constants import READINGS
from semikhorn_dist.evidence import AZIMUTHS, ELEVATIONS, RANGES
from semikhorn_dist.evidence.kind import METRES, Kind
from semikhorn_dist.evidence.links import Readings, Stations, shared_unknowns
from semikhorn_dist.evidence.poses import USUAL_HEIGHT_M
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.solver.model.evidence import Dialect, Evidence, ReadingMap
from semikhorn_dist.solver.readings.search import searched
from semikhorn_dist.solver.readings.stations import resurveyed

_STRETCHES, _STRETCH = 30, 3
"""The number and the length of the stretches of consecutive samples on which the conventions are tried."""
_SPANS = (0.1, 30.0)
"""The limits on the median range over the site's spread, within which a unit is worth a try."""
COMPASS = (
    "The facings fit the signal only as compass bearings, clockwise from y, and were read so. Give facing_deg "
    "anticlockwise from x: 90 less the bearing."
)
_OTHER_UNIT = (
    "The ranges fit the site only in {unit}, and were read so. Declare their unit in the heading, as in range_{unit}."
)
_POLAR = "The elevations lie around 90°, and were read as angles from the zenith. To silence this, give 90 less each."


@dataclass(frozen=True)
class SetUp:
    known: ReadingMap
    facings: np.ndarray
    """The given facings, under the convention that was chosen."""
    findings: tuple[str, ...] = ()
    site_unit: str | None = None
    """The unit of the anchors and the poses, if it is not the one that was assumed."""


def first_map(dialect: Dialect, evidence: Evidence, poses: np.ndarray, is_level_known: bool) -> ReadingMap:
    """Build a first map from the given (station, 4) x, y, z and facing.

    Unless the users' level is known, the stations' heights count from their median.
    """
    given, count = poses[:, :3].copy(), len(poses)
    if not is_level_known and np.isfinite(given[:, 2]).any():
        given[:, 2] -= np.nanmedian(given[:, 2])
    site = np.vstack([given[:, :2], evidence.fixes.surveyed[:, :2], evidence.fixes.found])
    site = site[np.isfinite(site[:, 0])]
    spread, is_placed = float(np.sqrt(site.var(axis=0).sum())) or 1.0, np.isfinite(given[:, 0])
    is_set_up = {
        each.kind: is_placed & (np.isfinite(poses[:, 3]) | (each.kind is not AZIMUTHS)) for each in evidence.readings
    }
    signs = {kind.table: np.where(own, 1.0, np.nan) for kind, own in is_set_up.items()}
    stations = Stations(given, np.nan_to_num(poses[:, 3]), signs, {name: np.array([1.0, 0]) for name in signs}, spread)
    # A station that is thought to hang higher than a small site is wide would tell little of the place.
    lift = min(USUAL_HEIGHT_M, spread / 5)
    places = np.where(
        np.isnan(given), [*site.mean(axis=0), lift], given + np.array([0, 0, lift * (not is_level_known)])
    )
    shared = {"place": places, "lift": np.full(1, lift)}
    for readings in evidence.readings:
        shared |= shared_unknowns(readings, count)
    return ReadingMap(dialect, stations, shared, is_level_known)


def likeliest_set_up(blank: ReadingMap, evidence: Evidence, chart: np.ndarray | None, is_unit_declared: bool) -> SetUp:
    """Choose the likeliest units and conventions of the readings.

    ``chart`` has (node, 3) rough x, y and deviation, from which the poses that were not given are sought.
    """
    starts = spread_evenly(np.arange(len(evidence.nodes)), _STRETCHES)
    probes = evidence.among(np.unique((starts[:, None] + np.arange(_STRETCH)).clip(max=len(evidence.nodes) - 1)))

    def completed(set_up: SetUp) -> ReadingMap:
        known = _with_reach(set_up.known, evidence)
        if chart is None or all(known.stations.knows(each).all() for each in evidence.readings):
            return known
        return resurveyed(known, evidence, chart * [1, 1, 0], chart[:, 2])

    def likelihood(set_up: SetUp) -> float:
        """Return the mean log-likelihood of a reading, in the unit in which the readings were given."""
        own = (known := completed(set_up)).readable(probes)
        # Each way is judged at the noise that suits it.
        found = max((searched(known, own, roughness=each) for each in (1, 0.3)), key=lambda each: each.evidence.sum())
        used = [each for each in own.among(found.used).readings if each.kind.is_geometric]
        # A clock takes up one reading of each sample, and a position two.
        counts = np.array([len(each) - each.kind.has_clock * len(np.unique(each.nodes)) for each in used])
        spare = counts * max(0, 1 - 2 * len(found.nodes) / max(1, counts.sum()))
        units = np.log([abs(known.stations.conventions[each.kind.table][0]) for each in used])
        return float(found.evidence.sum() + units @ spare) / max(1, counts.sum())

    best = SetUp(blank, blank.stations.facings)
    for readings in sorted(evidence.readings, key=lambda each: not each.kind.is_length):
        plain, *others = _ways(best, readings, is_unit_declared)
        scores = [likelihood(way) - margin for way, margin in (plain, *others)] if others else [0]
        best = (plain, *others)[int(np.argmax(scores))][0]
    return replace(best, known=completed(best))


def _ways(given: SetUp, readings: Readings, is_unit_declared: bool) -> Iterator[tuple[SetUp, float]]:
    """Yield the ways to interpret one kind of reading, each with the margin it must win by, in nats per reading."""
    known, kind, usual = given.known, readings.kind, float(np.median(readings.values))
    stations, margin = known.stations, READINGS.slip / 4

    def read(stations: Stations, *findings: str, site_unit: str | None = given.site_unit) -> SetUp:
        return SetUp(known.set_up(stations), stations.facings, (*given.findings, *findings), site_unit)

    if kind is ELEVATIONS and usual > np.radians(70):
        yield read(stations.with_convention(kind, -1, np.pi / 2), _POLAR), 0
        return
    yield given, 0
    if kind.is_angle:
        yield read(_flipped(stations, kind)), 0
    if kind is AZIMUTHS and np.isfinite(stations.signs[kind.table]).any():
        compass = replace(stations, facings=np.pi / 2 - stations.facings)
        yield from ((read(each, COMPASS), margin) for each in (compass, _flipped(compass, kind)))
    if kind is RANGES:
        if usual > 2 * stations.reach:
            # Uncalibrated ranging chips add a long delay of their own.
            yield read(stations.with_convention(kind, 1, stations.reach - usual)), margin
        for unit, metres in ((unit, metres) for unit, metres in METRES.items() if unit not in ("m", "km")):
            if _SPANS[0] < usual * metres / stations.reach < _SPANS[1]:
                yield read(stations.with_convention(kind, metres), _OTHER_UNIT.format(unit=unit)), margin
    for unit, metres in METRES.items() if kind.is_length and not is_unit_declared else ():
        if unit != "m" and _SPANS[0] < np.quantile(np.abs(readings.values), 0.75) / metres / stations.reach < _SPANS[1]:
            # If another unit of the site and another unit of the ranges fit equally, the ranges' is preferred.
            yield read(stations.with_convention(kind, 1 / metres), site_unit=unit), 1.1 * margin


def _flipped(stations: Stations, kind: Kind) -> Stations:
    return replace(stations, signs=stations.signs | {kind.table: -stations.signs[kind.table]})


def _with_reach(known: ReadingMap, evidence: Evidence) -> ReadingMap:
    """Set the stations' reach to the median range, if there are ranges: they tell it better than the site's spread."""
    for readings in (each for each in evidence.readings if each.kind.is_distance):
        reach = float(np.median(np.abs(known.stations.measured(readings)))) or known.stations.reach
        return known.set_up(replace(known.stations, reach=reach))
    return known
