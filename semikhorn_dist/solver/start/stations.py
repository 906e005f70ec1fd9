"""Find the stations themselves by RANSAC, from the first arrival of each link."""

from dataclasses import dataclass, replace

import numpy as np

from semikhorn_dist.constants import MAPPING, NOISE, PRIORS, RANSAC
from semikhorn_dist.solver.model.clocks import Clocks
from semikhorn_dist.solver.model.keys import CLUTTER, Keys
from semikhorn_dist.solver.model.observations import ODDS, Hardware
from semikhorn_dist.solver.model.sources import (
    AZIMUTH,
    DELAY,
    HEIGHT,
    POSE,
    SHIFT,
    SPACING,
    Sources,
    X,
    Y,
    wrap,
)
from semikhorn_dist.solver.start.minimal import resected
from semikhorn_dist.solver.start.ransac import Sightings, loosened, refined, scores

_GUESSES = 4
"""The factor on the number of guesses for a virtual anchor, since a station's shift is unknown too."""
_POOL = 0.5
"""The share of the paths from which a triple is drawn. It is large, since a station hears the whole site."""
_LEVELS = 256.0
"""The ratio of the widest to the finest noise of directions that is tried: from 0.02° to 4°."""


@dataclass(frozen=True)
class StationSearch:
    keys: Keys
    lots: np.ndarray
    """The (key,) integers that seed each key's random draws."""
    levels: np.ndarray
    """The (key, station) logarithms of the received power."""
    hardware: Hardware
    clocks: Clocks
    span: float
    salt: int

    def missing(self, known: Sources) -> Sources:
        """Find the own sources of the stations that have none in ``known``."""
        found, first = [], self.keys.paths.first_arrivals()
        for station in np.setdiff1d(range(len(self.clocks.groups)), known.stations):
            is_aimed = np.isfinite(first.directions[:, station]).any()
            own = self._by_directions(station) if is_aimed else self._by_power(station)
            if len(own):
                own.noise[:, 1] = RANSAC.length_noise * self.span
                late = first.lengths[:, station, 0] - self.keys.clocks[:, self.clocks.groups[station]]
                found.append(own.with_field(DELAY, _mode(late - own.view(self.keys.positions).length)))
        return Sources.joined(*found)

    def retested(self, known: Sources) -> Sources:
        """Return the stations' own sources, without those at a given pose that the keys now clearly contradict.

        A wrong pose can pass on a rough chart. The true station would then be taken for its echo.
        """

        def are_at_poses(sources: Sources) -> np.ndarray:
            gaps = sources.poses[:, [X, Y]] - self.hardware.poses[sources.stations, :2]
            return np.linalg.norm(gaps, axis=1) < PRIORS.limit * PRIORS.pose

        if not (is_posed := are_at_poses(known)).any():
            return known
        again = self.missing(known[~is_posed])
        return known[~np.isin(known.stations, again.stations[~are_at_poses(again)])]

    def _loud(self, stations: np.ndarray) -> np.ndarray:
        """Return the mask of these stations' loudest links, which are the likeliest to be in line of sight."""
        return self.levels[:, stations] >= np.nanquantile(self.levels[:, stations], 1 - RANSAC.loud, axis=0) - 1e-3

    def score_at(self, station: int, spacing: float) -> float:
        """How well a station with this spacing can explain the directions of its first arrivals."""
        if len(paths := self._aimed_paths(station)) < RANSAC.fewest_paths:
            return 0.0
        guesses = self._guesses(station, paths, spacing, RANSAC.guesses)[0]
        order = np.argsort(-scores(loosened(guesses, _LEVELS / 2), paths), kind="stable")[: RANSAC.refined // 2]
        free = np.tile(np.isin(range(len(POSE)), [X, Y, HEIGHT, AZIMUTH, SHIFT]), (len(order), 1))
        return float(refined(guesses[order], paths, free, _LEVELS)[1].max())

    def _aimed_paths(self, station: int) -> Sightings:
        """The first arrivals of the surest keys, and of some from all over."""
        heard, chosen = np.flatnonzero(self.keys.paths.found[:, station, 0]), np.zeros(len(self.keys), bool)
        chosen[heard[np.argsort(self.keys.widths[heard], kind="stable")[: RANSAC.station_keys]]] = True
        chosen[heard[: RANSAC.station_keys]] = True
        paths = self.keys.paths
        first = (np.arange(paths.values.shape[2]) == paths.first_slots()[:, station]) & paths.found[:, station]
        return Sightings.of(self.keys, self.lots, station, np.full(len(chosen), np.nan), first & chosen[:, None])

    def _guesses(self, station: int, paths: Sightings, spacing: float, count: int) -> tuple[Sources, np.ndarray]:
        """Return guesses at the station by resection, and an unused uniform random number for each."""
        triples, chances = paths.triples(count, _POOL, self.salt)
        # Even an array that needs no calibration may have a phase that grows along it.
        shifts = np.where(self.hardware.calibrated[station] & (chances[:, 0] < 0.5), 0, wrap(4 * chances[:, 0]))
        heights = np.where(chances[:, 1] < 0.5, PRIORS.height, PRIORS.ceiling)
        like = Sources.of(
            len(shifts), station, height=heights, spacing=spacing, shift=shifts, direction_noise=NOISE.finest
        )
        return resected(triples, like, chances[:, 2]), chances[:, 3]

    def _by_directions(self, station: int) -> Sources:
        """Find a station from the directions of its first arrivals. A given pose is tried too, and is favoured."""
        if len(paths := self._aimed_paths(station)) < RANSAC.fewest_paths:
            return Sources.of(0)
        calibrated, (x, y, facing, _) = self.hardware.calibrated[station], self.hardware.poses[station]
        like, chances = self._guesses(
            station, paths, self.hardware.expected_spacings[station], _GUESSES * RANSAC.guesses
        )
        found, score = _best(like, paths, calibrated, False)
        if np.isfinite(x):
            turns = 2 * np.pi * chances if np.isnan(facing) else facing + np.pi * ((chances < 0.5) - 0.5)
            posed = like.with_field(X, x).with_field(Y, y).with_field(AZIMUTH, turns)
            posed, posed_score = _best(posed, paths, calibrated, True)
            if posed_score > RANSAC.pose_share * score:
                return posed
        return found if score > RANSAC.source_cost / 2 else Sources.of(0)

    def _by_power(self, station: int) -> Sources:
        """Guess a station without directions to stand where it hears loudest, or ranges shortest, unless it has a pose.

        Delays alone are of use only if it shares a clock with other stations.
        """
        heard, groups = np.flatnonzero(self.keys.paths.found[:, station, 0]), self.clocks.groups
        is_ranging = self.clocks.held[groups[station]]
        if len(heard) < RANSAC.station_keys / 5 or (groups == groups[station]).sum() < 3 * (not is_ranging):
            return Sources.of(0)
        remote = self.keys.paths.lengths[heard, station, 0] if is_ranging else -self.levels[heard, station]
        loudest = heard[np.argsort(remote, kind="stable")[: 3 + len(heard) // 50]]
        given = self.hardware.poses[station, :2]
        x, y = np.where(np.isnan(given), np.median(self.keys.positions[loudest], axis=0), given)
        return Sources.of(1, station, x=x, y=y, height=PRIORS.height, direction_noise=1)

    def direct_paths(self, sources: Sources) -> tuple[Sources, Keys]:
        """Take each link's first arrival for the direct path, and set the stations' delays and noise to suit."""
        keys, stations = self.keys, sources.stations
        first, view = keys.paths.first_arrivals(), sources.view(keys.positions[:, None])
        directions, lengths = first.directions[:, stations, 0], first.lengths[:, stations, 0]
        spread = np.hypot(sources.noise[:, 0], keys.widths[:, None] * np.hypot(view.direction_x, view.direction_y))
        fits = np.abs(wrap(directions - view.direction)) < MAPPING.gate * spread
        direct = first.found[:, stations, 0] & np.where(np.isnan(directions), self._loud(stations), fits)
        late, groups = np.where(direct, lengths - view.length, np.nan), self.clocks.groups[stations]
        clocks, poses, noise = keys.clocks.copy(), sources.poses.copy(), sources.noise.copy()
        for group in np.unique(groups[np.isfinite(late).any(axis=0)]):
            members = groups == group
            delays, times, scatter = _median_polish(late[:, members], is_held := self.clocks.held[group])
            common = 0 if is_held else np.median(delays - self.clocks.equal_cables[stations[members]])
            poses[members, DELAY], clocks[:, group] = delays - common, times + common
            noise[members, 1] = noise[members, 1].clip(scatter)
        noise[:, 0] = np.maximum(noise[:, 0], np.median(spread, axis=0) / MAPPING.gate)
        owners, (key, source) = np.full(keys.owners.shape, CLUTTER), np.nonzero(direct)
        owners[key, stations[source], keys.paths.first_slots()[key, stations[source], 0]] = source
        return replace(sources, poses=poses, noise=noise), replace(
            keys,
            clocks=clocks,
            owners=owners,
            odds=2 * self.span * keys.paths.values[..., ODDS] * (owners != CLUTTER),
            chances=1.0 * (owners != CLUTTER),
        )


def _best(guesses: Sources, paths: Sightings, calibrated: bool, posed: bool) -> tuple[Sources, float]:
    order = np.argsort(-scores(loosened(guesses, _LEVELS / 2), paths), kind="stable")
    plain = guesses.poses[order, SHIFT] == 0
    count = RANSAC.refined // len(np.unique(plain))
    # Each guess is refined twice: at the expected spacing, and with a free one.
    guesses = guesses[np.tile(np.concatenate([order[plain][:count], order[~plain][:count]]), 2)]
    free = np.tile(np.arange(len(POSE)) < SPACING, (len(guesses), 1))
    free[:, [X, Y]], free[len(guesses) // 2 :, SPACING], free[:, SHIFT] = not posed, True, guesses.poses[:, SHIFT] != 0
    guesses, found = refined(guesses, paths, free, _LEVELS)
    # A free shift or spacing is penalised, since either can stand in for the station's distance.
    found -= RANSAC.source_cost * (1.0 * free[:, SPACING] + (calibrated & free[:, SHIFT]))
    return guesses[[found.argmax()]], float(found.max())


def _median_polish(late: np.ndarray, is_held: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """Split (key, station) values into the stations' delays and the keys' clocks. Also returns the median residual."""
    values, delays = np.ma.masked_invalid(late), np.zeros(late.shape[1])
    for _ in range(5):
        clocks = np.ma.zeros(len(late)) if is_held else np.ma.median(values - delays, axis=1)
        left = (values - clocks[:, None])[values.count(axis=1) > (not is_held)]
        delays = np.array([_mode(column.compressed()) for column in left.T])
    return delays, clocks.filled(np.nan), float(np.ma.median(np.abs(left - delays))) if left.count() else 0.0


def _mode(values: np.ndarray) -> float:
    """The middle of the narrowest range that holds a third of the known values."""
    ordered = np.sort(values[np.isfinite(values)])
    if not len(ordered):
        return 0.0
    third = len(ordered) // 3
    start = (ordered[third:] - ordered[: len(ordered) - third]).argmin()
    return float(np.median(ordered[start : start + third + 1]))
