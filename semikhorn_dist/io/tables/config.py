"""Config files: flat TOML with the names of the settings, and an optional ``[search]`` table for tuning."""

import difflib
import logging
import os
import re
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomli_w

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.text import read_text
from semikhorn_dist.settings import Settings

log = logging.getLogger(__name__)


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
        table = _by_name(_parse(text), [*Settings.model_fields, "search"])
        search = table.pop("search", {})
        if not isinstance(search, dict):
            raise InputError("search must be a table: write [search] on a line of its own.")
        spaces = _by_name(search, list(Settings.model_fields))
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


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
        raise InputError(
            f"{error}, in {line.strip()[:80]!r}. Write each setting once, as name = value, with words in "
            "quotes, true and false in lower case, and a point for decimals."
        ) from None


def _by_name(table: dict[str, Any], known: list[str]) -> dict[str, Any]:
    """Spell the keys as the settings do, so that ``Latent-Scale`` is ``latent_scale``."""
    named = {}
    for key, value in table.items():
        name = re.sub(r"[-\s]+", "_", key.strip().lower())
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The keys are {', '.join(known)}."
            if isinstance(value, dict) and not close:
                hint = "Settings stand at the top of the file, and the only table is [search]."
            raise InputError(f"Unknown key {key!r}. {hint}")
        if name in named:
            raise InputError(f"{name} is given twice. Remove one.")
        named[name] = value
    return named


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
