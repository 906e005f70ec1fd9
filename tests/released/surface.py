"""What programs can rely on. To pin a release: python -m tests.released.surface > tests/released/COMMIT.json"""

import inspect
import json
from dataclasses import is_dataclass
from pathlib import Path

import numpy as np
import typer
from pydantic import BaseModel

import semikhorn_dist as sk
from semikhorn_dist.cli import build_app
from tests.released.routes import routes

SCENES = {
    "plain": {"users": 300},
    "rich": {"users": 300, "walls": 4, "scatterers": 3, "shadowing_db": 2, "missed_pilots": 0.1, "seed": 5},
}


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    defaults = (None if p.default is p.empty else getattr(p.default, "__name__", repr(p.default)) for p in listed)
    return [[p.name, p.kind.name, default] for p, default in zip(listed, defaults, strict=True)]


def library():
    """The parameters of every public function, class and method; None for what cannot be called."""
    found = {}
    for name in sk.__all__:
        value = getattr(sk, name)
        found[name] = None if inspect.isclass(value) and issubclass(value, Exception) else parameters(value)
        if is_dataclass(value) or value in (sk.SemiKhorn, sk.Tracker):
            for member in vars(value):
                if not member.startswith(("_", "set_")):
                    attribute = getattr(value, member)
                    found[f"{name}.{member}"] = parameters(attribute) if callable(attribute) else None
        elif inspect.isclass(value) and issubclass(value, BaseModel):
            found[f"{name}.checked"] = parameters(value.checked)
    return found


def commands():
    """Each command's arguments in order, and its flags, with whether each is required and its default."""
    found = {}
    for name, command in typer.main.get_command(build_app()).commands.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        found[name] = {f"argument {place}": [p.required, repr(p.default)] for place, p in enumerate(arguments)}
        for option in command.params:
            if option not in arguments:
                found[name] |= {flag: [option.required, repr(option.default)] for flag in option.opts}
    return found


def scenes():
    """Random projections of each scene's positions and CSI, which any change of a value would move."""
    found, sites = {}, {name: sk.Scenario(**options) for name, options in SCENES.items()}
    sites["site file"] = sk.read_site(Path(__file__).with_name("site.toml"))
    for name, site in sites.items():
        scene = sk.simulate(site)
        arrays = [scene.positions, scene.station_positions, scene.station_azimuths_deg]
        arrays += [] if scene.timestamps is None else [scene.timestamps, scene.frequencies_hz / 1e9]
        arrays += [station.values[:].view(np.float32) for station in scene.stations]
        found[name] = [float(a.ravel() @ np.cos(np.arange(a.size) ** 2.0)) for a in arrays]
    return found


if __name__ == "__main__":
    sections = {"library": library(), "commands": commands(), "scenes": scenes(), "routes": routes()}
    lines = (
        f' "{title}": {{\n' + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in entries.items()) + "\n }"
        for title, entries in sections.items()
    )
    print("{\n" + ",\n".join(lines) + "\n}")
