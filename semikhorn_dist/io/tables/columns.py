"""A table of data, whose columns are read by their headings."""

import logging
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence import KINDS
from semikhorn_dist.io.options import SourceOptions, flag_of
from semikhorn_dist.io.tables.dates import is_time
from semikhorn_dist.io.tables.names import spelling
from semikhorn_dist.io.tables.numbers import numbers_in
from semikhorn_dist.io.tables.quantities import NAMES, factor_of, name_and_unit, unit_stated
from semikhorn_dist.io.tables.sheets import UNKNOWN, Row, Sheet, read_sheet
from semikhorn_dist.io.tables.times import read_times
from semikhorn_dist.readings import StrayReading

log = logging.getLogger(__name__)


class Columns:
    """A table whose header is the first row in which ``choose`` finds columns. ``wanted`` names them for errors."""

    def __init__(
        self,
        path: Path,
        choose: Callable[[list[Any]], list[int]],
        wanted: str,
        header: str | None = None,
        flag: str = "",
    ) -> None:
        def find(headings: list[Any], where: str) -> dict[str, int] | None:
            places = choose(headings)
            # With the wrong separator, a pattern would match the whole header as one heading.
            whole = len(places) == 1 and re.search(r"[,;\t|]", str(headings[places[0]]))
            return None if whole or len(headings) < 2 else {str(headings[place]): place for place in places}

        self._sheet = _without_cut_line(_with_numbered_names(read_sheet(path, find, wanted, header, flag)))
        self.source, self.header = self._sheet.source, [str(heading) for heading in self._sheet.header]
        if not self._sheet.rows:
            raise InputError(f"{self.source} has a header, but no rows.")
        self._chosen = [self.header[place] for place in self._sheet.columns.values()]
        if any(self.header.count(name) > 1 for name in self._chosen):
            twice = max(self._chosen, key=self.header.count)
            raise InputError(f"{self.source}: several of the columns have one name, {twice}. Rename them.")
        for line, cells in self._sheet.rows:
            self._sheet.check_width(line, cells)
            cells += [""] * (len(self.header) - len(cells))
        self._rows = self._sheet.rows
        self._read: dict[str, list[str]] = {}

    @property
    def length(self) -> int:
        return len(self._rows)

    @property
    def lines(self) -> np.ndarray:
        return np.array([line for line, _ in self._rows])

    @property
    def unused(self) -> list[str]:
        return [name for name in dict.fromkeys(self.header) if name not in (*self._sheet.uses, "", "_")]

    def use(self, name: str, how: str) -> None:
        """Note how a column was read, for `inspect`."""
        self._sheet.use(name, how)

    def use_of(self, name: str) -> str:
        return self._sheet.uses.get(name, "")

    def stamped(self) -> list[str]:
        """The columns that begin with a date or a clock time, whatever they are called."""
        first = zip(self.header, self._rows[0][1], strict=False)
        return [name for name, cell in first if name not in self._chosen and is_time(cell)]

    def is_last(self, label: str) -> bool:
        """Whether the table ends with this cell."""
        return str(self._rows[-1][1][-1]) == label

    def keep_blank_rows(self) -> None:
        """Keep blank rows if empty cells mean unheard. Such a row is a sample that nobody heard, and has a number."""
        if any("" in cells for _, cells in self._cells(self._chosen)):
            last = self._rows[-1][0]
            blank = [(line, [""] * len(self.header)) for line in self._sheet.blank_lines if line < last]
            self._rows = sorted(self._rows + blank)

    def matching(self, patterns: str, flag: str) -> list[str]:
        if not (places := matches(self.header, patterns)):
            others = [name for name in self.header if name not in self._chosen]
            raise InputError(f"{flag} is {patterns!r}, but {self.source} has no such column. It has {others[:20]}.")
        return [self.header[place] for place in places]

    def named(self, chosen: str | None, standard: str) -> str | None:
        """The column that an option chooses, or else the one with the option's own name, singular or plural."""
        if chosen is None:
            return next((name for name in self.header if name_and_unit(name)[0] in (standard, standard[:-1])), None)
        return None if chosen == "none" else self.matching(chosen, flag_of(standard))[0]

    def readings(self, names: list[str], table: str, marks: list[float]) -> np.ndarray:
        """Read these columns as (row, name) in the unit of ``table``. Empty cells and ``marks`` give NaN."""
        values = numbers_in(self._sheet, self._cells(names))
        values[np.isin(values, marks)] = np.nan
        self._read[table], kind = names, KINDS[table]
        for name in names:
            unit = unit_stated(name, kind.units) if kind.units else ""
            self.use(name, f"{kind.plural}, in {unit or kind.unit.replace('dbm', 'dBm')}")
        return values * [factor_of(name, table, self.source) for name in names]

    def traced(self, stray: StrayReading) -> InputError:
        """Return the error for an impossible value from :meth:`readings`, with its line and its value in the file."""
        names = self._read[stray.table]
        values = numbers_in(self._sheet, self._cells(names))
        gaps = np.abs(values * [factor_of(name, stray.table, self.source) for name in names] - stray.value)
        row, column = np.unravel_index(np.nanargmin(gaps), gaps.shape)
        mark = f"{values[row, column]:.15g}"
        return InputError(
            f"{self.source}: {names[column]!r} is {mark} for sample {stray.sample}, as on line {self._rows[row][0]}, "
            f"which is unlike the other {KINDS[stray.table].plural}. If it marks a link that was not heard, give "
            f"--unheard {mark}. Otherwise check the unit."
        )

    def positions(self, options: SourceOptions) -> np.ndarray | None:
        """Return the true positions from the columns that --positions names, or None."""
        if options.positions in (None, "none"):
            return None
        if len(names := self.matching(options.positions or "", "--positions")) not in (2, 3):
            raise InputError(
                f"--positions is {options.positions!r}, but must name 2 or 3 columns of {self.source}, such as x,y."
            )
        for name, axis in zip(names, "xyz", strict=False):
            self.use(name, f"true {axis}")
        return numbers_in(self._sheet, self._cells(names))

    def times(self, name: str, near: np.ndarray | None = None) -> np.ndarray:
        return read_times(self._sheet, name, self._column(name), near)

    def labels(self, name: str, like: Iterable[str] = ()) -> np.ndarray:
        """Return a column of names. Variants of one ``spelling`` are written as in ``like``, or else as the first."""
        spelt = {spelling(text): text for text in like}
        cells = [str(cell) for _, cell in self._column(name)]
        found = {cell: spelt.setdefault(spelling(cell), self._sheet.label(cell)) for cell in dict.fromkeys(cells)}
        return np.array([found[cell] for cell in cells])

    def references(self, name: str, stations: Iterable[str]) -> np.ndarray:
        """Return a column of reference stations, spelt like ``stations``, and empty for a cell such as NaN or n/a."""
        known = [*dict.fromkeys(stations)]
        labels = self.labels(name, known)
        return np.where(np.isin(np.char.lower(labels), [*UNKNOWN]) & ~np.isin(labels, known), "", labels)

    def numbers(self, name: str) -> np.ndarray:
        return numbers_in(self._sheet, self._cells([name]))[:, 0]

    def _column(self, name: str) -> list[tuple[int, Any]]:
        place = self.header.index(name)
        return [(line, cells[place]) for line, cells in self._rows]

    def _cells(self, names: list[str]) -> list[Row]:
        places = [self.header.index(name) for name in names]
        return [(line, [cells[place] for place in places]) for line, cells in self._rows]


def _with_numbered_names(sheet: Sheet) -> Sheet:
    """Restore rows that begin with a name such as #1. #cart stays a comment if other rows begin with cart."""
    if not sheet.commented or name_and_unit(sheet.header[0])[0] in NAMES["time"]:
        return sheet
    others = {spelling(str(cells[0])) for _, cells in sheet.rows}
    if name_and_unit(sheet.header[0])[0] in (*NAMES["device"], *NAMES["station"]):
        sheet = sheet.with_names(0, lambda name: spelling(name[1:].strip()) not in others)
    if sheet.commented:
        log.warning(
            f"{sheet.source}, line {sheet.commented[0][0]}: rows that begin with # are left out as comments "
            f"({len(sheet.commented)} in all). If the # is part of a name, put another column first."
        )
    return sheet


def _without_cut_line(sheet: Sheet) -> Sheet:
    """Drop a last line that is cut short, as by a logger that was stopped. Its last cell may be incomplete."""
    widths, full = [len(cells) for _, cells in sheet.rows], len(sheet.header)
    if not sheet.delimiter or len(widths) < 3 or not widths[-1] < full <= min(widths[:-1]):
        return sheet
    log.warning(f"{sheet.source}, line {sheet.rows[-1][0]}: the last line is cut short, and is left out.")
    return replace(sheet, rows=sheet.rows[:-1])


def matches(header: list[Any], patterns: str) -> list[int]:
    """The places of the headings that the patterns match, in any case; none unless each pattern matches one."""
    places = []
    for pattern in patterns.split(","):
        expression = re.compile(re.escape(pattern.strip()).replace(r"\*", ".*") + r"\s*([(\[].*[)\]])?", re.IGNORECASE)
        if not (
            found := [place for place, name in enumerate(header) if name != "" and expression.fullmatch(str(name))]
        ):
            return []
        places += found
    return list(dict.fromkeys(places))
