"""Which column of a table of points is which."""

from typing import Any, Literal

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.tables.sheets import bare_name

Key = Literal["sample", "station"]

# The first spelling of a column that a header holds is taken, so "id" yields to "sample".
_KEYS = {
    "sample": ("sample", "sampleid", "sampleindex", "samplenumber", "sampleno", "samples", "index", "id"),
    "station": (
        "station",
        "stationid",
        "stationindex",
        "stationnumber",
        "stationno",
        "bs",
        "ap",
        "index",
        "id",
        "name",
    ),
}
_VALUES = {
    "x": ("x", "posx", "xpos", "positionx", "easting", "east"),
    "y": ("y", "posy", "ypos", "positiony", "northing", "north"),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "long", "lng"),
    "z": ("z", "posz", "zpos", "positionz", "height", "altitude"),
    "facing_deg": ("facingdeg", "facing"),
}


def find_columns(key: Key, header: list[Any], where: str) -> dict[str, int] | None:
    """Where the key and the values stand, if the row is a header with the key and a pair of coordinates."""
    names = [bare_name(cell) for cell in header]
    spelt = {
        column: spelling
        for column, spellings in ({key: _KEYS[key]} | _VALUES).items()
        if (spelling := next((s for s in spellings if s in names), None))
    }
    if not (spelt.keys() >= {key, "x", "y"} or spelt.keys() >= {key, "latitude", "longitude"}):
        return None
    for spelling in spelt.values():
        if names.count(spelling) > 1:
            raise InputError(f"{where}: {names.count(spelling)} columns are called {spelling}. Keep one.")
    return {column: names.index(spelling) for column, spelling in spelt.items()}
