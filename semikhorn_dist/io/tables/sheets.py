"""Find the named columns of a table in a CSV file or a workbook, under whatever stands above them."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.limits import MOST_TEXT_BYTES, reading
from semikhorn_dist.io.text import decode, plain, read_bytes

Row = tuple[int, list[Any]]
"""A line number, from 1, and that line's cells."""

# The first spelling of a column that a header holds is taken, so "id" yields to "sample".
_SPELLINGS = {
    "sample": ("sample", "sampleid", "sampleindex", "samplenumber", "sampleno", "samples", "index", "id"),
    "x": ("x", "posx", "xpos", "positionx", "easting", "east"),
    "y": ("y", "posy", "ypos", "positiony", "northing", "north"),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "long", "lng"),
}
_UNIT = re.compile(r"[(\[](.*)[)\]]|[\s_/]+(?:in )?(m|cm|mm|km|ft|deg|degrees|metres|meters)$|(°)")
_TOTAL = re.compile(r"(grand )?(total|sum|summe|mean|average)s?:?", re.IGNORECASE)
_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 100


@dataclass(frozen=True)
class Sheet:
    """The rows under a header."""

    source: str
    """The file, and the sheet if it is a workbook, for messages."""
    header: list[Any]
    columns: dict[str, int]
    """Where sample, x, y, latitude and longitude stand, as far as they do."""
    rows: list[Row]
    delimiter: str | None

    def unit(self, column: str) -> str:
        """The unit that the header gives for a column, or an empty string."""
        found = _UNIT.search(str(self.header[self.columns[column]]).lower())
        return "".join(found.groups("")).strip() if found else ""


def read_sheet(path: Path) -> Sheet:
    content = read_bytes(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an .xls workbook or has a password. Save it as plain .xlsx or as CSV.")
    with reading(path):
        return _from_workbook(content, path) if content.startswith(b"PK\x03\x04") else _from_text(content, path)


def _from_text(content: bytes, path: Path) -> Sheet:
    text = decode(content, path)
    if not text.strip():
        raise InputError(f"{path} is empty. Save the table again.")
    for delimiter in _DELIMITERS:
        if sheet := _find_table(_split(text, delimiter, path), str(path), delimiter):
            return sheet
    raise _no_header(path, f"It begins with {text.strip().partition(chr(10))[0][:80]!r}.")


def _split(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    if delimiter == " ":  # numpy.savetxt writes a # before the header, which is not a column.
        text = re.sub(r"(?im)^# *(?=sample\b)|^ +| +$", "", text)
    lines = io.StringIO(text)
    # The line after the last one shows whether a quote was left open, which would swallow rows.
    reader = csv.reader(_ending_with(lines, "\0"), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for cells in reader:
        if cells == ["\0"]:
            return
        if cells and cells[-1].endswith("\0"):
            raise InputError(f"{path}, line {line}: a quote is opened and never closed.")
        yield line, cells
        line = reader.line_num + 1


def _ending_with(lines: Iterable[str], last: str) -> Iterator[str]:
    yield from lines
    yield last


def _from_workbook(content: bytes, path: Path) -> Sheet:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError(f"{path} is an archive, but not an .xlsx workbook. Save it as .xlsx or as CSV.")
        if (size := sum(member.file_size for member in archive.infolist())) > 4 * MOST_TEXT_BYTES:
            raise InputError(f"{path} unpacks to {size >> 20} MiB; the limit is {MOST_TEXT_BYTES >> 18} MiB.")
    found = {}
    with warnings.catch_warnings(action="ignore"):  # They are about styles and extensions.
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # Some writers state too few rows.
            rows = enumerate(map(list, page.iter_rows(values_only=True)), 1)
            if sheet := _find_table(rows, f"{path}, sheet {page.title!r}", None):
                found[page.title] = sheet
    if len(found) > 1:
        raise InputError(f"{path} has a table on each of the sheets {list(found)}. Save the one you mean alone.")
    if not found:
        raise _no_header(path, f"Its sheets are {book.sheetnames}.")
    return found.popitem()[1]


def _find_table(rows: Iterable[Row], source: str, delimiter: str | None) -> Sheet | None:
    trimmed = ((line, [_trim(cell) for cell in cells]) for line, cells in rows)
    filled = (row for row in trimmed if any(cell != "" for cell in row[1]))
    for line, header in islice(filled, _HEADER_WITHIN):
        if columns := _find_columns(header, f"{source}, line {line}"):
            body = [row for row in filled if row[1] != header and not _is_comment(row[1], columns)]
            if body and _is_units(body[0][1], columns):
                units = body.pop(0)[1] + [""] * len(header)
                header = [f"{name} {unit}" for name, unit in zip(header, units, strict=False)]
            _refuse_totals(body, source)
            return Sheet(source, header, columns, body, delimiter)
    return None


def _is_units(cells: list[Any], columns: dict[str, int]) -> bool:
    """Whether the row under the header is a second header: it has no digit where numbers belong."""
    return not any(re.search(r"\d", str(cells[place])) for place in columns.values() if place < len(cells))


def _refuse_totals(body: list[Row], source: str) -> None:
    """A row of sums or means at the foot can pass for one more point."""
    for line, cells in body[-3:]:
        if label := next((cell for cell in cells if _TOTAL.fullmatch(str(cell))), None):
            raise InputError(f"{source}, line {line}: the row {label!r} sums up the others. Remove it.")


def _is_comment(cells: list[Any], columns: dict[str, int]) -> bool:
    """A leading ``#`` marks a comment, unless it is part of a label such as "#3" in a column of names."""
    return bool(re.match(r"#(?![A-Z/]+[0!?]*$)" if 0 in columns.values() else r"#(\s|$)", str(cells[0])))


def _trim(cell: Any) -> Any:
    if isinstance(cell, str):
        return (cell if cell.isascii() else plain(cell)).strip()
    return "" if cell is None else cell


def _find_columns(header: list[Any], where: str) -> dict[str, int] | None:
    names = [re.sub(r"[\W_]", "", _UNIT.sub("", str(cell).lower())) for cell in header]
    spelt = {
        column: spelling
        for column, spellings in _SPELLINGS.items()
        if (spelling := next((s for s in spellings if s in names), None))
    }
    if not (spelt.keys() >= {"sample", "x", "y"} or spelt.keys() >= {"sample", "latitude", "longitude"}):
        return None
    for spelling in spelt.values():
        if names.count(spelling) > 1:
            raise InputError(f"{where}: {names.count(spelling)} columns are called {spelling}. Keep one.")
    return {column: names.index(spelling) for column, spelling in spelt.items()}


def _no_header(path: Path, found: str) -> InputError:
    return InputError(
        f"{path} has no header with the columns sample,x,y or sample,latitude,longitude. {found} "
        "Name the columns in a row above the numbers."
    )
