"""The causal tracker: each position rests on its own sample and on earlier ones alone.

A sample is searched for on the map, and the result updates its device's filter. On a map of readings alone, the filter
steps straight from the track's prediction, and a sample is searched for only if that is vague or its readings misfit.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from semikhorn_dist.constants import ASSESS, FILTER, FLOORS, MOTION, READINGS
from semikhorn_dist.evidence import odometry
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.evidence import Evidence
from semikhorn_dist.solver.model.observations import Observations
from semikhorn_dist.solver.placing.located import Placed
from semikhorn_dist.solver.placing.placer import Placer
from semikhorn_dist.solver.placing.remembering import Recent, Repeats, Shelf, Slots
from semikhorn_dist.solver.placing.stepping import Stepper, Track, against, oriented
from semikhorn_dist.solver.placing.terrain import Terrain
from semikhorn_dist.solver.readings.misfits import WORST_SQUARE

_MOST_OFF = 1 / 3
"""The share of readings that are far off at which a sample is searched for. One of three tells mirror images apart."""

Search = Callable[[np.ndarray, Observations, Belief | None], Placed]
"""A function that places rows of a batch independently, from their observations and any predicted positions."""


@dataclass(frozen=True)
class Samples:
    """A batch of samples to track. Arrays are (sample, ...)."""

    heard: Observations
    devices: Sequence[Hashable]
    seconds: np.ndarray
    reckoned: np.ndarray
    """Each sample's dead reckoning, or NaN where there is none."""
    fixes: Belief | None = None
    """Position fixes from the most similar fitted samples, if ``Terrain.needs_fixes``."""
    _evidence: dict[int, Evidence] = field(default_factory=dict)

    def evidence(self, stepper: Stepper, rows: np.ndarray) -> Evidence:
        """Return the evidence of these rows on the stepper's map. That of the whole batch is cached for each map."""
        if (key := id(stepper.known)) not in self._evidence:
            self._evidence[key] = stepper.evidence(self.heard, self.reckoned)
        return self._evidence[key].among(rows)


class Times(NamedTuple):
    """The device, the time and any dead reckoning of each sample in a batch."""

    devices: Sequence[Hashable]
    seconds: np.ndarray
    reckoned: np.ndarray | None = None
    """(sample, one of ``odometry.COLUMNS``): the dead reckoning."""

    def of(self, heard: Observations) -> Samples:
        none = np.full((len(self.seconds), len(odometry.COLUMNS)), np.nan)
        return Samples(heard, self.devices, self.seconds, none if self.reckoned is None else self.reckoned)


class _Last(NamedTuple):
    """The state of some devices at their last samples, apart from the filter's. Arrays are (device, ...)."""

    seconds: np.ndarray
    steppers: np.ndarray
    """The index of the stepper that holds the device's track, or -1 without a track."""
    chances: np.ndarray
    """The (device, floor) probabilities of the floors."""
    z: np.ndarray
    travelled: np.ndarray
    """The distance that the device has travelled, by its odometry."""
    searched: np.ndarray
    """The time of the device's last sample that was searched for."""
    radius90: np.ndarray
    unfamiliar: np.ndarray


@dataclass(frozen=True)
class _Wave:
    """Some ``rows`` of a batch that all belong to different devices, and so can be filtered together."""

    samples: Samples
    placed: Placed
    """The results of the whole batch."""
    rows: np.ndarray
    slots: np.ndarray
    last: _Last
    """The state of these devices, which is updated in place."""
    gaps: np.ndarray
    pooled: Observations
    is_thin: np.ndarray


class Following:
    """Keeps each device's track from one batch to the next."""

    def __init__(self, terrain: Terrain) -> None:
        self._slots, self._last, self._recent = Slots(), Shelf(), Recent()
        self._repeats = Repeats()
        self.move_to(terrain)

    def move_to(self, terrain: Terrain) -> None:
        """Switch to another terrain. All tracks begin anew, from their devices' recent readings."""
        self._terrain = terrain
        self._last.fill(_Last._fields.index("steppers"), -1)
        self._steppers = [replace(each, is_led=is_led) for each in terrain.steppers for is_led in (False, True)]
        """Two steppers for each of the terrain's: at the even index without odometry, and at the next with it."""
        self._tracks = [Shelf() for _ in self._steppers]

    def follow(self, samples: Samples, search: Search) -> Placed:
        """Place a batch of samples along their devices' tracks.

        A sample without a time is placed by itself. One that is earlier than its device's last starts a new track.
        """
        count, stations = samples.heard.levels.shape
        placed = Placed.blank(np.ones((count, self._terrain.floors)), stations)
        if len(rows := np.flatnonzero(np.isnan(samples.seconds))):
            placed.put(rows, search(rows, samples.heard[rows], None))
        turns, waves = Counter[Hashable](), defaultdict[int, list[int]](list)
        for row in np.flatnonzero(np.isfinite(samples.seconds)).tolist():
            turns[device := samples.devices[row]] += 1
            waves[turns[device]].append(row)
        if samples.heard.readings.size:
            readings = samples.heard.readings.copy()
            samples = replace(samples, heard=replace(samples.heard, readings=readings))
            for own in waves.values():
                readings[own] = self._repeats.screened([samples.devices[row] for row in own], readings[own])
        for rows in map(np.array, waves.values()):
            wave = self._wave(samples, placed, rows)
            is_left = np.ones(len(rows), bool)
            for number in range(len(self._steppers) * self._terrain.is_of_readings):
                is_left[self._carry(wave, number)] = False
            if is_left.any():
                self._seek(wave, np.flatnonzero(is_left), search)
            self._last.put(wave.slots, wave.last)
        return placed

    def searched(self, placer: Placer, dissimilarity: np.ndarray, heard: Observations, times: Times) -> Placed:
        """Follow a batch, and return what the searches found, for a smoother to take the place of the filter.

        The terrain must be one that ``searches_ahead``, where every sample is searched for.
        """
        count, stations = heard.levels.shape
        found = Placed.blank(np.ones((count, self._terrain.floors)), stations)

        def search(rows: np.ndarray, _: Observations, expected: Belief | None) -> Placed:
            found.put(rows, placed := placer.place(dissimilarity[rows], heard[rows], expected))
            return placed

        self.follow(times.of(heard), search)
        return found

    def _wave(self, samples: Samples, placed: Placed, rows: np.ndarray) -> _Wave:
        slots, is_new = self._slots.of([samples.devices[row] for row in rows.tolist()])
        seconds, heard, none = samples.seconds[rows], samples.heard[rows], np.full(is_new.sum(), np.nan)
        chances = np.ones((len(none), self._terrain.floors))
        blank = _Last(none, np.full(len(none), -1), chances, none, none, none, none, np.zeros(len(none), bool))
        self._last.put(slots[is_new], blank)
        last, travelled = _Last(*self._last.get(slots)), samples.reckoned[rows, odometry.TRAVELLED]
        # Dead reckoning that has begun anew is in another frame.
        last.steppers[(seconds < last.seconds) | (travelled < last.travelled)] = -1
        np.copyto(last.travelled, travelled, where=np.isfinite(travelled))
        is_thin = np.zeros(len(rows), bool)
        if self._terrain.pools:
            heard, is_thin = self._recent.pooled(slots, is_new, heard, seconds)
        return _Wave(samples, placed, rows, slots, last, seconds - last.seconds, heard, is_thin)

    def _carry(self, wave: _Wave, number: int) -> np.ndarray:
        """Step this stepper's precise tracks without a search. Returns the wave's indices of those that fit."""
        stepper, own = self._steppers[number], np.flatnonzero(wave.last.steppers == number)
        if not len(own):
            return own
        track = Track.of(self._tracks[number].get(wave.slots[own]))
        expected = stepper.expected(track, wave.gaps[own])
        # A search so soon after the last would meet the same blocked links, and so repeat its result.
        soonest, latest = READINGS.search_every_s
        is_soon = (since := wave.samples.seconds[wave.rows] - wave.last.searched) < soonest
        is_sure = stepper.is_sure(expected) & (is_soon[own] | ~track.is_doubted)
        if not len(own := own[is_sure]):
            return own
        evidence, expected = wave.samples.evidence(stepper, wave.rows[own]), expected[is_sure]
        if wave.samples.fixes:
            evidence = stepper.with_fixes(evidence, wave.samples.fixes[wave.rows[own]])
            # A sample that lacks most of its stations resembles no fitted one.
            evidence.fixes.found[wave.is_thin[own]] = np.nan
        track, misfits = stepper.carried(track.among(is_sure), wave.gaps[own], evidence, expected)
        belief, squares = stepper.frame.out_of(track.state.belief), misfits[..., 0]
        fits = (squares >= WORST_SQUARE).sum(axis=1) < _MOST_OFF * np.isfinite(squares).sum(axis=1)
        fits &= against(belief, expected)[0][:, 0] < FILTER.lost
        fits |= is_soon[own] & np.isfinite(squares).any(axis=1)

        rows, found = wave.rows[own], wave.placed.located
        found.positions[rows], found.radius90[rows] = belief.positions, ASSESS.learned_ratio * belief.expected_error
        found.z[rows] = self._terrain.level + stepper.frame.unit * track.state.values[:, 2]
        found.floors[rows] = next(iter(self._terrain.by_floor))
        wave.placed.misfits[np.ix_(rows, stepper.stations)] = misfits
        # Outside the area where the map was tested, only a search tells whether a sample is familiar. Its result is
        # reused for a while.
        is_beyond = ~self._terrain.surroundings.vouch(wave.placed, rows)
        fits &= ~is_beyond | (since[own] < latest)
        found.unfamiliar[rows] |= (is_odd := is_beyond & wave.last.unfamiliar[own])
        found.radius90[rows] = np.maximum(found.radius90[rows], wave.last.radius90[own] * (track.is_doubted | is_odd))
        self._keep(wave, own[fits], number, track.among(fits))
        return own[fits]

    def _seek(self, wave: _Wave, own: np.ndarray, search: Search) -> None:
        """Search for these samples of the wave, and join them to their tracks."""
        placed, last = wave.placed, wave.last
        for number in np.unique(last.steppers[own]).tolist():
            some, expected = own[last.steppers[own] == number], None
            # The most similar fitted samples may all be elsewhere, so the search also starts from the prediction. A map
            # of readings does not need that.
            if number >= 0 and not len((stepper := self._steppers[number]).stations):
                track = Track.of(self._tracks[number].get(wave.slots[some]))
                expected = stepper.expected(track, wave.gaps[some]).moved(np.asarray, FILTER.widening)
            placed.put(wave.rows[some], search(wave.rows[some], wave.pooled[some], expected))
        own = own[np.isfinite(placed.located.radius90[wave.rows[own]])]
        last.searched[own] = wave.samples.seconds[wave.rows[own]]
        is_astray = self._on_floors(wave, own)
        plain = np.array([2 * self._terrain.by_floor[floor] for floor in placed.located.floors[wave.rows[own]]], int)
        numbers = np.where(last.steppers[own] // 2 == plain // 2, last.steppers[own], -1)
        for number in np.unique(numbers[numbers >= 0]).tolist():
            group = np.flatnonzero(numbers == number)
            numbers[group[self._advance(wave, own[group], number, is_astray[group])]] = -1
        for number in np.unique(plain[numbers < 0]).tolist():
            self._begin(wave, own[(numbers < 0) & (plain == number)], number)

    def _on_floors(self, wave: _Wave, own: np.ndarray) -> np.ndarray:
        """Filter the floors and heights of these samples. Returns the mask of those placed on another floor's map."""
        found, rows, last = wave.placed.located, wave.rows[own], wave.last
        chances, goes_on, before = found.chances[rows] + FLOORS.doubt, last.steppers[own] >= 0, found.floors[rows]
        steps = wave.gaps[own[goes_on], None] / self._steppers[0].step_s
        chances[goes_on] *= last.chances[own[goes_on]] + FLOORS.change * steps
        z = np.where(goes_on, last.z[own], np.nan)
        found.z[rows] = np.where(np.isnan(z), found.z[rows], z + (found.z[rows] - z) / MOTION.lasting_steps)
        found.floors[rows] = np.where(before < 0, -1, chances.argmax(axis=1))
        last.chances[own] = chances / chances.sum(axis=1, keepdims=True)
        return (found.floors[rows] != before) & self._terrain.has_several_maps

    def _begin(self, wave: _Wave, own: np.ndarray, number: int) -> None:
        stepper, rows = self._steppers[number], wave.rows[own]
        evidence = stepper.evidence(wave.pooled[own], wave.samples.reckoned[rows])
        evidence = stepper.with_fixes(evidence, _fixes(stepper, wave.placed, rows))
        self._keep(wave, own, number, stepper.begun(evidence, wave.placed.belief[rows]))

    def _advance(self, wave: _Wave, own: np.ndarray, number: int, is_astray: np.ndarray) -> np.ndarray:
        """Update these tracks with the search's results. Returns the mask of those that must begin anew instead."""
        stepper, rows, found = self._steppers[number], wave.rows[own], wave.placed.located
        before, alone = Track.of(self._tracks[number].get(wave.slots[own])), wave.placed.belief[rows]
        evidence = stepper.with_fixes(wave.samples.evidence(stepper, rows), _fixes(stepper, wave.placed, rows))
        # A fix from another floor's map is dropped, so that the track decides the position.
        evidence.fixes.found[is_astray] = np.nan
        expected = stepper.expected(before, wave.gaps[own])
        track = stepper.advanced(before, wave.gaps[own], evidence, alone, expected)
        # One sample far from its track is an outlier, but after two the track is wrong. A vague track whose sample has
        # few readings also begins anew, since it knows no more than the pooled readings do.
        is_lost = (track.is_doubted & before.is_doubted) | (wave.is_thin[own] & ~stepper.is_sure(expected))
        rows, alone, track = rows[~is_lost], alone[~is_lost], track.among(~is_lost)

        belief, single = stepper.frame.out_of(track.state.belief), found.radius90[rows]
        radii = ASSESS.learned_ratio * belief.expected_error
        radii = np.where(track.is_doubted, single + np.linalg.norm(alone.positions - belief.positions, axis=1), radii)
        least = self._terrain.surroundings.least_radii(belief.positions)
        radii = np.maximum(radii, np.minimum(single, np.hypot(radii, least)))
        found.positions[rows] = belief.positions
        found.radius90[rows] = np.where(found.unfamiliar[rows], np.maximum(single, radii), radii)
        self._keep(wave, own[~is_lost], number, track)
        return is_lost

    def _keep(self, wave: _Wave, own: np.ndarray, number: int, track: Track) -> None:
        """Store these tracks, and hand those whose heading is now known to the stepper with odometry."""
        last, rows = wave.last, wave.rows[own]
        last.seconds[own], last.z[own] = wave.samples.seconds[rows], wave.placed.located.z[rows]
        last.steppers[own], last.radius90[own] = number, wave.placed.located.radius90[rows]
        last.unfamiliar[own] = wave.placed.located.unfamiliar[rows]
        if not self._steppers[number].is_led and np.isfinite(track.reckoned).any():
            track, is_led, led = oriented(track)
            last.steppers[own[is_led]] = number + 1
            self._tracks[number + 1].put(wave.slots[own[is_led]], led.arrays)
        self._tracks[number].put(wave.slots[own], track.arrays)


def _fixes(stepper: Stepper, placed: Placed, rows: np.ndarray) -> Belief:
    """Return the search's fixes of these samples. They leave out any readings, which the filter counts itself."""
    if not len(stepper.stations):
        return placed.belief[rows]
    return Belief.around(placed.fixes[rows, :2], placed.fixes[rows, 2] / np.sqrt(2))
