"""Recognise the columns of a table of anchors, true positions or poses by their headings."""

import logging
import re
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from semikhorn_dist.errors import InputError
from semikhorn_dist.evidence.kind import METRES
from semikhorn_dist.io.tables.quantities import NAMES, name_and_unit
from semikhorn_dist.io.tables.sheets import Sheet

log = logging.getLogger(__name__)

Key = Literal["sample", "station"]

_OWN_NAMES = {
    "sample": ("sample", "sampleid", "sampleindex", "samplenumber", "sampleno", "samples"),
    "station": ("station", "stationid", "stationindex", "stationnumber", "stationno", "bs", "ap"),
}
_LIKELY_NAMES = {
    "sample": ("user", "userid", "userindex", "ue", "ueid", "packet", "record"),
    "station": ("name",),
}
_COUNTERS = ("", "unnamed0")
"""What pandas calls the column of its index: nothing, or "Unnamed: 0" once it has read that back."""
# The first spelling of a column that a header holds is taken, so "id" yields to "sample".
_KEYS = {key: (*own, "index", "id", *_LIKELY_NAMES[key], *_COUNTERS) for key, own in _OWN_NAMES.items()}
_VALUES = {
    "x": ("x", "posx", "xpos", "positionx", "easting", "east"),
    "y": ("y", "posy", "ypos", "positiony", "northing", "north"),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "long", "lng"),
    "z": ("z", "posz", "zpos", "positionz", "height", "altitude"),
    "facing_deg": ("facingdeg", "facing"),
}
FLOOR_NAMES = ("floor", "floorid", "floorno", "floornumber", "floorname", "storey", "story")
_OF_SAMPLES = {
    "floor": FLOOR_NAMES,
    "time": (*NAMES["time"], "arrival", "start", "starttime", "from"),
    "until": ("until", "departure", "end", "endtime"),
    "device": tuple(name for name in NAMES["device"] if name not in _LIKELY_NAMES["sample"]),
}
_LOOK_MEANT: dict[Key, list[tuple[str, str, str]]] = {
    "sample": [("level|lvl|etage", "floor", "If it names the floors, call it floor: otherwise they count as one.")],
    "station": [
        (
            "(azimuth|az|angle|heading|bearing|orientation|yaw|direction|rotation)(deg|rad)?",
            "facing_deg",
            "If it is where the array faces, call it facing_deg, and count anticlockwise from x: positions without "
            "anchors rest on that.",
        ),
        ("|".join(FLOOR_NAMES), "floor", "Floors are learned from the anchors, so give each of those its floor."),
    ],
}
"""Headings too ambiguous to be read, each with the column that it may mean and the advice for the user."""


def note_unused(sheet: Sheet, key: Key) -> None:
    for heading, name in zip(sheet.header, _names(sheet.header), strict=True):
        for spellings, column, remedy in _LOOK_MEANT[key]:
            if column not in sheet.columns and re.fullmatch(spellings, name):
                log.warning(f"{sheet.source}: the column {heading!r} is not used. {remedy}")


def find_columns(key: Key, header: list[Any], where: str) -> dict[str, int] | None:
    """Where the key and the values stand, if the row is a header with the key or a time, and a pair of coordinates."""
    names = _names(header)
    spelt = {
        column: spelling
        for column, spellings in ({key: _KEYS[key]} | _VALUES | (_OF_SAMPLES if key == "sample" else {})).items()
        if (spelling := next((s for s in spellings if s in names), None)) is not None
    }
    if not (spelt.keys() & {key, "time"} and (spelt.keys() >= {"x", "y"} or spelt.keys() >= {"latitude", "longitude"})):
        return None
    for spelling in spelt.values():
        if names.count(spelling) > 1:
            raise InputError(f"{where}: {names.count(spelling)} columns are called {spelling}. Keep one.")
    return {column: names.index(spelling) for column, spelling in spelt.items()}


def length_unit(sheet: Sheet, column: str) -> str | None:
    """The unit of length that a heading gives, as a key of ``METRES``."""
    unit = name_and_unit(sheet.header[sheet.columns[column]])[1]
    return unit if unit in METRES else None


def is_by_time(sheet: Sheet, count: int, has_times: bool) -> bool:
    """Whether the table identifies its samples by time and not by number. An id that just counts rows is ignored."""
    if "time" not in sheet.columns or "sample" not in sheet.columns:
        return "time" in sheet.columns
    name, numbers = _names(sheet.header)[sheet.columns["sample"]], _numbers(sheet, sheet.columns["sample"], count)
    if name in _OWN_NAMES["sample"] or len(numbers) == count:
        return False
    return _counts_rows(numbers) or (has_times and not numbers)


def with_true_key(sheet: Sheet, key: Key, count: int) -> Sheet:
    """Settle which column numbers the ``count`` samples or stations, since one such as "index" may just count rows."""
    names, place = _names(sheet.header), sheet.columns[key]
    if names[place] in _OWN_NAMES[key] or len(sheet.rows) < 2:
        return sheet
    others = (other for other in range(len(names)) if other not in sheet.columns.values())
    own, numbered = _numbers(sheet, place, count), {other: _numbers(sheet, other, count) for other in others}
    rivals = [p for p, numbers in numbered.items() if numbers and numbers != own and not _counts_rows(numbers)]
    likely = [rival for rival in rivals if names[rival] in _LIKELY_NAMES[key]]
    if _counts_rows(own) and len(likely) == 1:
        log.warning(f"{sheet.source}: taking the column {sheet.header[likely[0]]!r} for the {key}.")
        return replace(sheet, columns=sheet.columns | {key: likely[0]})
    if rival := (rivals if _counts_rows(own) else likely)[:1]:
        headings = (repr(sheet.header[p]) if sheet.header[p] != "" else "without a name" for p in (place, *rival))
        raise InputError(
            f"{sheet.source}: is the {key} in the column {' or in the column '.join(headings)}? "
            f"Call the right one {key}."
        )
    if names[place] in _COUNTERS and _counts_rows(own) and len(own) < count:
        log.warning(
            f"{sheet.source}: the first column only counts the rows, so these are taken for the first {len(own)} "
            f"{key}s. If they are not, add a column called {key}."
        )
    return sheet


def _names(header: list[Any]) -> list[str]:
    """Return the headings' bare names. Only the first may be empty: other empty headings, and "#", become "?"."""
    return [name_and_unit(cell)[0] or ("" if cell == "" and not place else "?") for place, cell in enumerate(header)]


def _numbers(sheet: Sheet, place: int, count: int) -> list[int]:
    """A column's values, if they are distinct whole numbers that could number ``count`` things; else none."""
    cells = [str(cells[place]) for _, cells in sheet.rows if place < len(cells) and cells[place] != ""]
    whole = [re.fullmatch(r"(\d{1,9})([.,]0*)?", cell) for cell in cells]
    numbers = [int(found[1]) for found in whole if found]
    return numbers if len({*numbers}) == len(cells) > len(sheet.rows) / 2 and max(numbers) <= count else []


def _counts_rows(numbers: list[int]) -> bool:
    return bool(numbers) and numbers[0] <= 1 and bool((np.diff(numbers) == 1).all())
