"""Find the named columns of a table in a CSV file or a workbook, under whatever stands above them."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence import KINDS
from semikhorn_dist.io.limits import MOST_TEXT_BYTES, reading
from semikhorn_dist.io.text import INVISIBLE, decode, is_text, plain, read_bytes

Row = tuple[int, list[Any]]
"""A line number, from 1, and that line's cells."""

Finder = Callable[[list[Any], str], dict[str, int] | None]
"""A function of a row and its location for messages. If the row is the header, it returns the columns' indices."""

UNITS = sorted({unit for kind in KINDS.values() for unit in (kind.unit, *kind.units)} - {"in"})
"""The units of all kinds of reading. Inches are left out, since a heading may well end in "in"."""
_UNIT = re.compile(rf"[(\[](.*)[)\]]|[\s_/]+(?:in )?({'|'.join(UNITS)}|feet|degrees|[a-z]*met(?:re|er)s|[µμ]s)$|(°)")
_TOTAL = re.compile(r"(grand )?(total|sum|summe|mean|average)s?:?", re.IGNORECASE)
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 100
UNKNOWN = {"", "nan", "na", "n/a", "#n/a", "nat", "<na>", "null", "none", "-"}
"""How a cell says that it has no value, in lower case."""


@dataclass(frozen=True)
class Sheet:
    """The rows under a header."""

    source: str
    """The file, and the sheet if it is a workbook, for messages."""
    header: list[Any]
    columns: dict[str, int]
    """The index of each wanted column."""
    rows: list[Row]
    delimiter: str | None
    blank_lines: list[int]
    """The lines under the header that have separators, and nothing between them."""
    commented: list[Row] = field(default_factory=list)
    """The rows that begin with # but have a cell for each heading. The # may be part of a name."""
    written: dict[str, str] = field(default_factory=dict)
    """The original spelling of each cell whose typography was normalised, by its plain form."""
    uses: dict[str, str] = field(default_factory=dict)
    """How the columns were read, by heading. Copies of the sheet share it."""
    decimal_marks: set[str] = field(default_factory=set)
    """The decimal marks seen in the columns that were read so far. Copies of the sheet share it."""

    def use(self, heading: Any, how: str) -> None:
        self.uses[str(heading)] = how

    def label(self, cell: Any) -> str:
        """A cell that holds a name, as it was written."""
        return self.written.get(cell, cell) if isinstance(cell, str) else str(cell)

    def with_names(self, column: int | None, is_name: Callable[[str], bool]) -> "Sheet":
        """Restore the commented rows that begin with a name such as #1, if the ``column`` of names is the first."""
        named = {line for line, cells in self.commented if column == 0 and is_name(self.label(cells[0]))}
        if not named:
            return self
        rows = sorted([*self.rows, *(row for row in self.commented if row[0] in named)])
        return replace(self, rows=rows, commented=[row for row in self.commented if row[0] not in named])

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


_READ: ContextVar[list[Sheet]] = ContextVar("sheets")


@contextmanager
def sheets_read() -> Iterator[list[Sheet]]:
    """Yield a list that collects the sheets which are read meanwhile."""
    before = _READ.set(sheets := list[Sheet]())
    try:
        yield sheets
    finally:
        _READ.reset(before)


def unit_of(heading: Any) -> str:
    """Return the unit in a heading in lower case, or an empty string."""
    found = _UNIT.search(str(heading).lower())
    return "".join(found.groups("")).strip() if found else ""


def without_unit(heading: str) -> str:
    return re.sub(_UNIT.pattern, "", heading, flags=re.IGNORECASE).strip()


def bare_name(heading: Any) -> str:
    """A heading in lower case, without its unit and its punctuation."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", str(heading).lower()))


def is_table(path: Path) -> bool:
    """Whether a file is a workbook or begins as text."""
    with path.open("rb") as file:
        head = file.read(512)
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            return "[Content_Types].xml" in archive.namelist()
    return head.startswith(_OLD_WORKBOOK) or is_text(head)


def read_sheet(path: Path, find: Finder, wanted: str, header: str | None = None, flag: str = "") -> Sheet:
    """Read the table whose header ``find`` recognises. ``wanted`` names the columns in the error if none is found.

    ``header`` gives comma-separated headings for a table without any. ``flag`` is the flag that sets it, if one does.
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
        sheet = read(content, path, partial(_find_table, find=find, named=named), no_header)
    _READ.get([]).append(sheet)
    return sheet


def _from_text(
    content: bytes, path: Path, table_in: Callable[..., Sheet | None], no_header: Callable[[str], InputError]
) -> Sheet:
    original = decode(content, path)
    text = plain(original)
    if not text.strip():
        raise InputError(f"{path} is empty. Save the table again.")
    faults = []
    for delimiter in _DELIMITERS:
        try:
            sheet = table_in(_split(text, delimiter, path), str(path), delimiter)
        except _OpenQuote as fault:  # It may be closed under the right delimiter.
            faults.append(fault)
            continue
        if sheet and not original.isascii():
            rows = csv.reader(io.StringIO(original, newline=None), delimiter=delimiter, skipinitialspace=True)
            with suppress(csv.Error):  # Its quotes may pair up only once their typography is undone.
                return replace(sheet, written=_as_written({*chain.from_iterable(rows)}))
        if sheet:
            return sheet
    raise faults[0] if faults else no_header(f"It begins with {text.strip().partition(chr(10))[0][:80]!r}.")


class _OpenQuote(InputError):
    """A quote is never closed."""


def _as_written(cells: set[str]) -> dict[str, str]:
    """Map plain forms to their original spelling, for the cells that the table never writes plainly."""
    bare = {cell.strip().strip(INVISIBLE) for cell in cells} | {""}
    return {_trim(cell): cell for cell in sorted(bare) if not cell.isascii() and _trim(cell) not in bare}


def _split(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    if delimiter == " ":  # numpy.savetxt writes a # before the header, which is not a column.
        text = re.sub(r"(?im)^# *(?=(sample|station|device|t|time\w*)\b)|^ +| +$", "", text)
    lines = io.StringIO(text)
    # The line after the last one shows whether a quote was left open, which would swallow rows.
    reader = csv.reader(_ending_with(lines, "\0"), delimiter=delimiter, skipinitialspace=True)
    # Equal cells become one object, which lets a table of millions of powers fit in memory.
    line, trim = 1, cache(_trim)
    for cells in reader:
        if cells == ["\0"]:
            return
        if cells and cells[-1].endswith("\0"):
            raise _OpenQuote(f"{path}, line {line}: a quote is opened and never closed.")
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
    with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions.
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # Some writers state too few rows.
            texts = set[str]()
            if sheet := table_in(_rows_of(page, texts), f"{path}, sheet {page.title!r}", None):
                found[page.title] = replace(sheet, written=_as_written(texts))
    if len(found) > 1:
        raise InputError(f"{path} has a table on each of the sheets {list(found)}. Save the one you mean alone.")
    if not found:
        raise no_header(f"Its sheets are {book.sheetnames}.")
    return found.popitem()[1]


def _rows_of(page: Any, texts: set[str]) -> Iterator[Row]:
    """A worksheet's rows. Its ``texts`` are collected as they were written."""
    for line, cells in enumerate(page.iter_rows(values_only=True), 1):
        texts.update(cell for cell in cells if isinstance(cell, str))
        yield line, [*map(_trim, cells)]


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
        first = next((row for row in filled if not _is_remark(row[1], len(named))), None)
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
            body, commented = list[Row](), list[Row]()
            for row in filled:
                if row[1] != header:
                    (commented if _is_comment(row[1], columns) else body).append(row)
            if body and _is_units(body, columns):
                units = body.pop(0)[1] + [""] * len(header)
                header = header if named else [*map(_with_unit, header, units)]
            _refuse_totals(body, source)
            commented = [row for row in commented if not _is_remark(row[1], len(header))]
            blanks = [blank for blank in blank_lines if blank > line]
            return Sheet(source, header, columns, body, delimiter, blanks, commented)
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


def _is_remark(cells: list[Any], width: int) -> bool:
    """Whether a row begins with # and cannot be one of data, which has this ``width`` and some number in it."""
    has_number = any(re.fullmatch(r"[-+]?\d[\d.,]*", str(cell)) for cell in cells[1:])
    return str(cells[0]).startswith("#") and not (len(cells) == width and has_number)


def _trim(cell: Any) -> Any:
    if isinstance(cell, str):
        return (cell if cell.isascii() else plain(cell)).strip()
    return "" if cell is None else cell


def _no_header(path: Path, wanted: str, flag: str, found: str) -> InputError:
    return InputError(
        f"{path} has no header with the columns {wanted}. {found} Name the columns in a row above the numbers"
        + (f", or with {flag}." if flag else ".")
    )
