"""Text files as editors and spreadsheets save them."""

import codecs
import logging
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

from semikhorn_dist.digests import digest
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.limits import MOST_TEXT_BYTES, reading

log = logging.getLogger(__name__)

_ANOTHER_SCRIPT = re.compile(rb"[\x80-\xff]{3}")
"""Matches three non-ASCII bytes in a row, a sign of a non-Latin script: Western words have few such runs."""
_DECORATION = re.compile(r"(?m)^```\w*(?=\r?$)|\x1b\[[\d;]*[mK]")
"""Matches what a copied text brings along: Markdown's fences, and a terminal's colour codes."""
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060\x1a"
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u201c": '"', "\u201d": '"', "\u2018": "'", "\u2019": "'", "\r": "\n"}
    | dict.fromkeys(INVISIBLE)
)


def read_bytes(path: Path) -> bytes:
    with reading(path), path.open("rb") as file:
        content = file.read(MOST_TEXT_BYTES + 1)
    if len(content) > MOST_TEXT_BYTES:
        raise InputError(f"{path} is larger than {MOST_TEXT_BYTES >> 20} MiB, the limit for tables and text.")
    return content


def read_text(path: Path) -> str:
    """Read a text file, with its typography made plain and ``\\n`` at the line ends."""
    return plain(decode(read_bytes(path), path))


def decode(content: bytes, path: Path) -> str:
    """The text in ``content``, as it was written."""
    with reading(path):
        text, is_guessed = _decode(content)
    if "\0" in (text := text.rstrip("\0")):  # A logger that loses power may leave zeros at the end.
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{path} is not a text file, or is damaged: line {line} holds a zero byte. Check the path, or save the "
            "file again as text."
        )
    if is_guessed and _ANOTHER_SCRIPT.search(content):
        log.warning(
            f"{path} is not in UTF-8, so any names of stations, devices or floors in it are misspelt and may not match "
            "those of other files. Save it as UTF-8."
        )
    return _DECORATION.sub("", text)


def is_text(head: bytes) -> bool:
    """Whether a file that begins with these bytes is text, even if zero bytes have damaged it."""
    with suppress(UnicodeDecodeError):
        rest = re.sub(r"[\0\s]", "", text := _decode(head)[0])
        return bool(text) and ("\0" not in text or (bool(rest) and rest.isascii() and rest.isprintable()))
    return False


def plain(text: str) -> str:
    """Undo typography: curly quotes, long minus signs, wide digits, and unusual or invisible spaces."""
    return unicodedata.normalize("NFKC", text.replace("\r\n", "\n").translate(_PLAIN))


def _decode(content: bytes) -> tuple[str, bool]:
    """The text, and whether its code page was guessed."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding), False
    even, odd = (content[start:4096:2].count(0) for start in (0, 1))
    if abs(even - odd) > len(content[:4096]) / 4:
        return content.decode("utf-16-be" if even > odd else "utf-16-le"), False
    try:
        return content.decode(), False
    except UnicodeDecodeError:
        # Numbers and headings are ASCII, on which the legacy code pages agree.
        return content.decode("cp1252", errors="replace"), True


def as_cell(text: str) -> str:
    """The text on one line, after an apostrophe if a spreadsheet would run it as a formula. A number is no formula."""
    line = " ".join(text.splitlines())
    is_formula = re.match(r"['\s]*[-+=@]", plain(line)) and not re.fullmatch(r"[-+]?[0-9]*\.?[0-9]+", line)
    return f"'{line}" if is_formula else line


def as_file_name(text: str) -> str:
    """Turn text into a portable file name. Different texts get different names, even where case is ignored."""
    name = re.sub(r"[^a-z0-9+@_-]+", "_", text.lower())[:60]
    return name if name == text and text else f"{name}-{digest(text)[:6]}"
