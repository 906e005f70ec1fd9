"""A table of data, whose columns are read by their headings."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.options import SourceOptions, flag_of
from semikhorn_dist.io.tables.numbers import numbers_in
from semikhorn_dist.io.tables.quantities import factor_of, name_and_unit
from semikhorn_dist.io.tables.sheets import UNKNOWN, Row, read_sheet, without_point
from semikhorn_dist.io.tables.times import read_times


class Columns:
    """The table in whose header ``choose`` finds the places of the ``wanted`` columns."""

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

        self._sheet = read_sheet(path, find, wanted, header, flag)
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

    @property
    def length(self) -> int:
        return len(self._rows)

    def keep_blank_rows(self) -> None:
        """Where an empty cell means unheard, a row of them is a sample that nobody heard, and keeps its number."""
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
        """(row, name), in the unit of the ``table``. NaN for a cell without a value, or with a mark for unheard."""
        values = numbers_in(self._sheet, self._cells(names))
        values[np.isin(values, marks)] = np.nan
        return values * [factor_of(name, table, self.source) for name in names]

    def positions(self, options: SourceOptions) -> np.ndarray | None:
        """The true ones."""
        if options.positions in (None, "none"):
            return None
        if len(names := self.matching(options.positions or "", "--positions")) not in (2, 3):
            raise InputError(
                f"--positions is {options.positions!r}, but must name 2 or 3 columns of {self.source}, such as x,y."
            )
        return numbers_in(self._sheet, self._cells(names))

    def times(self, name: str) -> np.ndarray:
        return read_times(self._sheet, name, [(line, cell) for line, (cell,) in self._cells([name])])

    def labels(self, name: str, like: Iterable[str] = ()) -> np.ndarray:
        """Those of one ``spelling`` are written as the first of them, or ``like`` these."""
        spelt = {spelling(text): text for text in like}
        return np.array([spelt.setdefault(spelling(str(cell)), str(cell)) for _, (cell,) in self._cells([name])])

    def references(self, name: str, stations: Iterable[str]) -> np.ndarray:
        """Labels that are written like these ``stations``, and empty for a cell such as NaN or n/a."""
        known = [*dict.fromkeys(stations)]
        labels = self.labels(name, known)
        return np.where(np.isin(np.char.lower(labels), [*UNKNOWN]) & ~np.isin(labels, known), "", labels)

    def numbers(self, name: str) -> np.ndarray:
        return numbers_in(self._sheet, self._cells([name]))[:, 0]

    def _cells(self, names: list[str]) -> list[Row]:
        places = [self.header.index(name) for name in names]
        return [(line, [cells[place] for place in places]) for line, cells in self._rows]


@lru_cache(4096)
def spelling(label: str) -> str:
    """The same for names that differ only in case, by a mark at the end, or as 3 and 3.0 do."""
    return without_point(label.lower().rstrip(".,;:")) or label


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
