"""Find the stations themselves, from the first arrival of each link."""

from dataclasses import dataclass, replace

import numpy as np

from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.solver.auto.geometry.clocks import first_path
from semikhorn_dist.solver.auto.geometry.discovery import find_by_length, find_station, sightings
from semikhorn_dist.solver.auto.geometry.scene import Points
from semikhorn_dist.solver.auto.geometry.sources import (
    TYPICAL_HEIGHT,
    Records,
    join,
    make_sources,
    observe,
    own_source,
    wrap,
)

_FIRST_POINTS = 150
_LOUD = 0.6
"""Above this quantile of a station's powers, a link is likely to be in line of sight."""
_WEAK = 4.0


@dataclass(frozen=True)
class DirectPaths:
    """What the stations measured, and what is known of them. The rest is as in :class:`Ties`."""

    paths: Records
    """(sample, station, path)."""
    levels: np.ndarray
    """(sample, station): the logarithm of the power."""
    groups: np.ndarray
    span: float
    calibrated: np.ndarray
    delays: np.ndarray
    poses: np.ndarray

    def find_stations(self, points: Points, some: np.ndarray, known: Records, rng: np.random.Generator) -> Records:
        """The own sources of those stations that have none yet, from the surest points and some from all over."""
        first = np.arange(points.paths.shape[2]) == first_path(points.paths.share, points.paths.length)
        found = [make_sources(0)]
        for station in np.setdiff1d(range(len(self.groups)), known.station):
            paths = points.paths[:, station, 0]
            heard = np.flatnonzero(paths.share > 0)
            if np.isfinite(paths.direction).any():
                chosen = np.zeros(len(some), bool)
                chosen[heard[np.argsort(points.doubts[heard], kind="stable")[:_FIRST_POINTS]]] = True
                chosen[spread_evenly(heard, _FIRST_POINTS)] = True
                seen = sightings(
                    replace(points, times=np.nan * points.times), station, first[:, station] & chosen[:, None]
                )
                source = find_station(seen, self.calibrated[station], self.poses[station], rng)
            elif len(heard) >= _FIRST_POINTS / 5 and (self.groups == self.groups[station]).sum() > 2:
                # Lengths alone need the other stations too. A station stands about where it hears the most.
                loudest = heard[np.argsort(-self.levels[some[heard], station], kind="stable")[: 3 + len(heard) // 50]]
                x, y = np.where(
                    np.isnan(self.poses[station, :2]),
                    np.median(points.positions[loudest], axis=0),
                    self.poses[station, :2],
                )
                source = make_sources(1, x=x, y=y, height=TYPICAL_HEIGHT, direction_noise=1)
            else:
                continue
            source.station, source.length_noise = station, self.span / 100
            if len(source) and len(known):
                late = (
                    np.where(first[:, station], points.paths.length[:, station], 0).sum(axis=1)
                    - points.times[:, station]
                )
                source.delay = _mode(late - observe(source, *points.positions.T)[3])
            found.append(source)
        return join(*found)

    def first_arrivals(self, sources: Records, points: Points, some: np.ndarray) -> Points:
        """Take each link's first arrival for the direct path, and set the sources' delays and noise to suit."""
        slots = first_path(points.paths.share, points.paths.length)
        paths = np.take_along_axis(points.paths, slots, axis=2)[:, sources.station, 0].view(np.recarray)
        direction, turn_x, turn_y, length, _, _ = observe(sources, *points.positions.T[..., None])
        tolerance = np.hypot(sources.direction_noise, points.doubts[:, None] * np.hypot(turn_x, turn_y))
        direct = (paths.share > 0) & ~(np.abs(wrap(paths.direction - direction)) > 3 * tolerance)
        # With no direction to go by, the loudest links are the likeliest to be in line of sight.
        levels = self.levels[some][:, sources.station]
        direct &= np.isfinite(paths.direction) | (levels >= np.nanquantile(levels, _LOUD, axis=0))
        late, groups = np.where(direct, paths.length - length, np.nan), self.groups[sources.station]
        times = np.full(points.times.shape, np.nan)
        for group in np.unique(groups[np.isfinite(late).any(axis=0)]):
            own = np.ma.masked_invalid(late[:, groups == group])
            delays = np.zeros(own.shape[1])
            for _ in range(5):
                clock = np.ma.median(own - delays, axis=1)
                left = (own - clock[:, None])[own.count(axis=1) > 1]
                delays = np.array([_mode(column.compressed()) for column in left.T])
            common = np.median(delays - self.delays[sources.station[groups == group]])
            sources.delay[groups == group], times[:, self.groups == group] = (
                delays - common,
                clock.filled(np.nan)[:, None] + common,
            )
            if left.count():
                sources.length_noise[groups == group] = max(self.span / 100, np.ma.median(np.abs(left - delays)))
        sources.direction_noise = np.maximum(sources.direction_noise, np.median(tolerance, axis=0) / 3)
        owners = points.owners.copy()
        point, source = np.nonzero(direct)
        owners[point, sources.station[source], slots[point, sources.station[source], 0]] = source
        return replace(points, times=times, owners=owners)

    def second_tries(self, sources: Records, points: Points, some: np.ndarray, rng: np.random.Generator) -> Records:
        """Search again for each station whose lengths fit far worse than the best's, now that the clocks are known."""
        owns = sources[np.unique(own_source(sources))]
        owns = owns[np.bincount(self.groups)[self.groups[owns.station]] > 1]
        for own in owns[owns.length_noise > _WEAK * owns.length_noise.min(initial=np.inf)]:
            first = (
                np.arange(points.paths.shape[2]) == first_path(points.paths.share, points.paths.length)[:, own.station]
            )
            levels = self.levels[some, own.station]
            seen = sightings(points, own.station, first & (levels >= np.nanquantile(levels, _LOUD) - 1e-3)[:, None])
            found = find_by_length(own, seen, owns[owns.length_noise.argmin()], rng)
            sources = join(sources[sources.station != own.station], found) if len(found) else sources
        return sources


def _mode(values: np.ndarray) -> float:
    """The middle of the narrowest range that holds a third of the known values."""
    ordered = np.sort(values[np.isfinite(values)])
    if not len(ordered):
        return 0.0
    third = len(ordered) // 3
    start = (ordered[third:] - ordered[: len(ordered) - third]).argmin()
    return float(np.median(ordered[start : start + third + 1]))
