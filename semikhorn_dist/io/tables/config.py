"""Config files: flat TOML with the names of the settings, ``[params]`` for parts, and ``[search]`` for tuning."""

import logging
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import tomli_w

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.tables.keys import by_name, parse_toml
from semikhorn_dist.io.text import read_text
from semikhorn_dist.parts.method import Method
from semikhorn_dist.parts.part import like
from semikhorn_dist.recipes import KINDS
from semikhorn_dist.settings import Settings

log = logging.getLogger(__name__)

_TABLES = "Settings stand at the top of the file, and the only tables are [search] and [params]."


@dataclass(frozen=True)
class Range:
    """A range to search between two values. They are integers if the setting is one."""

    low: float
    high: float

    @property
    def logarithmic(self) -> bool:
        return self.low > 0 and self.high >= 5 * self.low


@dataclass(frozen=True)
class Choices:
    """Search among these values."""

    values: tuple[Any, ...]


Space = dict[str, Range | Choices]


@dataclass(frozen=True)
class Config:
    values: dict[str, Any] = field(default_factory=dict)
    """The settings that the file gives, each checked."""
    search: Space = field(default_factory=dict)


def read_config(path: str | os.PathLike[str], parts: Mapping[str, str] | None = None) -> Config:
    """Read a config file. ``parts`` are named by flags and replace the file's; their parameters can be searched too."""
    text = read_text(Path(path))
    if not text.strip():
        log.warning(f"{path} is empty, so the default settings apply.")
    try:
        table = by_name(parse_toml(text), [*Settings.model_fields, "search"], _TABLES)
        search, values = table.pop("search", {}), settings_in(table, Path(path).parent)
        return Config(values, search_in(search, Method(Settings.checked(**values | dict(parts or {})))))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def format_config(settings: Settings, comment: str = "") -> str:
    """The text of a config file that gives these settings."""
    heading = "".join(f"# {line}\n" for line in comment.splitlines())
    return heading + tomli_w.dumps(settings.model_dump(exclude_none=True))


def settings_in(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Check a table of settings and return their values. The paths of parts are relative to ``folder``."""
    values = {name: _value(name, value) for name, value in table.items()}
    return {name: located(value, folder) if name in KINDS and value else value for name, value in values.items()}


def located(part: str, folder: Path) -> str:
    """Make the path in a part's FILE.py:NAME absolute, so that the name holds from any folder."""
    place, _, name = part.rpartition(":")
    return f"{(folder / Path(place).expanduser()).absolute()}:{name}" if place.endswith(".py") else part


def search_in(table: Any, method: Method) -> Space:
    """Parse a ``[search]`` table into a search space over the method's parameters and the settings."""
    if not isinstance(table, dict):
        raise InputError("search must be a table: write [search] on a line of its own.")
    parameters = {name: entry for name, entry in table.items() if method.takes(name)}
    known = [*(name for name in Settings.model_fields if name not in (*KINDS, "params")), *method.parameters]
    settings = by_name({name: entry for name, entry in table.items() if name not in parameters}, known)
    return {
        name: _space(name, entry, partial(_parameter, method.parameters.get(name)) if method.takes(name) else _value)
        for name, entry in (parameters | settings).items()
    }


def _value(name: str, value: Any) -> Any:
    if isinstance(value, str):
        value = value.strip() if name in KINDS else value.strip().lower()
    checked = getattr(Settings.checked(**{name: value}), name)
    if isinstance(value, bool) and not isinstance(checked, bool):
        raise InputError(f"{name} is {str(value).lower()}, but needs a number.")
    return checked


def _parameter(default: Any, name: str, value: Any) -> Any:
    """Check one value to search for a part's parameter. A whole number becomes a float if the default is one."""
    value = like(default, value)
    if not isinstance(value, bool | int | float | str) or (isinstance(value, float) and not math.isfinite(value)):
        raise InputError(f"[search] has {value!r} for {name}, but can only search numbers, words, true and false.")
    return float(value) if type(value) is int and isinstance(default, float) else value


def _space(name: str, entry: Any, checked: Callable[[str, Any], Any]) -> Range | Choices:
    if not isinstance(entry, list) or len(entry) < 2:
        raise InputError(
            f"[search] has {name} = {entry!r}, but needs [low, high] or a list of choices. "
            "A fixed setting belongs above [search]."
        )
    values = tuple(checked(name, value) for value in entry)
    if {type(value) for value in values} == {int, float}:
        values = tuple(map(float, values))
    if len(set(values)) < len(values) or len({type(value) for value in values}) > 1:
        raise InputError(f"[search] has {name} = {entry!r}, which repeats a value or mixes kinds of them.")
    if isinstance(space := space_of(values), Range) and space.low > space.high:
        raise InputError(f"[search] has {name} = {entry!r}, but the low end must come first.")
    return space


def space_of(values: tuple[Any, ...]) -> Range | Choices:
    """Return a range for two numbers, and choices for anything else."""
    return Choices(values) if len(values) > 2 or isinstance(values[0], bool | str) else Range(*values)
