"""The record of a study's trials. It is saved at every change, and a resumed study starts from it alone."""

import csv
import io
import json
import math
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

from semikhorn_dist.io.atomic import write_atomically, write_json
from semikhorn_dist.io.limits import reading
from semikhorn_dist.io.text import as_cell
from semikhorn_dist.tuning.study import ANCHORS, Point, Search


@dataclass
class Trial:
    number: int
    point: Point
    """The values that the trial sets. Empty for the first trial, which runs the given settings."""
    values: Point
    status: Literal["running", "completed", "failed"] = "running"
    error: float = math.inf
    started: float = 0.0
    ended: float = 0.0
    reason: str = ""


def searched_in(folder: Path) -> set[str]:
    """Return the names of the settings that the trials in this folder searched."""
    return {name for trial in _trials_in(folder) for name in trial.values}


def _trials_in(folder: Path) -> list[Trial]:
    if not (path := folder / "trials.json").exists():
        return []
    with reading(path):
        return [Trial(**entry) for entry in json.loads(path.read_bytes())]


class Ledger:
    def __init__(self, folder: Path, study: Search) -> None:
        self._folder, self._study = folder, study
        self.trials = _trials_in(folder)

    def having(self, status: str) -> list[Trial]:
        return [trial for trial in self.trials if trial.status == status]

    @property
    def best(self) -> Trial:
        return min(self.having("completed"), key=lambda trial: trial.error)

    @property
    def front(self) -> list[Trial]:
        """The Pareto front: the trials that no other beats with as few anchors, by rising number of anchors."""
        front: list[Trial] = []
        for trial in sorted(self.having("completed"), key=lambda trial: (trial.values[ANCHORS], trial.error)):
            if not front or trial.error < front[-1].error:
                front.append(trial)
        return front

    def add(self, point: Point) -> Trial:
        self.trials.append(Trial(len(self.trials), point, point))
        self._save()
        return self.trials[-1]

    def end(self, trial: Trial, error: float, reason: str = "The error is not a number.") -> None:
        trial.ended = time.time()
        if math.isfinite(error):
            trial.status, trial.error = "completed", error
        else:
            trial.status, trial.reason = "failed", reason
        self._save()

    def _save(self) -> None:
        write_json(self._folder / "trials.json", [asdict(trial) for trial in self.trials])
        text, names = io.StringIO(), list(self._study.space)
        table = csv.writer(text, lineterminator="\n")
        table.writerow(["trial", "status", "error", "objective", *names, "started", "ended", "reason"])
        for trial in self.trials:
            error = trial.error if trial.status == "completed" else ""
            times = (f"{moment:.2f}" if moment else "" for moment in (trial.started, trial.ended))
            table.writerow(
                [
                    trial.number,
                    trial.status,
                    error,
                    self._study.objective,
                    *map(trial.values.get, names),
                    *times,
                    as_cell(trial.reason),
                ]
            )
        write_atomically(self._folder / "trials.csv", text.getvalue())
