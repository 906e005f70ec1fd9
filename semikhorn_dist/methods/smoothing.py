"""The plain smoother: tracks that are piecewise linear in three dimensions, fitted to lengths from stations with poses.

With d the distance from a station to the track at the reading's own time, and d' that from its reference,

    range = (1 + scale) d + offset        difference = (1 + scale) (d - d')

The fit minimises a Cauchy loss of the readings and the squares of the accelerations, by reweighted Gauss-Newton steps.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from semikhorn_dist.errors import Inapplicable
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.parts.links import Links
from semikhorn_dist.parts.part import placed_by
from semikhorn_dist.parts.rounds import Stations
from semikhorn_dist.parts.survey import Survey
from semikhorn_dist.readings import ARRIVAL_TIME, COLUMNS, DIFFERENCE, LAG, RANGE, REFERENCE

_KNOT_S = 0.25
"""The seconds between a track's corners (knots), in which a walker or a drone goes nearly straight."""
_NOISE_M = 0.5
"""The scale of the Cauchy loss, in metres. Beyond it, a reading has more likely taken a detour."""
_SPEED_CHANGES = np.array([1.0, 1.0, 0.5])
"""The prior change of velocity in one second along x, y and z, in m/s. Devices turn more readily than they climb."""
_HEIGHT_M = 3.0
"""The prior deviation of a device's height from the stations' mean height, in metres: about a storey."""
_CALIBRATION = np.array([1.0, 0.05])
"""The deviations of the offset, in metres, and of the scale. Radios that nobody has calibrated err by so much."""
_POINTS, _WINDOW_S = 300, 1.0
"""The number of random starting points, and the seconds to either side of a corner in which most stations read once."""
_WIDENINGS = (16, 4, 1)
"""The successive factors on the loss's scale, so that the readings still attract a track that starts metres away."""
_STEPS, _SETTLED_M = 30, 1e-3
"""The most steps under each loss, and the mean move of the corners, in metres, that ends them sooner."""
_DAMPING = 1e-3
"""The damping of a step, per square metre. It keeps a step within tens of metres where too few readings fix a
corner."""


@dataclass(frozen=True)
class _Readings:
    values: np.ndarray
    """(reading,): in metres."""
    signs: sparse.csr_array
    """(reading, station): 1 at its station, and -1 at any reference."""
    samples: np.ndarray
    lags_s: np.ndarray


def smoother(stations: Stations, survey: Survey) -> np.ndarray:
    """Fit smooth tracks to reported ranges, differences of ranges or times of arrival. No anchors are used."""
    assert survey.poses is not None
    if survey.timestamps is None or survey.tracks is None:
        raise Inapplicable("smoother needs timestamps, for new samples too.")
    places = survey.poses[:, :3] * survey.unit_m
    readings = _readings(np.stack(stations.map(_reported), axis=1), stations.numbers, np.isfinite(places[:, 0]))
    count, is_new = len(np.unique(readings.signs.indices)), "calibration" in survey.state
    if count < (1 if is_new else 3):
        raise Inapplicable(
            "This method needs 3 stations with poses and reported ranges, differences of ranges or times of arrival. "
            f"There are {count}."
        )
    # Stations of unknown height, or without a pose, are put at the mean of the others.
    middle = np.nansum(places, axis=0) / np.isfinite(places).sum(axis=0).clip(1)
    places = np.nan_to_num(places - middle)
    # A sample without a time is a track of its own.
    is_timed, everyone = np.isfinite(survey.timestamps), np.arange(len(survey.timestamps))
    tracks, seconds = np.where(is_timed, survey.tracks, -1 - everyone), np.nan_to_num(survey.timestamps)
    knots, shares = _knots(
        np.append(tracks, tracks[readings.samples]), np.append(seconds, seconds[readings.samples] + readings.lags_s)
    )
    at_samples, at_readings = shares[: len(tracks)], shares[len(tracks) :]
    start = _start(readings, places, knots, at_readings, np.random.default_rng(survey.seed))
    corners, survey.state["calibration"] = _fitted(
        readings, places, at_readings, _prior(knots), start, survey.state.get("calibration")
    )
    return (at_samples @ corners + middle)[:, :2] / survey.unit_m


def _reported(links: Links, _: None) -> np.ndarray:
    readings = links.data.readings
    return np.where(links.heard[:, None], np.full(len(COLUMNS), np.nan) if readings is None else readings, np.nan)


def _readings(table: np.ndarray, numbers: list[int], has_pose: np.ndarray) -> _Readings:
    """Collect the readings of a (sample, station, column) table.

    A time of arrival becomes a difference from the next station that heard its sample.
    """
    table = np.where(has_pose[:, None], table, np.nan).astype(np.float64)
    arrivals, references = LIGHT_M_PER_S * table[..., ARRIVAL_TIME], np.full((3, *table.shape[:2]), -1)
    for station in np.flatnonzero(has_pose):
        references[1][table[..., REFERENCE] == numbers[station]] = station
    for shift in range(len(numbers) - 1, 0, -1):
        others = np.roll(np.arange(len(numbers)), -shift)
        references[2] = np.where(np.isfinite(arrivals[:, others]), others, references[2])
    values = np.stack(
        [table[..., RANGE], table[..., DIFFERENCE], arrivals - np.take_along_axis(arrivals, references[2], axis=1)]
    )
    values[1:][(references[1:] < 0) | (references[1:] == np.arange(len(numbers)))] = np.nan
    _, samples, own = used = np.nonzero(np.isfinite(values))
    # The last row, which a range takes for its reference, is empty.
    rows = sparse.eye_array(len(numbers) + 1, len(numbers), format="csr")
    return _Readings(values[used], rows[own] - rows[references[used]], samples, np.nan_to_num(table[samples, own, LAG]))


def _knots(tracks: np.ndarray, seconds: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """Return the (knot, 2) track and time of the knots around these times, and (time, knot) interpolation weights."""
    cells, parts = np.divmod(seconds, _KNOT_S)
    ends = np.vstack([np.column_stack([tracks, (cells + side) * _KNOT_S]) for side in (0, 1)])
    knots, columns = np.unique(ends, axis=0, return_inverse=True)
    shares = np.append(1 - parts / _KNOT_S, parts / _KNOT_S)
    return knots, sparse.csr_array((shares, (np.tile(np.arange(len(seconds)), 2), columns.ravel())))


def _prior(knots: np.ndarray) -> sparse.csr_array:
    """The precision of the corners' coordinates, and then of the offset and the scale."""
    steps = np.flatnonzero(np.diff(knots[:, 0]) == 0)
    gaps, rows = np.diff(knots[:, 1])[steps], sparse.eye_array(len(knots), format="csr")
    moves, turns = rows[steps + 1] - rows[steps], np.flatnonzero(np.diff(steps) == 1)
    speeds = sparse.diags_array(1 / gaps) @ moves
    changes = sparse.diags_array(((gaps[turns] + gaps[turns + 1]) / 2) ** -0.5) @ (speeds[turns + 1] - speeds[turns])
    motion = sparse.kron(changes.T @ changes, np.diag(_SPEED_CHANGES**-2))
    heights = sparse.kron(rows, np.diag([0, 0, _KNOT_S / _HEIGHT_M**2]))
    return sparse.block_diag([motion + heights, np.diag(_CALIBRATION**-2)], format="csr")


def _start(
    readings: _Readings, places: np.ndarray, knots: np.ndarray, shares: sparse.csr_array, rng: np.random.Generator
) -> np.ndarray:
    """For each corner, the random point that best explains the readings of about its time."""
    reach = max(np.abs(places).max(), np.quantile(np.abs(readings.values), 0.99))
    points = rng.uniform(-1, 1, (_POINTS, 3)) * [reach, reach, 0]
    # Devices are more often under the stations than over them, and a start in their plane could never leave it.
    points[:, 2] = -_NOISE_M
    rows, near = sparse.eye_array(len(knots), format="csr"), sparse.eye_array(len(knots), format="csr")
    for shift in range(1, min(len(knots), 1 + round(_WINDOW_S / _KNOT_S))):
        apart = knots[shift:] - knots[:-shift]
        firsts = np.flatnonzero((apart[:, 0] == 0) & (apart[:, 1] <= _WINDOW_S))
        pairs = rows[firsts].T @ rows[firsts + shift]
        near = near + pairs + pairs.T
    weights, spacing = near @ shares.T, 2 * reach / np.sqrt(_POINTS)
    best, least = np.zeros((len(knots), 3)), np.full(len(knots), np.inf)
    for point in points:
        errors = readings.values - readings.signs @ np.linalg.norm(point - places, axis=1)
        losses = weights @ np.log1p(np.square(errors / max(spacing, _NOISE_M)))
        best[losses < least], least = point, np.minimum(losses, least)
    return best


def _fitted(
    readings: _Readings,
    places: np.ndarray,
    shares: sparse.csr_array,
    prior: sparse.csr_array,
    start: np.ndarray,
    calibration: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The (knot, 3) corners, and the offset with the scale. A ``calibration`` that is given stays as it is.

    The scale stretches the site, and the track is fitted in that stretched site. Otherwise the scale would grow, only
    to shrink the track and its accelerations.
    """
    unknowns = np.append(start, np.zeros(2) if calibration is None else calibration)
    links, is_range = readings.signs.tocoo(), readings.signs.sum(axis=1)
    summed = sparse.csr_array((links.data, (links.row, np.arange(links.nnz))))
    coordinates = sparse.kron(shares, sparse.eye_array(3), format="csr")
    for widening in _WIDENINGS:
        # The offset and the scale wait for the last loss, or they would explain the errors of the start. They also
        # need ranges, since differences hardly tell a larger scale from a smaller track.
        free = slice(None if calibration is None and widening == 1 and is_range.any() else -2)
        for _ in range(_STEPS):
            corners, (offset, scale) = unknowns[:-2].reshape(-1, 3), unknowns[-2:]
            ways = (shares @ corners)[links.row] - (1 + scale) * places[links.col]
            distances = np.linalg.norm(ways, axis=1).clip(1e-9)
            directions = ways / distances[:, None]
            errors = readings.values - summed @ distances - offset * is_range
            slopes = (summed @ directions).ravel()
            by_place = sparse.csr_array((slopes, np.arange(slopes.size), np.arange(0, slopes.size + 1, 3)))
            by_scale = -summed @ (directions * places[links.col]).sum(axis=1)
            jacobian = sparse.hstack([by_place @ coordinates, np.column_stack([is_range, by_scale])], format="csr")
            weighted = jacobian.T @ sparse.diags_array(1 / (_NOISE_M**2 + np.square(errors / widening)))
            normal = weighted @ jacobian + prior + _DAMPING * sparse.eye_array(len(unknowns))
            # In the order of time and without pivots, the factors keep the narrow band of the matrix.
            factors = splu(normal.tocsc()[free, free], permc_spec="NATURAL", diag_pivot_thresh=0)
            step = factors.solve((weighted @ errors - prior @ unknowns)[free])
            unknowns[free] += step
            if np.abs(step).mean() < _SETTLED_M:
                break
    return unknowns[:-2].reshape(-1, 3) / (1 + unknowns[-1]), unknowns[-2:]


# With the offset and the scale of the fit in the state, it places new samples too.
placed_by(smoother)(smoother)
