"""Config files: flat TOML with the names of the settings, and an optional ``[search]`` table for tuning."""

import logging
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomli_w

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.tables.keys import by_name, parse_toml
from semikhorn_dist.io.text import read_text
from semikhorn_dist.settings import Settings

log = logging.getLogger(__name__)

_TABLES = "Settings stand at the top of the file, and the only table is [search]."


@dataclass(frozen=True)
class Range:
    """Search between two values. They are integers if the setting is one."""

    low: float
    high: float

    @property
    def logarithmic(self) -> bool:
        return self.low > 0 and self.high >= 5 * self.low


@dataclass(frozen=True)
class Choices:
    """Search among these values."""

    values: tuple[Any, ...]


@dataclass(frozen=True)
class Config:
    values: dict[str, Any] = field(default_factory=dict)
    """The settings that the file gives, each checked."""
    search: dict[str, Range | Choices] = field(default_factory=dict)


def read_config(path: str | os.PathLike[str]) -> Config:
    text = read_text(Path(path))
    if not text.strip():
        log.warning(f"{path} is empty, so the default settings apply.")
    try:
        table = by_name(parse_toml(text), [*Settings.model_fields, "search"], _TABLES)
        search = table.pop("search", {})
        if not isinstance(search, dict):
            raise InputError("search must be a table: write [search] on a line of its own.")
        spaces = by_name(search, list(Settings.model_fields))
        return Config(
            {name: _value(name, value) for name, value in table.items()},
            {name: _space(name, values) for name, values in spaces.items()},
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def format_config(settings: Settings, comment: str = "") -> str:
    """The text of a config file that gives these settings."""
    heading = "".join(f"# {line}\n" for line in comment.splitlines())
    return heading + tomli_w.dumps(settings.model_dump(exclude_none=True))


def _value(name: str, value: Any) -> Any:
    checked = getattr(Settings.checked(**{name: value.strip().lower() if isinstance(value, str) else value}), name)
    if isinstance(value, bool) and not isinstance(checked, bool):
        raise InputError(f"{name} is {str(value).lower()}, but needs a number.")
    return checked


def _space(name: str, entry: Any) -> Range | Choices:
    if not isinstance(entry, list) or len(entry) < 2:
        raise InputError(
            f"[search] has {name} = {entry!r}, but needs [low, high] or a list of choices. "
            "A fixed setting belongs above [search]."
        )
    values = tuple(_value(name, value) for value in entry)
    if len(set(values)) < len(values):
        raise InputError(f"[search] has {name} = {entry!r}, which repeats a value.")
    if len(values) > 2 or isinstance(values[0], bool | str):
        return Choices(values)
    if values[0] > values[1]:
        raise InputError(f"[search] has {name} = {entry!r}, but the low end must come first.")
    return Range(*values)
