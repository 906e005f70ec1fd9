"""An experiment's results: a line for each cell, and means with confidence intervals over the seeds."""

import csv
import io
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from statistics import mode
from typing import Any, Self

import numpy as np
from scipy.special import stdtrit

from semikhorn_dist.evaluation.outcome import Outcome
from semikhorn_dist.experiments.cell import Cell
from semikhorn_dist.experiments.experiment import Experiment, Row
from semikhorn_dist.io.text import as_cell
from semikhorn_dist.planning.sweep import spelled

FIGURES = (
    *("placed", "mean_error", "median_error", "p90_error", "aligned_error"),
    *("trustworthiness", "continuity", "kruskal_stress", "rajski_distance"),
    *("radius90_coverage", "bytes_sent", "seconds"),
    *("expected_error", "height_error", "floor_accuracy"),
    *("bytes_received", "sent_per_link", "fronthaul_seconds"),
)
_WORDS = ("slowest_station", "reason")
CONFIDENCE = 0.95


@dataclass(frozen=True)
class Interval:
    """A mean over seeds, and Student's confidence interval. The ends are NaN with one seed."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        mean, count = float(values.mean()), len(values)
        half = stdtrit(count - 1, (1 + CONFIDENCE) / 2) * values.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan
        return cls(mean, float(mean - half), float(mean + half))

    @classmethod
    def of_ratios(cls, values: np.ndarray) -> Self:
        """The geometric mean, whose interval stays above 0."""
        logs = cls.of(np.log(values.clip(1e-300)))
        return cls(*np.exp(np.clip([logs.mean, logs.low, logs.high], -700, 700)).tolist())


@dataclass(frozen=True)
class Entry:
    """The outcomes of one method on one dataset under one condition, by seed."""

    method: str
    by_seed: dict[int, Outcome]

    @property
    def completed(self) -> dict[int, Outcome]:
        return {seed: outcome for seed, outcome in self.by_seed.items() if outcome.figures}

    def values(self, figure: str) -> np.ndarray:
        """Return the figure's value at each seed that has it."""
        return np.array([each.figures[figure] for each in self.by_seed.values() if figure in each.figures])

    def mean(self, figure: str) -> float:
        return float(values.mean()) if len(values := self.values(figure)) else np.nan

    @property
    def slowest_station(self) -> str:
        """The name of the station whose fronthaul was the slowest at the most seeds. Empty if none was emulated."""
        return mode([each.details.get("slowest_station", "") for each in self.completed.values()] or [""])

    def against(self, other: "Entry", figure: str) -> Interval | None:
        """Return the ratio of this entry's figure to another's, paired by seed: both saw the same data and anchors."""
        pairs = [
            (own.figures[figure], other.by_seed[seed].figures[figure])
            for seed, own in self.by_seed.items()
            if figure in own.figures and other.by_seed[seed].figures.get(figure)
        ]
        return Interval.of_ratios(np.divide(*np.transpose(pairs))) if pairs else None


@dataclass(frozen=True)
class Contest:
    """The entries of all methods on one dataset under one condition."""

    data: str
    condition: dict[str, Any]
    entries: list[Entry]
    metric: str = "mean_error"
    unchanged: tuple[str, ...] = ()
    """The keys that the title leaves out: those at their first values, where one is varied at a time."""

    @property
    def ran(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.completed]

    @property
    def figure(self) -> str:
        """The figure that ranks the methods: the experiment's metric, or the aligned error if a chart has no scale."""
        return self.metric if all(len(entry.values(self.metric)) for entry in self.ran) else "aligned_error"

    @property
    def ranked(self) -> list[Entry]:
        return sorted(self.ran, key=lambda entry: entry.mean(self.figure))

    @property
    def unit(self) -> str:
        return next((each.details["unit"] for entry in self.ran for each in entry.completed.values()), "m")

    @property
    def title(self) -> str:
        named = (f"{key} = {shown(value)}" for key, value in self.condition.items() if key not in self.unchanged)
        return ", ".join([self.data, *named])

    def ratio(self, entry: Entry) -> Interval | None:
        """Return the ratio of an entry's figure to that of the reference, which is the first method that ran."""
        return None if not self.ran or entry is self.ran[0] else entry.against(self.ran[0], self.figure)


@dataclass(frozen=True)
class Results:
    experiment: Experiment
    rows: list[Row]
    outcomes: dict[str, Outcome]
    """The cells' outcomes, by their keys."""

    def outcome(self, row: Row) -> Outcome | None:
        """Return a row's outcome, or None if its cell has yet to run."""
        if isinstance(row.cell, Cell):
            return self.outcomes.get(row.cell.key)
        return Outcome(reason=str(row.cell), is_skipped=True)

    @cached_property
    def contests(self) -> list[Contest]:
        found: dict[tuple[str, str], Contest] = {}
        for row in self.rows:
            condition = dict(zip(self.experiment.varied, row.condition, strict=True))
            empty = Contest(row.data, condition, [], self.experiment.metric, self.experiment.unchanged(condition))
            entries = found.setdefault((row.data, repr(row.condition)), empty).entries
            if not entries or entries[-1].method != row.method:
                entries.append(Entry(row.method, {}))
            entries[-1].by_seed[row.seed] = self.outcome(row) or Outcome()
        return list(found.values())

    def table(self) -> str:
        """The text of results.csv."""
        lines: list[list[Any]] = [["data", "method", "seed", *self.experiment.varied, "status", *FIGURES, *_WORDS]]
        for row in self.rows:
            if outcome := self.outcome(row):
                figures = map(outcome.figures.get, FIGURES)
                words = outcome.details.get("slowest_station"), outcome.reason
                lines.append([row.data, row.method, row.seed, *_cells(row.condition), outcome.status, *figures, *words])
        return _csv(lines)

    def summary(self) -> str:
        """The text of summary.csv."""
        ends = ("", "_low", "_high")
        intervals = [name + end for name in ("mean_error", "aligned_error", "ratio") for end in ends]
        others = [name for name in FIGURES if name not in intervals]
        lines: list[list[Any]] = [
            ["data", "method", *self.experiment.varied, "seeds", *intervals, "reference", "ratio_of", *others]
        ]
        for contest in self.contests:
            for entry in contest.entries:
                errors = [entry.values(name) for name in ("mean_error", "aligned_error")]
                own = [*(Interval.of(each) if len(each) else None for each in errors), ratio := contest.ratio(entry)]
                bounds = [end for each in own for end in (vars(each).values() if each else [None] * 3)]
                against = [contest.ran[0].method, contest.figure] if ratio else ["", ""]
                head = [contest.data, entry.method, *_cells(contest.condition.values()), len(entry.completed)]
                lines.append([*head, *bounds, *against, *map(entry.mean, others)])
        return _csv(lines)


def shown(value: Any) -> str:
    """Return a varied value as text. A user's part is shown without the folder of its file."""
    return spelled(value).rpartition("/")[2] if ".py:" in spelled(value) else spelled(value)


def _cells(condition: Iterable[Any]) -> list[Any]:
    return [shown(value) if isinstance(value, str) else value for value in condition]


def _csv(lines: list[list[Any]]) -> str:
    def cell(value: Any) -> Any:
        if value is None or (isinstance(value, float) and np.isnan(value)):
            return ""
        return as_cell(value) if isinstance(value, str) else spelled(value)

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, line) for line in lines)
    return text.getvalue()
