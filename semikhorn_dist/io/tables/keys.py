"""TOML as people type it, for config files and site files."""

import difflib
import re
import tomllib
from typing import Any

from semikhorn_dist.errors import InputError


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
        if re.fullmatch(r"\[\s*stations\s*]", line.partition("#")[0].strip()):
            raise InputError(f"{error}. Start each station with [[stations]], in double brackets.") from None
        raise InputError(
            f"{error}, in {line.strip()[:80]!r}. Write each setting once, as name = value, with words in "
            "quotes, true and false in lower case, and a point for decimals."
        ) from None


def by_name(table: dict[str, Any], known: list[str], tables: str = "") -> dict[str, Any]:
    """Respell a table's keys as the ``known`` ones, so that ``Latent-Scale`` is ``latent_scale``, and refuse others.

    ``tables`` is the hint to give for an unknown TOML table.
    """
    named = {}
    for key, value in table.items():
        name = re.sub(r"[-\s]+", "_", key.strip().lower())
        if name not in known:
            with_unit = [other for other in known if other.rpartition("_")[0] == name]
            close = (
                [other for other in known if other == f"{name}s"]
                or with_unit
                or difflib.get_close_matches(name, known, n=1)
            )
            hint = f"Did you mean {close[0]!r}?" if close else f"The keys are {', '.join(known)}."
            if isinstance(value, dict) and tables and not close:
                hint = tables
            raise InputError(f"Unknown key {key!r}. {hint}")
        if name in named:
            raise InputError(f"{name} is given twice. Remove one.")
        named[name] = value
    return named


def parse_value(word: str) -> Any:
    """A value on a command line, written as in TOML. A word needs no quotes."""
    try:
        return tomllib.loads(f"value = {word}")["value"]
    except (ValueError, RecursionError):
        return word
