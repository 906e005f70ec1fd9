"""Write an experiment that tries each of the solver's constants at a multiple of its default, on a site that uses it.

python -m benchmarks.constants runs/constants && semikhorn compare runs/constants/paths.toml --out runs/paths
"""

from pathlib import Path
from typing import Any

import tomli_w
import typer

from semikhorn_dist import constants
from semikhorn_dist.errors import InputError

_SITE = Path(__file__).parents[1] / "experiments" / "sites" / "small.toml"
_DATA = {
    "paths": {},
    "readings": {"reports": "ranges_m"},
    "powers": {"reports": "rssi_dbm"},
}
"""What the site's stations give, by the name of the group of constants that needs it. All others are tried on paths."""


def scaled(value: Any, factor: float) -> Any:
    if isinstance(value, tuple):
        return [scaled(each, factor) for each in value]
    return max(1, round(value * factor)) if isinstance(value, int) else value * factor


def variant(name: str, factor: float) -> dict[str, Any]:
    """A share that would pass 1 is divided instead."""
    try:
        constants.checked(name, value := scaled(constants.DEFAULTS[name], factor))
    except InputError:
        value = scaled(constants.DEFAULTS[name], 1 / factor)
    return {"params": {name: value}}


def main(folder: Path, factor: float = 2.0, seeds: int = 1) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    groups = {name: name.partition("_")[0] for name in constants.DEFAULTS if not name.startswith("stage_")}
    for data, keys in _DATA.items():
        names = [name for name, group in groups.items() if data == (group if group in _DATA else "paths")]
        methods: dict[str, Any] = {"auto": {}} | {name: variant(name, factor) for name in names}
        table = {"seeds": seeds, "data": {data: {"site": str(_SITE), "anchors": 16} | keys}, "methods": methods}
        (folder / f"{data}.toml").write_text(tomli_w.dumps(table))


if __name__ == "__main__":
    typer.run(main)
