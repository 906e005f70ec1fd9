"""The baseline for ranges, times of arrival and azimuths at stations whose poses are known: robust least squares."""

from itertools import product

import numpy as np

from semikhorn_dist.data import Anchors, Dataset, Poses
from semikhorn_dist.readings import LIGHT_M_PER_S

_CELLS, _LEVELS, _BATCH = (40, 9), 4, 64
_SCALES_M, _RADIANS_A_METRE = (0.15, 0.5, 1.5), 0.2
_LATENESS = (0.0, 0.05, 0.3)
"""The share of a length by which it may be later than early."""
_DEVICE_HEIGHTS = (0.0, 1.5)
"""Under the lowest station."""
_MOST_SAMPLES = 400


class _Readings:
    def __init__(
        self, dataset: Dataset, poses: Poses, anchors: Anchors, scale: float, lateness: float, height: float, sign: int
    ) -> None:
        self._places, self._facings, self._scale = poses.positions[:, :2], np.radians(poses.facing_deg), scale
        self._heights = np.nan_to_num(poses.positions[:, 2] - np.fmin.reduce(poses.positions[:, 2])) + height
        tables = {name: table[:, poses.stations] for name, table in dataset.tables.items()}
        blank, self._has_clock = np.full((dataset.samples, len(poses.stations)), np.nan), "ranges_m" not in tables
        self._lengths = tables.get("ranges_m", LIGHT_M_PER_S * tables.get("arrival_times_s", blank))
        self._azimuths = sign * np.radians(tables.get("azimuths_deg", blank))
        self._lateness = lateness
        if len(anchors):
            late = self._errors(anchors.samples, anchors.positions[:, None])[0][:, 0]
            self._lengths = self._lengths - np.ma.median(np.ma.masked_invalid(late), axis=0).filled(0)

    def _errors(self, samples: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(sample, point, station), of lengths and of azimuths."""
        offsets = (points @ [1, 1j])[..., None] - self._places @ [1, 1j]
        late = self._lengths[samples, None] - np.hypot(np.abs(offsets), self._heights)
        if self._has_clock:
            late -= np.ma.median(np.ma.masked_invalid(late), axis=2, keepdims=True).filled(0)
        return late, (self._azimuths[samples, None] + self._facings - np.angle(offsets) + np.pi) % (2 * np.pi) - np.pi

    def located(self, samples: np.ndarray) -> np.ndarray:
        """The least Cauchy loss, on ever finer grids."""
        found, reach = np.tile(self._places.mean(axis=0), (len(samples), 1)), 0.8 * np.ptp(self._places, axis=0).max()
        for level in range(_LEVELS):
            side, step = np.linspace(-reach, reach, _CELLS[level > 0], retstep=True)
            points, scale = found[:, None] + [*product(side, side)], max(self._scale, step / 2)
            late, turned = self._errors(samples, points)
            late = np.where(late > 0, late / (1 + self._lateness * np.abs(self._lengths[samples, None]) / scale), late)
            loss = np.nansum(np.log1p(np.square([late / scale, turned / scale / _RADIANS_A_METRE])), axis=(0, 3))
            found, reach = points[np.arange(len(points)), loss.argmin(axis=1)], 1.5 * step
        return found


def multilateration(dataset: Dataset, poses: Poses, anchors: Anchors, free: np.ndarray, truth: np.ndarray) -> float:
    """The mean error of evenly spread samples, with the loss, the height and the azimuths' sign that suit a few best.

    Anchors give each station's offset.
    """

    def error(setting: tuple[float, float, float, int], count: int) -> float:
        readings, some = _Readings(dataset, poses, anchors, *setting), free[:: max(1, len(free) // count)]
        found = [readings.located(batch) for batch in np.array_split(some, len(some) // _BATCH + 1)]
        return float(np.linalg.norm(np.vstack(found) - truth[some], axis=1).mean())

    signs = (1, -1) if dataset.azimuths_deg is not None else (1,)
    late, heights = (
        (_LATENESS, _DEVICE_HEIGHTS) if dataset.tables.keys() & {"ranges_m", "arrival_times_s"} else ((0.0,), (0.0,))
    )
    return error(min(product(_SCALES_M, late, heights, signs), key=lambda each: error(each, _BATCH)), _MOST_SAMPLES)
