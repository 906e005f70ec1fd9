"""Find each station's place and its convention of angles by a grid search, given the samples' positions."""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from semikhorn_dist.constants import READINGS
from semikhorn_dist.evidence import AZIMUTHS
from semikhorn_dist.evidence.links import Readings
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.numerics.grid import nodes
from semikhorn_dist.solver.model.evidence import Evidence, ReadingMap
from semikhorn_dist.solver.model.noise import student
from semikhorn_dist.solver.readings.search import rough_noise

_CELLS = 25
"""The cells along each side of the grid, which is twice as wide as the area in which the station was heard."""
_WITNESSES = 100
"""The most readings of each kind that are used for a station, from among the surest samples."""


def resurveyed(known: ReadingMap, evidence: Evidence, positions: np.ndarray, widths: np.ndarray) -> ReadingMap:
    """Return the map with the remaining stations set up, and others moved or turned where readings clearly ask for it.

    ``positions`` are (node, 3), and ``widths`` their deviations.
    """
    found = deepcopy(known)
    errors = [_errors(known, readings, positions) for readings in evidence.readings]
    for b in range(len(known.stations.places)):
        kinds = []
        for readings, own in zip(evidence.readings, errors, strict=True):
            sides = np.sum([sign * (ends == b) for ends, sign in readings.ends], axis=0)
            rows = np.flatnonzero(sides)
            rows = spread_evenly(
                rows[np.argsort(widths[readings.nodes[rows]], kind="stable")][: 3 * _WITNESSES], _WITNESSES
            )
            if len(rows) >= READINGS.enough:
                heard = readings.nodes[rows]
                kinds.append(_Heard(known, readings[rows], sides[rows] * own[rows], positions[heard], widths[heard]))
        if any(each.readings.kind.is_geometric for each in kinds):
            _set_up(found, b, kinds)
    return found


def _errors(known: ReadingMap, readings: Readings, positions: np.ndarray) -> np.ndarray:
    """Return the readings' errors at these positions, less each sample's clock if the kind has one."""
    errors = known.stations.predicted(readings, positions[readings.nodes].T, known.shared).errors
    return errors - readings.medians(errors) if readings.kind.has_clock else errors


@dataclass(frozen=True)
class _Heard:
    """Some readings of one kind at one station, with their errors under the station's present set-up."""

    known: ReadingMap
    readings: Readings
    errors: np.ndarray
    positions: np.ndarray
    widths: np.ndarray

    def fits(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Score the station at each of (place, 3) ``places``, of which the present one comes first.

        Returns each place's best log-likelihood, its offset and its sign, and then the log-likelihood of the present
        set-up.
        """
        kind, measured = self.readings.kind, self.known.stations.measured(self.readings)
        noise = rough_noise(self.known, self.readings)
        values, gradients = kind.equation((self.positions - places[:, None]).transpose(2, 0, 1))
        variances = noise**2 + self.widths**2 * np.median(np.square(gradients[:2]).sum(axis=0))
        late = 3 * kind.is_late * ((np.square(measured / self.known.stations.reach) + 0.1) ** 0.75) ** kind.is_distance

        def likelihood(left: np.ndarray) -> np.ndarray:
            left = (left + np.pi) % (2 * np.pi) - np.pi if kind.is_angle else left
            return np.log(student(left, variances * np.square(1 + late * (left > 0)))[0]).sum(axis=-1)

        found = []
        for sign in (1, -1)[: 1 + kind.is_angle]:
            left = self.errors + (sign - 1) * measured - (values - values[0])
            if kind.is_angle:
                offsets, oddness = np.angle((np.exp(1j * left) / variances).sum(axis=1)), 0
            else:
                offsets = np.quantile(left, 0.4, axis=1)
                # An offset that is far from the others' is as unlikely as a few wild readings.
                oddness = 3 * np.log1p(np.square(offsets / (kind.offset + noise)))
            found.append([likelihood(left - offsets[:, None]) - oddness, offsets, np.full(len(places), sign)])
        scores, offsets, signs = np.array(found)[
            np.argmax([each[0] for each in found], axis=0), :, range(len(places))
        ].T
        return scores, offsets, signs, float(likelihood(self.errors))


def _set_up(known: ReadingMap, b: int, kinds: list[_Heard]) -> None:
    """Set up station ``b`` at its best place, offsets and signs. ``known`` is changed in place."""
    stations, place = known.stations, known.shared["place"][b]
    ground = np.concatenate([each.positions[:, :2] for each in kinds])
    low, high = ground.min(axis=0), ground.max(axis=0)
    half = max((high - low).max(), stations.reach)
    cells = nodes(np.append((low + high) / 2 - half, 2 * half / (_CELLS - 1)), _CELLS)
    places = np.vstack([place, np.column_stack([cells, np.full(len(cells), place[2])])])
    fits = [each.fits(places) for each in kinds]
    scores, count = (
        np.sum([each[0] for each in fits], axis=0),
        sum(len(each.errors) for each in kinds if each.readings.kind.is_geometric),
    )
    is_given = np.isfinite(stations.places[b, 0])
    is_placed = is_given or any(np.isfinite(signs[b]) for signs in stations.signs.values())
    # A place that was only estimated is given up sooner than one that the user gave.
    slip = READINGS.slip * count * (1 if is_given else 0.1)
    best = int(scores.argmax()) if not is_placed or scores.max() > scores[0] + slip else 0
    if best:
        stations.places[b, :2], place[:] = np.nan, places[best]
    for heard, (own, offsets, flips, present) in zip(kinds, fits, strict=True):
        readings, signs = heard.readings, stations.signs[heard.readings.kind.table]
        if best or np.isnan(signs[b]) or own[0] > present + READINGS.slip / 2 * len(readings):
            signs[b] = np.nan_to_num(signs[b], nan=1) * flips[best]
            if readings.kind is AZIMUTHS:
                stations.facings[b] -= offsets[best]
            else:
                known.shared[readings.named("offset")][b] += offsets[best]
