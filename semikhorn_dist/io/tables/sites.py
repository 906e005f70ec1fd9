"""Site files: TOML with the keys of :class:`Site`."""

import json
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.tables.keys import by_name, parse_toml
from semikhorn_dist.io.text import read_text
from semikhorn_dist.simulation import suitability
from semikhorn_dist.simulation.radio import Radio
from semikhorn_dist.simulation.site import Hardware, Mount, Site, Table

log = logging.getLogger(__name__)

_WIDEST_M = 10_000
"""An area this wide is suspect: it is what a hall of ten metres measures in millimetres."""
_IN_DBM = (-150, -50)
"""Real receivers' sensitivities in dBm, which are implausible as an SNR. A still lower value is meant to hear all."""
_CLOSEST = 0.2
"""An antenna spacing under this many wavelengths was likely given in metres. λ/2 is under 0.2 m above 750 MHz."""


def read_site(path: str | os.PathLike[str]) -> Site:
    """Read a site file, and check that its geometry is possible.

    Parameters
    ----------
    path : path
        A TOML file with lengths in metres.

    Returns
    -------
    Site

    Examples
    --------
    >>> from pathlib import Path
    >>> import semikhorn_dist as sk
    >>> text = "area = [[0, 0], [20, 0], [20, 10], [0, 10]]\\nstations = [{x = 1, y = 1}, {x = 19, y = 9}]"
    >>> _ = Path("room.toml").write_text(text)
    >>> len(sk.read_site("room.toml").stations)
    2
    """
    text = read_text(Path(path))
    try:
        table = _named(parse_toml(text), Site, "at the top of the file")
        if "hardware" in table:
            table["hardware"] = _named(table["hardware"], Hardware, "in [hardware]")
        if not isinstance(stations := table.get("stations"), list):
            raise InputError("There are no stations. Start each with [[stations]] on a line of its own.")
        table["stations"] = [_named(entry, Mount, f"in station {number}") for number, entry in enumerate(stations)]
        site = Site.checked(**table)
        if site.scene and site.scene.lower().endswith(".xml"):
            site = site.but(scene=str(Path(path).absolute().parent / site.scene))
        Radio(site)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for doubt in (*_doubts(site), *suitability.doubts(site)):
        log.warning(f"{path}: {doubt}")
    return site


def _doubts(site: Site) -> Iterator[str]:
    """Yield warnings of values that are possible, but far more likely given in the wrong unit."""
    if (width := max(max(axis) - min(axis) for axis in zip(*site.area, strict=True))) >= _WIDEST_M:
        yield f"the area is {width / 1e3:g} km wide, and errors will be to match. Lengths are in metres."
    if _IN_DBM[0] < (sensitivity := site.hardware.sensitivity_db) < _IN_DBM[1]:
        yield f"sensitivity_db is {sensitivity:g}, so every link is heard. It is an SNR, such as -10, and not in dBm."
    if close := [mount.spacing for mount in site.stations if mount.spacing < _CLOSEST and mount.grid != (1, 1)]:
        yield f"spacing is {close[0]:g}, at which an array tells few directions. It is in wavelengths, such as 0.5."


def format_site(site: Site, comment: str = "") -> str:
    """The text of a site file, with the keys that were given, each on one line."""
    given = site.model_dump(exclude_unset=True, exclude_none=True)
    hardware, stations = given.pop("hardware", {}), given.pop("stations")
    tables = [("".join(f"# {line}\n" for line in comment.splitlines()), given)]
    tables += [("\n[hardware]\n", hardware)] * bool(hardware) + [("\n[[stations]]\n", mount) for mount in stations]
    # JSON's numbers, strings and lists are TOML's too, and a TOML library would give each coordinate a line.
    return "".join(
        heading + "".join(f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in table.items())
        for heading, table in tables
    )


def _named(table: Any, kind: type[Table], where: str) -> Any:
    if not isinstance(table, dict):
        return table
    homes: dict[type[Table], str] = {
        Site: "at the top of the file, above the first table",
        Hardware: "under [hardware]",
        Mount: "under [[stations]]",
    }
    for key in table.keys() - kind.model_fields.keys():
        for other, home in homes.items():
            if key in other.model_fields:
                raise InputError(f"{key} stands {where}, but belongs {home}.")
    try:
        return by_name(table, list(kind.model_fields))
    except InputError as error:
        raise InputError(f"{where.capitalize()}: {error}") from None
