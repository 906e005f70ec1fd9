"""A sweep: every combination of some keys' values, each with several seeds."""

import csv
import io
import json
import math
import re
from dataclasses import dataclass
from itertools import product
from typing import Any

from semikhorn_dist.errors import InputError
from semikhorn_dist.evaluation.outcome import Outcome
from semikhorn_dist.io.tables.keys import parse_value
from semikhorn_dist.io.text import as_cell, plain
from semikhorn_dist.planning.case import Case, parse_key
from semikhorn_dist.planning.outcome import FIGURES

_MOST_RUNS = 100_000
_COMMA_OUTSIDE_QUOTES = re.compile(r',(?=(?:[^"]*"[^"]*")*[^"]*$)')


@dataclass(frozen=True)
class Run:
    values: tuple[Any, ...]
    """The run's value for each of the sweep's keys."""
    case: Case


class Sweep:
    def __init__(self, base: Case, varied: dict[str, list[Any]], seeds: int) -> None:
        if seeds < 1:
            raise InputError(f"--seeds is {seeds}, but must be at least 1.")
        if (count := seeds * math.prod(map(len, varied.values()))) > _MOST_RUNS:
            raise InputError(f"The sweep has {count:,} runs, but the limit is {_MOST_RUNS:,}. Vary less at a time.")
        self.base, self.varied, self.seeds = base, varied, seeds
        cells = [
            (values, base.with_values(dict(zip(varied, values, strict=True)))) for values in product(*varied.values())
        ]
        self.runs = [Run(values, case.reseeded(step)) for values, case in cells for step in range(seeds)]

    def table(self, outcomes: dict[str, Outcome]) -> str:
        """The text of results.csv, with the runs that have an outcome under their case's key."""
        text = io.StringIO()
        table = csv.writer(text, lineterminator="\n")
        table.writerow([*self.varied, "seed", *FIGURES, "status", "started", "ended", "reason"])
        for run in self.runs:
            if outcome := outcomes.get(run.case.key):
                values = (as_cell(value) if isinstance(value, str) else spelled(value) for value in run.values)
                status, times = "completed" if outcome.figures else "failed", (outcome.started, outcome.ended)
                figures = [*map(outcome.figures.get, FIGURES), status, *(f"{moment:.2f}" for moment in times)]
                table.writerow([*values, run.case.site.seed, *figures, as_cell(outcome.reason)])
        return text.getvalue()


def parse_lists(flag: str, texts: list[str]) -> dict[str, list[Any]]:
    """Read flags of the form KEY=VALUE,VALUE. A value is written as in a site file, but a word needs no quotes."""
    lists: dict[str, list[Any]] = {}
    for text in texts:
        key, _, listed = (part.strip() for part in plain(text).partition("="))
        words = _split(listed)
        if not key or not all(words):
            raise InputError(f"{flag} is {text!r}, but needs KEY=VALUE, with commas between values: snr_db=0,10,20.")
        if parse_key(key) in map(parse_key, lists):
            raise InputError(f"{flag} names {key} twice. Give it once.")
        lists[key] = list(map(parse_value, words))
        if any(value in lists[key][:place] for place, value in enumerate(lists[key])):
            raise InputError(f"{flag} is {text!r}, which repeats a value.")
    return lists


def spelled(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _split(listed: str) -> list[str]:
    """Split a list at the commas outside quotes and brackets."""
    words: list[str] = []
    for piece in _COMMA_OUTSIDE_QUOTES.split(listed):
        if words and words[-1].count("[") > words[-1].count("]"):
            words[-1] += f",{piece}"
        else:
            words.append(piece.strip())
    return words
