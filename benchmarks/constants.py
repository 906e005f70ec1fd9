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
_EXPERIMENTS: dict[str, tuple[dict[str, Any], str]] = {
    "paths": ({}, "belief noise priors clocks motion ransac mapping search suspects"),
    "chart": ({"params": {"stage_bearings": False}}, "tracks graph start geodesic radio assess"),
    "poses": ({"anchors": 0, "known_poses": True}, "poses"),
    "readings": ({"reports": "ranges_m"}, "readings"),
    "powers": ({"reports": "rssi_dbm"}, "powers"),
}
"""What each changes of the site or its survey, and the groups of constants that it tries.

The site has one floor, and a comparison tracks nothing live. So the groups ``floors`` and ``filter`` are left out.
"""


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
    return {name: value}


def main(folder: Path, factor: float = 2.0, seeds: int = 1) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for data, (keys, groups) in _EXPERIMENTS.items():
        names = [name for name in constants.DEFAULTS if name.partition("_")[0] in groups.split()]
        changes = {"auto": dict[str, Any]()} | {name: variant(name, factor) for name in names}
        methods = {name: {"params": keys.get("params", {}) | change} for name, change in changes.items()}
        keys = {name: value for name, value in keys.items() if name != "params"}
        table = {"seeds": seeds, "data": {data: {"site": str(_SITE), "anchors": 16} | keys}, "methods": methods}
        (folder / f"{data}.toml").write_text(tomli_w.dumps(table))


if __name__ == "__main__":
    typer.run(main)
