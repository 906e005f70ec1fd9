"""Site files: TOML with the keys of :class:`Site`."""

import json
import os
from pathlib import Path
from typing import Any

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.tables.keys import by_name, parse_toml
from semikhorn_dist.io.text import read_text
from semikhorn_dist.simulation.radio import Radio
from semikhorn_dist.simulation.site import Hardware, Mount, Site, Table


def read_site(path: str | os.PathLike[str]) -> Site:
    """Read a site file, and check that its geometry is possible."""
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
    return site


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
