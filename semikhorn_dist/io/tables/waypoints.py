"""Match a survey that gives times to the samples. Each row is a device's position at a moment or during a stay."""

import logging
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from semikhorn_dist.data import Dataset
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.tables.names import Names
from semikhorn_dist.io.tables.numbers import Notation
from semikhorn_dist.io.tables.sheets import UNKNOWN, Sheet, bare_name
from semikhorn_dist.io.tables.times import read_times

log = logging.getLogger(__name__)

_COORDINATES = ("x", "y", "z", "latitude", "longitude")


def by_sample(sheet: Sheet, dataset: Dataset | None, first: int, is_truth: bool = False) -> Sheet:
    """Return the sheet with a row for each sample that it covers, and a column that numbers those from ``first``.

    A moment is the nearest sample, if that is no further than the device's usual step. Of two rows, the nearer counts.
    A sample between two moments that are close in time lies between their positions.
    """
    if dataset is None or dataset.timestamps is None:
        raise InputError(
            f"{sheet.source} tells its samples by time, but the data's times are not known. Name them with "
            "--timestamps, or give the table a column called sample."
        )
    walks = _walks(dataset, dataset.timestamps)
    ends, starts = (_times(sheet, column, dataset.timestamps) for column in ("until", "time"))
    if (backwards := ends < starts).any():
        raise InputError(f"{sheet.source}, line {sheet.rows[backwards.argmax()][0]}: the stay ends before it starts.")
    claims, missed, devices = dict[int, tuple[float, int]](), [], _devices(sheet, walks)
    for row, (name, start, end) in enumerate(zip(devices, starts, np.fmax(starts, ends), strict=True)):
        meant = walks.values() if name is None else [walks[name]] if name in walks else []
        covered = [each for walk in meant if (each := walk.at(start, end))]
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
            "Give both on one clock and in one time zone, and state a unit in the heading, as in time_ms."
        )
    # A truth is often recorded for longer than the data, and none of its rows took work to survey.
    if len(missed) > is_truth * len(sheet.rows) / 2:
        log.warning(
            f"{sheet.source}: no sample was heard at the times of {len(missed)} rows, from line "
            f"{sheet.rows[missed[0]][0]}. They are left out. If they should count, check the clocks."
        )
    track = _Track(sheet, devices, np.where(ends > starts, np.nan, starts))
    steps = {sample: walk.step for walk in walks.values() for sample in walk.samples.tolist()}
    rows = [
        (sheet.rows[row][0], [*track.cells_at(dataset.timestamps[sample], row, steps[sample]), sample + first])
        for sample, (_, row) in claims.items()
    ]
    columns = sheet.columns | {"sample": len(sheet.header)}
    return replace(sheet, header=[*sheet.header, "sample"], columns=columns, rows=rows)


def with_numbered_devices(sheet: Sheet, dataset: Dataset | None) -> Sheet:
    """Restore the rows that look like comments, but begin with a device of the data such as #1."""
    if not sheet.commented or dataset is None or dataset.tracks is None:
        return sheet
    return sheet.with_names(_device_column(sheet), {*dataset.tracks.tolist()}.__contains__)


class _Track:
    """Interpolates a survey's positions between consecutive rows of the same device."""

    def __init__(self, sheet: Sheet, devices: list[str | None], moments: np.ndarray) -> None:
        width = len(sheet.header)
        self._cells, self._moments = [(cells + [""] * width)[:width] for _, cells in sheet.rows], moments
        self._places = [sheet.columns[name] for name in _COORDINATES if name in sheet.columns]
        lines = zip(sheet.rows, self._cells, strict=True)
        self._notation = Notation.of(((line, cells[at]) for (line, _), cells in lines for at in self._places), sheet)
        order = np.lexsort((moments, np.array(devices, str))).tolist()
        self._after = {a: b for a, b in pairwise(order) if devices[a] == devices[b]}
        self._before = {b: a for a, b in self._after.items()}

    def cells_at(self, time: float, row: int, step: float) -> list[Any]:
        """Return the cells of ``row``, with its position interpolated towards the row on the other side of ``time``."""
        cells, own = [*self._cells[row]], self._moments[row]
        other = (self._after if time > own else self._before).get(row, row)
        span = self._moments[other] - own
        # Over more than two steps, a device need not have gone straight.
        if 0 < abs(span) <= 2 * step and 0 < (share := (time - own) / span) < 1:
            for at in self._places:
                start, end = self._notation.real(cells[at]), self._notation.real(self._cells[other][at])
                if start is not None and end is not None:
                    cells[at] = float(start + share * (end - start))
        return cells


class _Walk:
    """One device's samples, in the order of time."""

    def __init__(self, samples: np.ndarray, times: np.ndarray) -> None:
        order = np.argsort(times[samples], kind="stable")
        self.samples, self._times = samples[order], times[samples][order]
        steps = np.diff(np.unique(self._times))
        self.step = float(np.median(steps)) if len(steps) else 0.0

    def at(self, start: float, end: float) -> dict[int, float]:
        """The samples of a stay, or else the nearest one, with how far each is from it in time."""
        low, high = np.searchsorted(self._times, start), np.searchsorted(self._times, end, "right")
        if high > low:
            return dict.fromkeys(self.samples[low:high].tolist(), 0.0)
        around = slice(max(0, low - 1), low + 1)
        gaps = np.maximum(start - self._times[around], self._times[around] - end)
        return {int(self.samples[around][gaps.argmin()]): float(gaps.min())} if gaps.min() <= self.step else {}


def _walks(dataset: Dataset, times: np.ndarray) -> dict[str, _Walk]:
    tracks, timed = np.zeros(len(times), int) if dataset.tracks is None else dataset.tracks, np.isfinite(times)
    return {str(name): _Walk(np.flatnonzero(timed & (tracks == name)), times) for name in np.unique(tracks[timed])}


def _times(sheet: Sheet, column: str, near: np.ndarray) -> np.ndarray:
    """Read the column "time" or "until" as seconds. The end of a stay is in the unit of its start."""
    cells = [(line, *sheet.pick(line, cells, [column])) for line, cells in sheet.rows]
    if column == "until" and column in sheet.columns:
        sheet.use(sheet.header[sheet.columns[column]], "the end of a stay")
    return read_times(sheet, str(sheet.header[sheet.columns["time"]]), cells, near)


def _device_column(sheet: Sheet) -> int | None:
    users = (place for place, name in enumerate(sheet.header) if bare_name(name) in ("user", "userid", "ue", "ueid"))
    return sheet.columns.get("device", next(users, None))


def _devices(sheet: Sheet, walks: dict[str, _Walk]) -> list[str | None]:
    """Return each row's device as the data names it. None if a row names none, or data and table have only one."""
    if (place := _device_column(sheet)) is None:
        return [None] * len(sheet.rows)
    sheet.use(sheet.header[place], "device")
    cells = [sheet.label(cells[place]) if place < len(cells) else "" for _, cells in sheet.rows]
    names, own, found = Names(walks), [*walks], dict[str, str | None](dict.fromkeys(cells))
    for cell in found if len(walks) > 1 or len(found) > 1 else ():
        number = names.place(cell)
        found[cell] = own[number] if number is not None else None if cell.lower() in UNKNOWN else cell
    if {*found.values()}.isdisjoint({None, *walks}):
        raise InputError(f"{sheet.source}: the data has no device {cells[0]!r}. It has {own[:10]}.")
    return [found[cell] for cell in cells]
