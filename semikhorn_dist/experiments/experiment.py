"""An experiment: every combination of its methods, data, conditions and seeds is one cell."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

from semikhorn_dist.errors import Inapplicable, InputError
from semikhorn_dist.experiments.cell import LOSSES, Cell
from semikhorn_dist.experiments.sources import Source
from semikhorn_dist.io.tables.config import Space
from semikhorn_dist.parts.code import ANY_PARAMETER, Code
from semikhorn_dist.parts.method import Method
from semikhorn_dist.planning.case import OWNER, parse_key
from semikhorn_dist.recipes import KINDS
from semikhorn_dist.settings import Settings

FIRST_TUNING_SEED = 1_000_000
"""Seeds under this are for reported results. Methods are tuned on seeds from this one on."""
_MOST_CELLS = 100_000

Values = dict[str, Any]


@dataclass(frozen=True)
class Data:
    name: str
    source: Source
    seeds: list[int]
    fixed: Values = field(default_factory=dict)
    """The settings and emulated losses that apply to every method on this data."""


@dataclass(frozen=True)
class Contender:
    name: str
    method: Method
    space: Space = field(default_factory=dict)
    """The parameters that are tuned before the comparison. The fields below are the options of that search."""
    trials: int = 20
    sobol: bool = False
    search_seed: int = 0
    tuning_seeds: int = 2


@dataclass(frozen=True)
class Row:
    """A line of the results."""

    data: str
    method: str
    seed: int
    condition: tuple[Any, ...]
    """A value for each varied key."""
    cell: Cell | Inapplicable
    """The row's cell, or the reason why the method does not apply."""


@dataclass(frozen=True)
class Experiment:
    data: list[Data]
    contenders: list[Contender]
    varied: dict[str, list[Any]]
    table: dict[str, Any]
    """The content of the experiment file, with absolute paths."""
    one_at_a_time: bool = False
    """Whether each key is varied alone, while the others keep their first values."""
    metric: str = "mean_error"
    """The metric by which the methods are ranked and drawn."""

    def __post_init__(self) -> None:
        conditions = len(self.conditions) if self.one_at_a_time else math.prod(map(len, self.varied.values()))
        count = len(self.contenders) * conditions * sum(len(data.seeds) for data in self.data)
        if count > _MOST_CELLS:
            raise InputError(f"The experiment has {count:,} cells, but the limit is {_MOST_CELLS:,}. Vary less.")

    @property
    def conditions(self) -> list[tuple[Any, ...]]:
        lists = list(self.varied.values())
        if not self.one_at_a_time:
            return list(product(*lists))
        first = tuple(values[0] for values in lists)
        others = [(*first[:k], value, *first[k + 1 :]) for k, values in enumerate(lists) for value in values[1:]]
        return [first, *others]

    def unchanged(self, condition: Values) -> tuple[str, ...]:
        """The keys that keep their first values while another is varied alone."""
        return tuple(key for key, values in self.varied.items() if self.one_at_a_time and condition[key] == values[0])

    def rows(self, tuned: dict[tuple[str, str], Values] | None = None) -> list[Row]:
        """Return a row for each cell. ``tuned`` holds the values that searches found, by data and method name."""
        rows = []
        for data, condition, contender in product(self.data, self.conditions, self.contenders):
            point = (tuned or {}).get((data.name, contender.name), {})
            cells = self.cells(data, contender, condition, data.seeds, point)
            rows += [Row(data.name, contender.name, s, condition, c) for s, c in zip(data.seeds, cells, strict=True)]
        return rows

    def cells(
        self, data: Data, contender: Contender, condition: tuple[Any, ...], seeds: list[int], point: Values
    ) -> list[Cell | Inapplicable]:
        """Return a cell for each seed. A varied parameter that the method does not take is ignored."""
        of_site, of_method, losses = {}, {}, {}
        for key, value in zip(self.varied, condition, strict=True):
            name = key.removeprefix("params.")
            if key in LOSSES:
                losses[key] = value
            elif self.is_of_method(key):
                of_method[name] = self.code.get((name, value), value) if name in KINDS else value
            else:
                of_site[key] = value
        given = contender.method.settings.model_fields_set
        settings = {name: value for name, value in data.fixed.items() if name not in LOSSES and name not in given}
        losses = {name: as_flag(value) for name, value in (data.fixed | losses).items() if name in LOSSES}
        try:
            source = data.source.under(of_site)
            method = contender.method.but(
                **settings | {k: v for k, v in of_method.items() if k in Settings.model_fields}
            )
            method = method.but(**{name: value for name, value in of_method.items() if method.takes(name)} | point)
            method.check()
        except Inapplicable as reason:
            return [reason] * len(seeds)
        except InputError as error:
            raise InputError(f"The method {contender.name} on the data {data.name}: {error}") from None
        return [Cell(source, method.but(seed=seed), losses) for seed in seeds]

    def is_of_method(self, key: str) -> bool:
        """Whether a varied key is a setting or a parameter, and not one of the site or the survey."""
        name = key.removeprefix("params.")
        taken = {parameter for code in self.code.values() for parameter in code.parameters}
        taken |= {parameter for contender in self.contenders for parameter in contender.method.parameters}
        is_taken = name in taken or (name != key and ANY_PARAMETER in taken)
        if name != key or (is_taken and OWNER.get(key, "settings") == "settings"):
            if not is_taken:
                raise InputError(f"[vary] has {key}, but no part of any method takes the parameter {name!r}.")
            return True
        if is_taken:
            raise InputError(
                f"{key} is both a parameter and a key of the site. Write params.{key} or {OWNER[key]}.{key}."
            )
        return OWNER[parse_key(key)[0]] == "settings"

    @cached_property
    def code(self) -> dict[tuple[str, str], Code]:
        """The code of every part that the experiment names, by kind and name. Each is read once."""
        own = [code for contender in self.contenders for code in contender.method.code.values()]
        for kind in KINDS:
            for name in self.varied.get(kind, ()):
                own += self.contenders[0].method.but(**{kind: name}).code.values()
        return {(code.kind, code.name): code for code in reversed(own)}


def as_flag(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)
