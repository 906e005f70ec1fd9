"""A survey by time: each row is a moment, or a stay, of a device."""

import logging
from dataclasses import replace

import numpy as np

from semikhorn_dist.data import Dataset
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.tables.sheets import UNKNOWN, Sheet, bare_name
from semikhorn_dist.io.tables.times import read_times

log = logging.getLogger(__name__)


def by_sample(sheet: Sheet, dataset: Dataset | None, first: int) -> Sheet:
    """With a row for each sample that a row covers, and a column that numbers it from ``first``.

    A moment is the nearest sample, if that is no further than the device's usual step. Of two rows, the nearer counts.
    """
    if dataset is None or dataset.timestamps is None:
        raise InputError(
            f"{sheet.source} tells its samples by time, but the data's times are not known. Name them with "
            "--timestamps, or give the table a column called sample."
        )
    starts, ends = (_times(sheet, column) for column in ("time", "until"))
    if (backwards := ends < starts).any():
        raise InputError(f"{sheet.source}, line {sheet.rows[backwards.argmax()][0]}: the stay ends before it starts.")
    walks, claims, missed = _walks(dataset, dataset.timestamps), dict[int, tuple[float, int]](), []
    for row, (name, start, end) in enumerate(zip(_devices(sheet, walks), starts, np.fmax(starts, ends), strict=True)):
        covered = [each for own, walk in walks.items() if name in (None, own) and (each := walk.at(start, end))]
        if len(covered) > 1:
            raise InputError(
                f"{sheet.source}, line {sheet.rows[row][0]}: {len(covered)} devices were heard at this time. Add a "
                f"column called device, with names such as {next(iter(walks))!r}."
            )
        missed += [] if covered else [row]
        for sample, gap in covered[0].items() if covered else ():
            claims[sample] = min(claims.get(sample, (np.inf, row)), (gap, row))
    if not claims:
        spans = (f"{np.nanmin(t):.3f} to {np.nanmax(t):.3f} s" for t in (np.nan_to_num(starts), dataset.timestamps))
        raise InputError(
            f"{sheet.source}: no row is at a sample's time. Its times run from {', and the data from '.join(spans)}. "
            "Give both on one clock, and state a unit in the heading, as in time_ms."
        )
    if missed:
        log.warning(
            f"{sheet.source}: no sample was heard at the times of {len(missed)} rows, from line "
            f"{sheet.rows[missed[0]][0]}. They are left out. If they should count, check the clocks."
        )
    width = len(sheet.header)
    rows = [
        (sheet.rows[row][0], [*(sheet.rows[row][1] + [""] * width)[:width], sample + first])
        for sample, (_, row) in claims.items()
    ]
    return replace(sheet, header=[*sheet.header, "sample"], columns=sheet.columns | {"sample": width}, rows=rows)


class _Walk:
    """One device's samples, in the order of time."""

    def __init__(self, samples: np.ndarray, times: np.ndarray) -> None:
        order = np.argsort(times[samples], kind="stable")
        self._samples, self._times = samples[order], times[samples][order]
        steps = np.diff(np.unique(self._times))
        self._step = float(np.median(steps)) if len(steps) else 0.0

    def at(self, start: float, end: float) -> dict[int, float]:
        """The samples of a stay, or else the nearest one, with how far each is from it in time."""
        low, high = np.searchsorted(self._times, start), np.searchsorted(self._times, end, "right")
        if high > low:
            return dict.fromkeys(self._samples[low:high].tolist(), 0.0)
        around = slice(max(0, low - 1), low + 1)
        gaps = np.maximum(start - self._times[around], self._times[around] - end)
        return {int(self._samples[around][gaps.argmin()]): float(gaps.min())} if gaps.min() <= self._step else {}


def _walks(dataset: Dataset, times: np.ndarray) -> dict[str, _Walk]:
    tracks, timed = np.zeros(len(times), int) if dataset.tracks is None else dataset.tracks, np.isfinite(times)
    return {str(name): _Walk(np.flatnonzero(timed & (tracks == name)), times) for name in np.unique(tracks[timed])}


def _times(sheet: Sheet, column: str) -> np.ndarray:
    """The end of a stay is in the unit of its start."""
    cells = [(line, *sheet.pick(line, cells, [column])) for line, cells in sheet.rows]
    return read_times(sheet, str(sheet.header[sheet.columns["time"]]), cells)


def _devices(sheet: Sheet, walks: dict[str, _Walk]) -> list[str | None]:
    """None where a row names none, or the data has only one."""
    users = (place for place, name in enumerate(sheet.header) if bare_name(name) in ("user", "userid", "ue", "ueid"))
    named = replace(sheet, columns={"device": sheet.columns.get("device", next(users, 10**6))})
    names = [str(*named.pick(line, cells, ["device"])) for line, cells in sheet.rows]
    spelt = {name.lower(): name for name in walks}
    names = [name if name in walks else spelt.get(name.lower().removesuffix(".0"), name) for name in names]
    given = [None if name.lower() in UNKNOWN or (len(walks) == 1 and len({*names}) == 1) else name for name in names]
    if {*given}.isdisjoint({None, *walks}):
        raise InputError(f"{sheet.source}: the data has no device {given[0]!r}. It has {[*walks][:10]}.")
    return given
