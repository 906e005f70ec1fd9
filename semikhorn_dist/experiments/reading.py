"""Read experiment files: TOML, as docs/experiments.md describes it. Paths are relative to the file."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, get_args

from semikhorn_dist.errors import InputError
from semikhorn_dist.experiments.cell import LOSSES, Cell
from semikhorn_dist.experiments.experiment import FIRST_TUNING_SEED, Contender, Data, Experiment, Values
from semikhorn_dist.experiments.sources import PATHS, Measured, Simulated
from semikhorn_dist.experiments.tuning import MOST_TUNING_SEEDS
from semikhorn_dist.io.options import JobOptions, SourceOptions
from semikhorn_dist.io.store.dataset import is_url
from semikhorn_dist.io.tables.config import located, read_config, search_in, settings_in
from semikhorn_dist.io.tables.keys import by_name, parse_toml, parse_value
from semikhorn_dist.io.tables.sites import read_site
from semikhorn_dist.io.text import read_text
from semikhorn_dist.parts.method import Method
from semikhorn_dist.planning.case import OWNER, Case, Survey
from semikhorn_dist.recipes import KINDS, built_in_names
from semikhorn_dist.settings import Settings

_SEEDS = 3
_CHOICES: dict[str, tuple[Any, ...]] = {"one_at_a_time": (False, True), "metric": ("mean_error", "p90_error")}
_AT_THE_TOP = ["seeds", "trials", *_CHOICES, "all_data", "data", "vary", "methods"]
_SETTINGS = [name for name in Settings.model_fields if name != "seed"]
_OF_DATA = ["seeds", "config", *LOSSES, *(name for name in _SETTINGS if name not in (*KINDS, "params"))]
_OF_TABLES = {"one_based": bool, "anchor_columns": str, "station_columns": str}
_OF_SEARCHES = {"trials": (1, 10_000), "search_seed": (0, 10**6), "tuning_seeds": (1, MOST_TUNING_SEEDS)}
"""The whole-number options of a search, each with its least and greatest value."""
_SHORT_FLAGS = {
    flag.removeprefix("--").replace("-", "_"): field.name
    for field in fields(SourceOptions)
    for flag in get_args(field.type)[2:]
}


def read_experiment(path: Path) -> Experiment:
    """Read an experiment file, import the parts that it names, and check that every cell can be made."""
    text, folder = read_text(path), path.absolute().parent
    with _within(str(path)):
        table = by_name(parse_toml(text), _AT_THE_TOP)
        seeds = _seeds(table.get("seeds", _SEEDS))
        if not isinstance(common := table.pop("all_data", {}), dict):
            raise InputError("all_data must be a table: write [all_data] on a line of its own.")
        entries = _entries(table, "data", 'site = "hall.toml"')
        for name, entry in entries:
            entry.update(
                {k: v.replace("{name}", name) if isinstance(v, str) else v for k, v in (common | entry).items()}
            )
        data = [_data(name, entry, folder, seeds) for name, entry in entries]
        shared = {"trials": _whole("trials", table["trials"])} if "trials" in table else {}
        contenders = [_contender(name, entry, folder, shared) for name, entry in _entries(table, "methods", "")]
        with _within("[vary]"):
            varied = table["vary"] = _varied(table.get("vary", {}), folder)
        if both := [name for each in contenders for name in each.space if {name, f"params.{name}"} & varied.keys()]:
            raise InputError(f"{both[0]} is both varied and searched. Choose one.")
        experiment = Experiment(data, contenders, varied, table, **_chosen(table))
        if not {row.cell.key for row in experiment.rows() if isinstance(row.cell, Cell)}:
            raise InputError(f"No cell of the experiment applies. {experiment.rows()[0].cell}")
        return experiment


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None


def _entries(table: Values, name: str, example: str) -> list[tuple[str, Values]]:
    entries = table.get(name)
    if not (entries and isinstance(entries, dict) and all(isinstance(entry, dict) for entry in entries.values())):
        lines = f"[{name}.hall], and under it {example}" if example else f"[{name}.auto]"
        raise InputError(f"An experiment needs a table with a name for each of its {name}, such as {lines}.")
    return list(entries.items())


def _unquoted(value: Any) -> Any:
    """A number in quotes counts as that number, as it does for a setting."""
    if isinstance(value, list):
        return [*map(_unquoted, value)]
    return parse_value(value) if isinstance(value, str) and re.fullmatch(r"[0-9.]+", value) else value


def _seeds(value: Any) -> list[int]:
    value = _unquoted(value)
    seeds = list(range(min(value, FIRST_TUNING_SEED + 1))) if type(value) is int else value
    is_sound = isinstance(seeds, list) and all(type(seed) is int and 0 <= seed < FIRST_TUNING_SEED for seed in seeds)
    if not (is_sound and 0 < len(set(seeds)) == len(seeds)):
        raise InputError(
            f"seeds is {value!r}, but must be a count, or a list of different numbers under {FIRST_TUNING_SEED:,}."
        )
    return seeds


def _chosen(table: Values) -> Values:
    for key, choices in _CHOICES.items():
        if table.get(key, choices[0]) not in choices:
            raise InputError(f"{key} is {table[key]!r}, but must be {' or '.join(map(json.dumps, choices))}.")
    return {key: table[key] for key in _CHOICES if key in table}


def _whole(name: str, value: Any) -> int:
    least, most = _OF_SEARCHES[name]
    value = _unquoted(value)
    if type(value) is not int or not least <= value <= most:
        raise InputError(f"{name} is {value!r}, but must be a whole number from {least} to {most:,}.")
    return value


def _path(key: str, value: Any, folder: Path) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{key} is {value!r}, but must be a path in quotes.")
    return value if is_url(value) else str(folder / Path(value.strip()).expanduser())


def _settled(entry: Values, known: list[str], folder: Path) -> None:
    """Normalise an entry in place: respell its keys, merge in its config file, and make its parts' paths absolute."""
    named = by_name(entry, known)
    config = read_config(_path("config", named.pop("config"), folder)).values if "config" in named else {}
    if foreign := [name for name, value in config.items() if name not in known and name != "seed" and value != "auto"]:
        raise InputError(f"Its config gives {foreign[0]}, which belongs to a method. Give the config there.")
    entry.clear()
    entry.update({name: value for name, value in config.items() if name in known} | named)
    entry.update(settings_in({name: entry[name] for name in _SETTINGS if name in entry}, folder))


def _data(name: str, entry: Values, folder: Path, seeds: list[int]) -> Data:
    with _within(f"[data.{name}]"):
        kinds = {key.strip().lower() for key in entry} & {"site", "file"}
        if len(kinds) != 1:
            raise InputError('Give either site = "SITE.toml", to simulate, or file = "DATA", for measured data.')
        source = _simulated(entry, folder) if "site" in kinds else _measured(entry, folder)
        fixed = {key: entry[key] for key in _OF_DATA[2:] if key in entry}
        return Data(name, source, _seeds(entry["seeds"]) if "seeds" in entry else seeds, fixed)


def _simulated(entry: Values, folder: Path) -> Simulated:
    # Keys such as stations.0.x come as tables within tables.
    dotted = {key: entry.pop(key) for key in list(entry) if isinstance(entry[key], dict) or "." in key}
    _settled(entry, ["site", *_OF_DATA, *(key for key, owner in OWNER.items() if owner != "settings")], folder)
    entry.update(_flattened(dotted), site=_path("site", entry["site"], folder))
    values = {key: value for key, value in entry.items() if key not in ("site", *_OF_DATA)}
    return Simulated(Case(read_site(entry["site"]), Settings(), Survey())).under(values)


def _measured(entry: Values, folder: Path) -> Measured:
    flags = [*(field.name for field in fields(SourceOptions)), *_SHORT_FLAGS]
    _settled(entry, [*dict.fromkeys([*PATHS, *flags, *_OF_TABLES, *Survey.model_fields, *_OF_DATA])], folder)
    counts = {key: entry[key] for key in ("anchors", "stations") if type(entry.get(key)) is int}
    paths = {
        key: _path(key, entry[key], folder) for key in PATHS if key not in counts and entry.get(key, "none") != "none"
    }
    entry.update(paths)
    for key, kind in _OF_TABLES.items():
        if not isinstance(entry.get(key, kind()), kind):
            raise InputError(
                f"{key} is {entry[key]!r}, but must be {'true or false' if kind is bool else 'in quotes'}."
            )
    options = {_SHORT_FLAGS.get(key, key): entry[key] for key in flags if key in entry and key not in paths}
    tables = replace(JobOptions(), **{key: entry[key] for key in _OF_TABLES if key in entry})
    survey = {key: _unquoted(entry[key]) for key in Survey.model_fields if key in entry and key not in paths}
    return Measured(paths, SourceOptions().with_flags(options), tables, {}).under(survey | counts)


def _contender(name: str, entry: Values, folder: Path, shared: Values) -> Contender:
    with _within(f"[methods.{name}]"):
        _settled(entry, [*_SETTINGS, "config", "search", "sobol", *_OF_SEARCHES], folder)
        is_built_in = name.strip().lower() in built_in_names("method")
        if not (is_built_in or entry):
            names = ", ".join(built_in_names("method"))
            raise InputError(
                f"This is no built-in method, so say what it is, as in method = 'paper'. They are {names}."
            )
        values = ({"method": name} if is_built_in else {}) | {key: entry[key] for key in _SETTINGS if key in entry}
        params = values.pop("params", None) or {}
        method = Method(Settings.checked(**values)).but(**params)
        options = shared | {key: _whole(key, entry[key]) for key in _OF_SEARCHES if key in entry}
        if not isinstance(sobol := entry.get("sobol", False), bool):
            raise InputError(f"sobol is {sobol!r}, but must be true or false.")
        space = search_in(entry.get("search", {}), method)
        # A parameter without a default starts from the low end of its search.
        required = {
            name for code in method.code.values() for name in code.required
        } - method.settings.given_params.keys()
        method = method.but(**{key: entry["search"][key][0] for key in required & space.keys()})
        method.check()
        return Contender(name, method, space, sobol=sobol, **options)


def _varied(table: Any, folder: Path) -> dict[str, list[Any]]:
    if not isinstance(table, dict):
        raise InputError("This must be a table: write [vary] on a line of its own.")
    varied = {}
    for written, values in _flattened(table).items():
        key = _spelled(written)
        if key in ("method", "seed", "seeds"):
            raise InputError(f"{key} is not varied here. Give a table for each method, and seeds at the top.")
        if not isinstance(values, list) or not values or key in varied:
            raise InputError(f"{key} is {values!r}, but needs one list of values, such as [1, 2].")
        if any(value in values[:place] for place, value in enumerate(values)):
            raise InputError(f"{key} is {values!r}, which repeats a value.")
        varied[key] = [located(value, folder) if key in KINDS and isinstance(value, str) else value for value in values]
    return varied


def _spelled(key: str) -> str:
    """Normalise the spelling of a key of a site, a setting or a loss. A parameter's name stays as it is."""
    name = key.strip().lower().replace("-", "_").replace(" ", "_")
    return name if name in (*OWNER, *LOSSES, "seed", "seeds") else key


def _flattened(table: Values, prefix: str = "") -> Values:
    flat: Values = {}
    for key, value in table.items():
        flat |= _flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat
