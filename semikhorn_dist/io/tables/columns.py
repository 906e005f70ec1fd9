"""A table with a row a sample, whose columns the user names."""

import logging
import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime, time, timedelta
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.options import flag_of
from semikhorn_dist.io.tables.numbers import Notation
from semikhorn_dist.io.tables.sheets import UNKNOWN, bare_name, read_sheet

log = logging.getLogger(__name__)


class Columns:
    """The table whose header has the columns that ``patterns`` name, such as ``WAP*`` or ``a,b,c``."""

    def __init__(self, path: Path, patterns: str) -> None:
        def find(header: list[Any], where: str) -> dict[str, int] | None:
            places = _matches(header, patterns)
            # With the wrong separator, a pattern would match the whole header as one heading.
            whole = len(places) == 1 and re.search(r"[,;\t|]", str(header[places[0]]))
            return None if whole or len(header) < 2 else {str(header[place]): place for place in places}

        self._sheet = read_sheet(path, find, patterns)
        self.source, self._header = self._sheet.source, [str(heading) for heading in self._sheet.header]
        if not self._sheet.rows:
            raise InputError(f"{self.source} has a header, but no rows.")
        self.chosen = [self._header[place] for place in self._sheet.columns.values()]
        if len(self.chosen) < len(_matches(self._header, patterns)):
            raise InputError(f"{self.source}: several of the columns {patterns} have one name. Rename them.")
        for line, cells in self._sheet.rows:
            self._sheet.check_width(line, cells)
            cells += [""] * (len(self._header) - len(cells))
        self._rows = self._sheet.rows
        # Where an empty cell means unheard, a row of them is a sample that nobody heard, and keeps its number.
        if any("" in cells for cells in self._cells(self.chosen)):
            last = self._rows[-1][0]
            blank = [(line, [""] * len(self._header)) for line in self._sheet.blank_lines if line < last]
            self._rows = sorted(self._rows + blank)

    def matching(self, patterns: str, flag: str) -> list[str]:
        if not (places := _matches(self._header, patterns)):
            others = [name for name in self._header if name not in self.chosen]
            raise InputError(f"{flag} is {patterns!r}, but {self.source} has no such column. It has {others[:20]}.")
        return [self._header[place] for place in places]

    def named(self, chosen: str | None, standard: str) -> str | None:
        """The column that an option chooses, or else the one with the option's own name, singular or plural."""
        if chosen is None:
            return next((name for name in self._header if bare_name(name) in (standard, standard[:-1])), None)
        return None if chosen == "none" else self.matching(chosen, flag_of(standard))[0]

    def numbers(self, names: list[str]) -> np.ndarray:
        """(row, name), NaN for a cell without a value."""
        lines: dict[Any, int] = {}
        for (line, _), cells in zip(self._rows, self._cells(names), strict=True):
            lines |= dict.fromkeys(set(cells).difference(lines), line)
        notation = Notation.of(((line, cell) for cell, line in lines.items()), self._sheet)
        values = {cell: self._number(cell, notation, line) for cell, line in lines.items()}
        cells_read = map(values.__getitem__, chain.from_iterable(self._cells(names)))
        return np.fromiter(cells_read, np.float64).reshape(len(self._rows), len(names))

    def times(self, name: str) -> np.ndarray:
        """Seconds, from numbers or from dates as ISO 8601 or a workbook writes them."""
        cells = [cell for (cell,) in self._cells([name])]
        if not any(isinstance(cell, datetime | time | timedelta) or ":" in str(cell) for cell in cells):
            times = self.numbers([name])[:, 0]
            known = np.unique(times[np.isfinite(times)])
            if len(known) > 1 and 30_000 < known[0] < known[-1] < 60_000 and np.median(np.diff(known)) < 5e-4:
                log.warning(f"{self.source}: {name} looks like a spreadsheet's days, but is taken as seconds.")
            return times
        return np.array([self._seconds(cell, line) for cell, (line, _) in zip(cells, self._rows, strict=True)])

    def labels(self, name: str) -> np.ndarray:
        return np.array([str(cell) for (cell,) in self._cells([name])])

    def _cells(self, names: list[str]) -> Iterator[list[Any]]:
        places = [self._header.index(name) for name in names]
        return ([cells[place] for place in places] for _, cells in self._rows)

    def _number(self, cell: Any, notation: Notation, line: int) -> float:
        if str(cell).lower() in UNKNOWN or str(cell).lower() == "-inf":
            return math.nan
        if (number := notation.real(cell)) is None:
            raise InputError(f"{self.source}, line {line}: {str(cell)[:40]!r} is not a number. Correct or empty it.")
        return number

    def _seconds(self, cell: Any, line: int) -> float:
        if isinstance(cell, timedelta):
            return cell.total_seconds()
        if (text := str(cell)).lower() in UNKNOWN:
            return math.nan
        try:
            moment = datetime.fromisoformat(
                f"1970-01-01 {text}" if re.match(r"\d\d:", text) else text.replace("/", "-")
            )
        except ValueError:
            raise InputError(
                f"{self.source}, line {line}: {text[:40]!r} is neither seconds nor a time as 2024-01-31 12:00:00.5."
            ) from None
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _matches(header: list[Any], patterns: str) -> list[int]:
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
