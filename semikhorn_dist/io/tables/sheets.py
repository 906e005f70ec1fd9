"""Find the named columns of a table in a CSV file or a workbook, under whatever stands above them."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence import KINDS
from semikhorn_dist.io.limits import MOST_TEXT_BYTES, reading
from semikhorn_dist.io.text import decode, is_text, plain, read_bytes

Row = tuple[int, list[Any]]
"""A line number, from 1, and that line's cells."""

Finder = Callable[[list[Any], str], dict[str, int] | None]
"""Given a row and its place for messages: where the wanted columns stand in it, if it is the header."""

UNITS = sorted({unit for kind in KINDS.values() for unit in (kind.unit, *kind.units)} - {"in"})
"""Those of all kinds of reading. Inches are left out, since a heading may well end in that word."""
_UNIT = re.compile(rf"[(\[](.*)[)\]]|[\s_/]+(?:in )?({'|'.join(UNITS)}|feet|degrees|[a-z]*met(?:re|er)s|[µμ]s)$|(°)")
_TOTAL = re.compile(r"(grand )?(total|sum|summe|mean|average)s?:?", re.IGNORECASE)
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 100
UNKNOWN = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
"""How a cell says that it has no value, in lower case."""


@dataclass(frozen=True)
class Sheet:
    """The rows under a header."""

    source: str
    """The file, and the sheet if it is a workbook, for messages."""
    header: list[Any]
    columns: dict[str, int]
    """Where the wanted columns stand."""
    rows: list[Row]
    delimiter: str | None
    blank_lines: list[int]
    """The lines under the header that have separators, and nothing between them."""

    def unit(self, column: str) -> str:
        """The unit that the header gives for a column, or an empty string."""
        return unit_of(self.header[self.columns[column]])

    def pick(self, line: int, cells: list[Any], columns: Iterable[str]) -> list[Any]:
        """A row's cells in these columns. They are empty for a column that the table lacks."""
        self.check_width(line, cells)
        places = (self.columns.get(column, len(cells)) for column in columns)
        return [cells[place] if place < len(cells) else "" for place in places]

    def check_width(self, line: int, cells: list[Any]) -> None:
        if self.delimiter and any(cells[len(self.header) :]):
            raise InputError(
                f"{self.source}, line {line}: {len(cells)} cells stand under {len(self.header)} headings. "
                "Name every column, and if commas mark decimals, separate the cells with semicolons."
            )
        if self.delimiter == " " and len(cells) < len(self.header):
            raise InputError(f"{self.source}, line {line}: a cell is missing, and spaces do not show which.")


def unit_of(heading: Any) -> str:
    """In lower case, or an empty string."""
    found = _UNIT.search(str(heading).lower())
    return "".join(found.groups("")).strip() if found else ""


def without_unit(heading: str) -> str:
    return re.sub(_UNIT.pattern, "", heading, flags=re.IGNORECASE).strip()


def bare_name(heading: Any) -> str:
    """A heading in lower case, without its unit and its punctuation."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", str(heading).lower()))


def without_point(label: str) -> str:
    """A name such as 3.0 as 3. pandas saves whole numbers so in any column that has an empty cell."""
    return whole[1] if (whole := re.fullmatch(r"(\d+)[.,]0", label)) else label


def is_table(path: Path) -> bool:
    """Whether a file is a workbook or begins as text."""
    with path.open("rb") as file:
        head = file.read(512)
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            return "[Content_Types].xml" in archive.namelist()
    return head.startswith(_OLD_WORKBOOK) or is_text(head)


def read_sheet(path: Path, find: Finder, wanted: str, header: str | None = None, flag: str = "") -> Sheet:
    """The table whose header ``find`` knows. ``wanted`` names its columns for the error that there is none.

    A ``header`` is for a table without one: headings with commas between them. The ``flag`` gives it, if one can.
    """
    content = read_bytes(path)
    if content.startswith(_OLD_WORKBOOK):
        raise InputError(f"{path} is an .xls workbook or has a password. Save it as plain .xlsx or as CSV.")
    named = [heading.strip() for heading in header.split(",")] if header else []
    if named and not find(named, f"The header {header}"):
        raise InputError(f"The header {header} is given for {path}, but it needs the columns {wanted}.")
    with reading(path):
        read = _from_workbook if content.startswith(b"PK\x03\x04") else _from_text
        no_header = partial(_no_header, path, ",".join(named) or wanted, flag)
        return read(content, path, partial(_find_table, find=find, named=named), no_header)


def _from_text(
    content: bytes, path: Path, table_in: Callable[..., Sheet | None], no_header: Callable[[str], InputError]
) -> Sheet:
    text = re.sub(r"(?m)^```\w*$", "", decode(content, path))  # The fence of a table that was copied from Markdown.
    if not text.strip():
        raise InputError(f"{path} is empty. Save the table again.")
    for delimiter in _DELIMITERS:
        if sheet := table_in(_split(text, delimiter, path), str(path), delimiter):
            return sheet
    raise no_header(f"It begins with {text.strip().partition(chr(10))[0][:80]!r}.")


def _split(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    if delimiter == " ":  # numpy.savetxt writes a # before the header, which is not a column.
        text = re.sub(r"(?im)^# *(?=(sample|station)\b)|^ +| +$", "", text)
    lines = io.StringIO(text)
    # The line after the last one shows whether a quote was left open, which would swallow rows.
    reader = csv.reader(_ending_with(lines, "\0"), delimiter=delimiter, skipinitialspace=True)
    # Equal cells become one object, which lets a table of millions of powers fit in memory.
    line, trim = 1, cache(_trim)
    for cells in reader:
        if cells == ["\0"]:
            return
        if cells and cells[-1].endswith("\0"):
            raise InputError(f"{path}, line {line}: a quote is opened and never closed.")
        yield line, [*map(trim, cells)]
        line = reader.line_num + 1


def _ending_with(lines: Iterable[str], last: str) -> Iterator[str]:
    yield from lines
    yield last


def _from_workbook(
    content: bytes, path: Path, table_in: Callable[..., Sheet | None], no_header: Callable[[str], InputError]
) -> Sheet:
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
            rows = enumerate(([*map(_trim, row)] for row in page.iter_rows(values_only=True)), 1)
            if sheet := table_in(rows, f"{path}, sheet {page.title!r}", None):
                found[page.title] = sheet
    if len(found) > 1:
        raise InputError(f"{path} has a table on each of the sheets {list(found)}. Save the one you mean alone.")
    if not found:
        raise no_header(f"Its sheets are {book.sheetnames}.")
    return found.popitem()[1]


def _find_table(
    rows: Iterable[Row], source: str, delimiter: str | None, find: Finder, named: list[str]
) -> Sheet | None:
    blank_lines = []

    def filled_rows() -> Iterator[Row]:
        for line, cells in rows:
            if cells.count("") < len(cells):
                yield line, cells
            elif len(cells) > 1 or not delimiter:
                blank_lines.append(line)

    filled = filled_rows()
    if named:
        first = next((row for row in filled if not str(row[1][0]).startswith("#")), None)
        if first is None or len(first[1]) == 1:
            return None
        if len(first[1]) != len(named) and any(first[1][len(named) :] or [True]):
            raise InputError(
                f"{source}, line {first[0]}: {len(first[1])} cells stand under the {len(named)} headings that were "
                "given. Name every column, with _ for those that are not needed."
            )
        filled = chain([(0, named), first], filled)
    for line, header in islice(filled, _HEADER_WITHIN):
        if columns := find(header, f"{source}, line {line}"):
            body = [row for row in filled if row[1] != header and not _is_comment(row[1], columns)]
            if body and _is_units(body, columns):
                units = body.pop(0)[1] + [""] * len(header)
                header = header if named else [*map(_with_unit, header, units)]
            _refuse_totals(body, source)
            return Sheet(source, header, columns, body, delimiter, [blank for blank in blank_lines if blank > line])
    return None


def _with_unit(heading: Any, unit: Any) -> Any:
    return heading if unit_of(heading) or str(unit).lower() in UNKNOWN else f"{heading} ({str(unit).strip('()[]')})"


def _is_units(body: list[Row], columns: dict[str, int]) -> bool:
    """Whether the first row is a second header: it has words, or dashes as no other row has, where numbers belong."""
    cells = body[0][1]
    words = {str(cells[place]).lower() for place in columns.values() if place < len(cells)}
    if any(re.search(r"\d", word) for word in words):
        return False
    return bool(words - UNKNOWN) or ("-" in words and not any("-" in cells for _, cells in body[1:]))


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


def _no_header(path: Path, wanted: str, flag: str, found: str) -> InputError:
    return InputError(
        f"{path} has no header with the columns {wanted}. {found} Name the columns in a row above the numbers"
        + (f", or with {flag}." if flag else ".")
    )
