"""Numbers as a table writes them: 1234.5, 1234,5, 1,234.5, 1.234,5 or 1 234,5."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from typing import Any, Self

import numpy as np

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.tables.sheets import UNKNOWN, Row, Sheet

_GROUPED = r"[1-9]\d{{0,2}}(?:[{} ']\d{{3}})+"
_NUMBER = {
    decimal: re.compile(
        rf"[-+]?(?:(?:\d+|{_GROUPED.format(group)})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}


@dataclass(frozen=True)
class Notation:
    """One table's decimal mark. The other mark, a space or an apostrophe may group thousands."""

    decimal: str

    @classmethod
    def of(cls, cells: Iterable[tuple[int, Any]], sheet: Sheet) -> Self:
        """Tell the decimal mark from (line, cell) pairs. 1,5 shows it, while 1,500 could go either way."""
        shown: dict[str, str] = {}
        doubtful: dict[str, str] = {}
        for line, cell in cells:
            if not isinstance(cell, str) or not (marks := re.findall("[.,]", cell)):
                continue
            bare = cell.strip("°NSEWnsew ")
            readings = [decimal for decimal, pattern in _NUMBER.items() if pattern.fullmatch(bare)]
            if len(readings) == 1:
                shown.setdefault(readings[0], f"{cell!r} on line {line}")
            elif readings:
                doubtful.setdefault(marks[0], f"{cell!r} on line {line}")
        if len(shown) > 1:
            raise InputError(
                f"{sheet.source} marks decimals with a point in {shown['.']} and with a comma in "
                f"{shown[',']}. Use one of them throughout."
            )
        if shown:
            sheet.decimal_marks.update(shown)
            return cls(*shown)
        # Other columns may have shown the mark. Else, semicolons are the sign of a spreadsheet with decimal commas.
        usual = min(sheet.decimal_marks) if len(sheet.decimal_marks) == 1 else "," if sheet.delimiter == ";" else "."
        if unusual := doubtful.get("." if usual == "," else ","):
            raise InputError(
                f"{sheet.source}: {unusual} could hold a decimal mark or a thousands separator, and no other "
                "number shows which. Save the table without thousands separators and with four decimals."
            )
        return cls(usual)

    def real(self, cell: Any) -> float | None:
        if not isinstance(cell, str):
            return float(cell) if type(cell) in (int, float) else None
        if not _NUMBER[self.decimal].fullmatch(cell):
            return None
        return float(re.sub(rf"[^-+\deE{self.decimal}]", "", cell).replace(",", "."))

    def whole(self, cell: Any) -> float | None:
        number = self.real(cell)
        return number if number is not None and number.is_integer() else None


def numbers_in(sheet: Sheet, rows: list[Row]) -> np.ndarray:
    """Parse the rows into (row, cell) numbers, NaN for a cell without a value. Each distinct cell is parsed once."""
    lines: dict[Any, int] = {}
    for line, cells in rows:
        lines |= dict.fromkeys(set(cells).difference(lines), line)
    notation = Notation.of(((line, cell) for cell, line in lines.items()), sheet)

    def number(cell: Any, line: int) -> float:
        if str(cell).lower() in UNKNOWN or str(cell).lower() == "-inf":
            return math.nan
        if (found := notation.real(cell)) is None:
            raise InputError(f"{sheet.source}, line {line}: {str(cell)[:40]!r} is not a number. Correct or empty it.")
        return found

    values = {cell: number(cell, line) for cell, line in lines.items()}
    read = map(values.__getitem__, chain.from_iterable(cells for _, cells in rows))
    return np.fromiter(read, np.float64).reshape(len(rows), -1)
