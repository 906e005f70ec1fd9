"""Locate samples from readings at stations with known poses, by minimising a Cauchy loss on ever finer grids.

Anchors, if there are any, give each station's offset and choose the settings. Without them, the settings maximise the
likelihood of the readings, and the loss has the middle one of its scales. Where two kinds of reading are combined,
their scales weigh one against the other, so the scales are then estimated from the residuals.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.numerics.threads import threaded
from semikhorn_dist.parts.survey import Survey
from semikhorn_dist.station.paths.arrivals import centred

_CELLS = (40, 7, 7, 7, 7, 7, 7, 7, 7, 7)
"""The points along each side of the successive grids. Each grid spans three cells of the one before."""
_BATCH, _MOST_TRIED = 64, 128
_LENGTH_SCALES_M, _ANGLE_SCALES = (0.15, 0.5, 1.5), (0.003, 0.03, 0.15)
"""The scales of the Cauchy loss that are tried, in metres and in radians."""
_LATENESS = (0.0, 0.05, 0.3)
"""The widenings of the scale for positive errors that are tried, as fractions of the range. Walls and echoes only
add."""
_DROPS_M = (0.0, 1.5, 3.0, 6.0, 9.0, 12.0)
"""The heights of the lowest station above the devices that are tried."""


@dataclass(frozen=True)
class Fixes:
    """Readings of one kind at stations with poses, and the settings under which they are turned into positions."""

    kind: str
    """"range" or "arrival", in the unit of the poses; "azimuth"; or "cosine", of the angle to an array's axis."""
    values: np.ndarray
    """The (sample, station) readings, NaN where there is none."""
    poses: np.ndarray
    """(station, 4): x, y, the height above the lowest, and the facing in radians."""
    periods: np.ndarray
    """The (station,) period after which a reading wraps around."""
    box: np.ndarray
    """(2, 2): the lowest and the highest corner of the ground that is searched."""
    scale: float = 1.0
    lateness: float = 0.0
    drop: float = 0.0
    sign: float = 1.0
    """The sign of angles, 1 or -1, since stations may count them either way round."""
    offsets: np.ndarray | float = 0.0

    def residuals(self, samples: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the (sample, point, station) residuals at (sample, point, 2) candidate positions."""
        ways = ((points @ [1, 1j])[..., None] - self.poses[:, :2] @ [1, 1j]) * np.exp(-1j * self.poses[:, 3])
        ranges = np.hypot(np.abs(ways), self.poses[:, 2] + self.drop) + 1e-12
        expected = np.angle(ways) if self.kind == "azimuth" else ways.imag / ranges if self.kind == "cosine" else ranges
        found = self.sign * self.values[samples, None] - self.offsets - expected
        if self.kind == "arrival":
            # The time of sending is unknown, so residuals count from one station's, and then from their median.
            first = np.take_along_axis(found, np.isfinite(found).argmax(axis=2, keepdims=True), axis=2)
            found = self._wrapped(found - first)
            found = found - _median(found)
        return self._wrapped(found)

    def losses(self, samples: np.ndarray, points: np.ndarray, step: float) -> np.ndarray:
        """(sample, point): minus the log-likelihood, on a grid whose points are ``step`` apart."""
        residuals, is_length = self.residuals(samples, points), self.kind in ("range", "arrival")
        # A coarse grid misses every reading by about half its step.
        scale = max(self.scale, step / 2 / (1 if is_length else np.ptp(self.box, axis=0).max() / 4))
        late = scale + self.lateness * np.nan_to_num(np.abs(self.values[samples, None]))
        misfits = np.log1p(np.square(residuals / np.where(residuals > 0, late, scale)))
        return np.nansum(misfits + np.log(scale + late), axis=2)

    def _wrapped(self, residuals: np.ndarray) -> np.ndarray:
        if not (wraps := np.isfinite(self.periods)).any():
            return residuals
        return np.where(wraps, centred(residuals, np.where(wraps, self.periods, 1)), residuals)

    def calibrated(self, anchors: np.ndarray, places: np.ndarray) -> "Fixes":
        """Return a copy with each station's offset set to the medoid of its residuals at the anchors."""
        residuals = self.residuals(anchors, places[:, None])[:, 0].T
        apart = np.abs(self._wrapped((residuals[:, :, None] - residuals[:, None]).T).T)
        spreads = np.where(np.isnan(residuals), np.inf, np.nansum(apart, axis=2))
        return replace(self, offsets=np.nan_to_num(np.take_along_axis(residuals, spreads.argmin(1)[:, None], 1)[:, 0]))


def crossed(kinds: list[Fixes], survey: Survey) -> np.ndarray:
    """Locate all samples from all kinds of reading together. Each kind's settings are tuned and kept in the state."""
    names = "scale", "lateness", "drop", "sign", "offsets", "box"
    if any(f"{fixes.kind} box" not in survey.state for fixes in kinds):
        best = [_tuned(fixes, survey) for fixes in kinds]
        if len(best) > 1 and not survey.is_anchor.any():
            best = _balanced(best)
        found = {f"{fixes.kind} {name}": getattr(fixes, name) for fixes in best for name in names}
        survey.state.update({key: value for key, value in found.items() if key not in survey.state})
    state: dict[str, Any] = survey.state
    tuned = [replace(fixes, **{name: state[f"{fixes.kind} {name}"] for name in names}) for fixes in kinds]
    return _located(tuned, np.arange(len(survey.anchors)))[0]


def _balanced(kinds: list[Fixes]) -> list[Fixes]:
    """Set each kind's Cauchy scale to its median absolute residual at the positions that all kinds give together."""
    some = spread_evenly(np.flatnonzero(np.isfinite(kinds[0].values).any(axis=1)), _MOST_TRIED)
    positions, balanced = _located(kinds, some)[0], []
    for fixes in kinds:
        sizes = np.sort(np.abs(fixes.residuals(some, positions[:, None])[:, 0]))
        # Skip the smallest residuals: a position absorbs about one of each kind, and the time of sending one more.
        spare = sizes[:, 2 if fixes.kind == "arrival" else 1 :]
        balanced.append(replace(fixes, scale=np.nanmedian(spare)) if np.isfinite(spare).any() else fixes)
    return balanced


def _located(kinds: list[Fixes], samples: np.ndarray) -> tuple[np.ndarray, float]:
    """The (sample, 2) positions within the first kind's box, and minus the log-likelihood of all their readings."""
    box = kinds[0].box

    def searched(batch: np.ndarray) -> tuple[np.ndarray, float]:
        # All samples share the first grid, so its ranges and angles are computed once.
        best, reach = box.mean(axis=0)[None], np.ptp(box, axis=0) / 2
        for cells in _CELLS:
            side, step = np.linspace(-1, 1, cells, retstep=True)
            offsets = np.column_stack([side.repeat(cells), np.tile(side, cells)]) * reach
            losses = np.sum([fixes.losses(batch, best[:, None] + offsets, step * reach.max()) for fixes in kinds], 0)
            best, reach = best + offsets[losses.argmin(axis=1)], 1.5 * step * reach
        return best, losses.min(axis=1).sum()

    found, totals = zip(*threaded(searched, np.array_split(samples, 1 + len(samples) // _BATCH)), strict=True)
    return np.concatenate(found), sum(totals)


def fixes_of(answers: list[dict[str, Any]], poses: np.ndarray, survey: Survey) -> Fixes:
    """Collect the stations' answers and (station, 4) poses, keeping the kind of reading that has the most values."""
    counts = {each["kind"]: 0 for each in answers}
    for each in answers:
        counts[each["kind"]] += np.isfinite(each["values"]).sum()
    kind = max(counts, key=lambda name: counts[name])
    is_length = kind in ("range", "arrival")
    facings = np.zeros(len(poses)) if is_length else np.radians(poses[:, 3]) + [each.get("turn", 0) for each in answers]
    is_used = np.array([each["kind"] == kind and np.isfinite(each["values"]).any() for each in answers])
    is_used &= np.isfinite(poses[:, 0] + facings)
    unit = survey.unit_m if is_length else 1.0
    values = (
        np.column_stack([np.broadcast_to(each["values"], len(survey.anchors)) for each in answers])[:, is_used] / unit
    )
    periods = np.array([each.get("period", np.inf) for each in answers])[is_used] / unit
    heights = np.nan_to_num(poses[:, 2] - np.fmin.reduce(poses[:, 2]))
    known = np.vstack([poses[np.isfinite(poses[:, 0]), :2], survey.anchors[survey.is_anchor]])
    # The search reaches past the stations by as far as most ranges do, or else by a part of their span.
    margin = 0.3 * np.ptp(known, axis=0).max()
    if kind == "range" and values.size:
        margin = max(margin, np.nanquantile(np.fmin.reduce(values, axis=1), 0.99))
    box = np.array([known.min(axis=0) - margin, known.max(axis=0) + margin])
    return Fixes(kind, values, np.column_stack([poses[:, :2], heights, facings])[is_used], periods, box)


def _tuned(fixes: Fixes, survey: Survey) -> Fixes:
    has_readings = np.isfinite(fixes.values).any(axis=1)
    anchors = spread_evenly(np.flatnonzero(survey.is_anchor & has_readings), _MOST_TRIED)
    some, places = spread_evenly(np.flatnonzero(has_readings), _MOST_TRIED), survey.anchors[anchors]

    def judged(candidate: Fixes) -> tuple[float, Fixes]:
        if not len(anchors):
            return _located([candidate], some)[1], candidate
        both = (candidate, candidate.calibrated(anchors, places))
        errors = [np.linalg.norm(_located([each], anchors)[0] - places, axis=1).mean() for each in both]
        return min(errors), both[int(np.argmin(errors))]

    is_length = fixes.kind in ("range", "arrival")
    choices: dict[str, Any] = {
        "sign": (1.0,) if is_length else (1.0, -1.0),
        "drop": np.divide(_DROPS_M, survey.unit_m) if fixes.kind != "azimuth" else (0.0,),
        "scale": np.divide(_LENGTH_SCALES_M, survey.unit_m) if is_length else _ANGLE_SCALES,
        "lateness": _LATENESS if fixes.kind == "range" else (0.0,),
    }
    fixes = replace(fixes, scale=choices["scale"][1])
    if not len(anchors):
        del choices["scale"]

    @cache
    def judged_at(sign: float, drop: float, scale: float, lateness: float) -> tuple[float, Fixes]:
        return judged(replace(fixes, sign=sign, drop=drop, scale=scale, lateness=lateness, offsets=0.0))

    def best(name: str, values: Any) -> Fixes:
        candidates = (replace(fixes, **{name: value}) for value in values)
        tried = (judged_at(each.sign, each.drop, each.scale, each.lateness) for each in candidates)
        return min(tried, key=lambda pair: pair[0])[1]

    # Coordinate search: tune one setting after another, twice over, and then the height more finely.
    for name, values in [*choices.items()] * 2:
        fixes = best(name, values)
    for step_m in (1.0, 0.5, 0.25, 0.125) if fixes.kind != "azimuth" else ():
        fixes = best("drop", fixes.drop + np.array([0, -step_m, step_m]) / survey.unit_m)
    # A free position absorbs most of the lateness, so without anchors any sign of it selects the largest value.
    return replace(fixes, lateness=max(_LATENESS)) if fixes.lateness and not len(anchors) else fixes


def _median(values: np.ndarray) -> np.ndarray:
    """Return the median along the last axis, ignoring NaN. ``np.nanmedian`` takes many times as long."""
    ordered, count = np.sort(values, axis=-1), np.isfinite(values).sum(axis=-1, keepdims=True)
    lower, upper = (np.take_along_axis(ordered, middle.clip(0), axis=-1) for middle in ((count - 1) // 2, count // 2))
    return (lower + upper) / 2
