"""A cell, which is one run of an experiment, a sweep, a plan or a study; and what comes of it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np

from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Job


@dataclass(frozen=True)
class Outcome:
    figures: dict[str, float] = field(default_factory=dict)
    """The metrics, by name. Empty if the run failed or was skipped."""
    places: list[list[float]] = field(default_factory=list)
    """A row for some samples, for maps: the true x and y, and then the error or the estimated position."""
    reason: str = ""
    """Why there are no figures."""
    started: float = 0.0
    ended: float = 0.0
    is_skipped: bool = False
    """Whether the method does not apply to the data."""
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def status(self) -> Literal["completed", "skipped", "failed"]:
        return "completed" if self.figures else "skipped" if self.is_skipped else "failed"

    @property
    def error(self) -> float:
        """The mean error or, of a chart without a scale, the aligned one."""
        return self.figures.get("mean_error", self.figures.get("aligned_error", np.nan))


class Cell(Protocol):
    @property
    def key(self) -> str:
        """A digest of all that the outcome depends on."""


class WholeCell(Cell, Protocol):
    """A cell that brings its own data, and is carried out in one process."""

    @property
    def asks_for_gpu(self) -> bool: ...

    def carry_out(self, check: Callable[[Job], None] | None = None) -> Outcome:
        """Run the cell. ``check`` may refuse its job before the work starts."""


@dataclass(frozen=True)
class JobCell:
    """A job on the data of a session, whose actors share the blocks of all such cells."""

    key: str
    job: Job
    judge: Callable[[Chart], Outcome]
