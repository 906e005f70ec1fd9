"""Text files as editors and spreadsheets save them."""

import codecs
import unicodedata
from pathlib import Path

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.limits import MOST_TEXT_BYTES, reading

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u201c": '"', "\u201d": '"', "\u2018": "'", "\u2019": "'", "\r": "\n"}
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060\x1a")
)


def read_bytes(path: Path) -> bytes:
    with reading(path), path.open("rb") as file:
        content = file.read(MOST_TEXT_BYTES + 1)
    if len(content) > MOST_TEXT_BYTES:
        raise InputError(f"{path} is larger than {MOST_TEXT_BYTES >> 20} MiB, the limit for tables and text.")
    return content


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


def decode(content: bytes, path: Path) -> str:
    """The text in ``content``, in plain characters and with ``\\n`` at the line ends."""
    with reading(path):
        text = _decode(content)
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Check the path, or save the file again as text.")
    return plain(text)


def plain(text: str) -> str:
    """Undo typography: curly quotes, long minus signs, wide digits, and unusual or invisible spaces."""
    return unicodedata.normalize("NFKC", text.replace("\r\n", "\n").translate(_PLAIN))


def _decode(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    even, odd = (content[start:4096:2].count(0) for start in (0, 1))
    if abs(even - odd) > len(content[:4096]) / 4:
        return content.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return content.decode()
    except UnicodeDecodeError:
        # All that is read from these files is ASCII, on which the legacy code pages agree. Taking
        # the wrong one can only misspell a title or a remark.
        return content.decode("cp1252", errors="replace")


def as_cell(text: str) -> str:
    """On one line, and not starting like a formula, which a spreadsheet would run."""
    return " ".join(text.split()).lstrip("=+-@ ")
