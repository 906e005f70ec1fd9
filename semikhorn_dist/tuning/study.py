"""What a study searches, and how it turns a trial into a job and a chart into a score."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from semikhorn_dist.digests import digest
from semikhorn_dist.errors import InputError
from semikhorn_dist.evaluation.outcome import Cell, JobCell, Outcome
from semikhorn_dist.io.tables.config import Range, Space, space_of
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.jobs.sampling import FEWEST_ANCHORS, folds
from semikhorn_dist.parts.method import Method
from semikhorn_dist.recipes import PartKind
from semikhorn_dist.settings import Settings
from semikhorn_dist.solver.model.frame import Frame
from semikhorn_dist.tuning.confirmation import SEEDS

Point = dict[str, Any]

ANCHORS = "anchors"
_FEWEST_TO_TRADE = 20
_READ_BY: dict[str, PartKind] = {"path_loss_exponent": "features", "norm": "distance", "snr_exponent": "fuse"}
"""The step that reads a setting, unless that is the embedding."""


@dataclass(frozen=True)
class StudyOptions:
    trials: int = 30
    parallel: int = 2
    score_on_truth: bool = False
    tune_anchors: bool = False
    target_error: float | None = None
    sobol: bool = False

    def __post_init__(self) -> None:
        for flag, value in (("--trials", self.trials), ("--parallel", self.parallel)):
            if value < 1:
                raise InputError(f"{flag} is {value}, but must be at least 1.")
        if self.target_error is not None and not (self.target_error > 0 and self.tune_anchors):
            raise InputError(f"--target-error is {self.target_error}, but must be above 0 and needs --tune-anchors.")


class Search(Protocol):
    """What the ledger and Ax need to know of a study, of a plan of stations, or of a method in an experiment."""

    space: Space
    options: StudyOptions
    noise: float | None
    """The standard deviation of the log of a trial's error, if it was measured."""

    @property
    def objective(self) -> str: ...

    @property
    def seed(self) -> int: ...

    def cells(self, point: Point) -> Sequence[Cell]:
        """The runs of a trial. The empty point stands for what was given."""

    def values(self, point: Point, outcome: Outcome) -> Point:
        """The point as it was run, with the defaults for what it lacks."""


class Study:
    noise: float | None = None

    def __init__(
        self, job: Job, search: Space, truth: np.ndarray | None, options: StudyOptions, begun: Collection[str] = ()
    ) -> None:
        """``begun`` names the settings that a resumed study searched. The default space is limited to those."""
        if not len(job.anchors):
            raise InputError("A study needs anchors. Give --anchors or --anchor-fraction.")
        if options.score_on_truth and (truth is None or np.isnan(np.delete(truth, job.anchors.samples, 0)).all()):
            raise InputError("--score-on-truth needs true positions of samples that are not anchors. Give --truth.")
        # A method without its own validation is rerun without each fold of anchors, unless other samples score it.
        self.job = replace(job, validates=not (options.score_on_truth or options.tune_anchors))
        self.options = options
        self.space = dict(search) or {k: v for k, v in default_space(job).items() if k in begun or not begun}
        self._pool = job.anchors
        self._judge: np.ndarray | None = None
        """The positions to score on, NaN for other samples, unless the chart's own validation is used."""
        if options.tune_anchors:
            self._trade_anchors()
        if options.score_on_truth and truth is not None:
            self._judge = truth.copy()
            self._judge[job.anchors.samples] = np.nan
        if not self.space:
            raise InputError("The config leaves no setting of this method to be searched. Add a [search] table.")

    @property
    def objective(self) -> str:
        return "true error" if self.options.score_on_truth else "held-out error"

    @property
    def seed(self) -> int:
        return self.job.settings.seed

    def method(self, point: Point) -> Method:
        """Return the method with a point's values. A setting or parameter that the point lacks keeps its default."""
        return self.job.method.but(**{name: value for name, value in point.items() if name != ANCHORS})

    def settings(self, point: Point) -> Settings:
        return self.method(point).settings

    def job_for(self, point: Point) -> Job:
        return replace(self.job.using(self.method(point)), anchors=self._pool[: point.get(ANCHORS)])

    def cells(self, point: Point) -> list[JobCell]:
        self.method(point).check()
        return [JobCell(digest(point), self.job_for(point), self._judged)]

    def values(self, point: Point, outcome: Outcome) -> Point:
        known = self.job.settings.model_dump() | outcome.details["chosen"] | {ANCHORS: len(self._pool)}
        known |= {name: value for name, value in self.job.method.parameters.items() if value is not None}
        return {name: (known | self.job.settings.given_params | point).get(name) for name in self.space}

    def _judged(self, chart: Chart) -> Outcome:
        details = {"chosen": chart.notes["chosen"], "errors": self.errors(chart)}
        return Outcome({"mean_error": self.error(chart)}, details=details)

    def error(self, chart: Chart) -> float:
        if self._judge is None and chart.notes["validation"]:
            return float(chart.notes["validation"]["mean_error"])
        errors = self.errors(chart)
        return float(np.nanmean(errors)) if np.isfinite(errors).any() else np.nan

    def errors(self, chart: Chart) -> np.ndarray:
        """Return each sample's error, NaN for one that is not scored."""
        found = np.where(chart.is_anchor[:, None], chart.held_out, np.nan) if self._judge is None else chart.positions
        return np.linalg.norm(found - self.places, axis=1)

    @property
    def places(self) -> np.ndarray:
        """(sample, 2): the position against which each sample is scored, NaN for the others."""
        surveyed = np.full((self.job.samples, 2), np.nan)
        surveyed[self.job.anchors.samples] = self.job.anchors.positions
        return surveyed if self._judge is None else self._judge

    def retrials(self, point: Point) -> list[Point]:
        """The point with all anchors, and with seeds that the search did not have."""
        settings = {name: value for name, value in point.items() if name != ANCHORS}
        return [settings | {"seed": (self.seed + step) % 2**32} for step in range(1, SEEDS + 1)]

    def _trade_anchors(self) -> None:
        """Search the number of anchors too. Trials use nested random subsets, and are scored on an unused fifth."""
        anchors, seed = self.job.anchors, self.job.settings.seed
        if len(anchors) < _FEWEST_TO_TRADE:
            raise InputError(f"--tune-anchors needs at least {_FEWEST_TO_TRADE} anchors, but there are {len(anchors)}.")
        if not self.options.score_on_truth:
            hidden = folds(anchors.positions, seed)[0]
            self._judge = np.full((self.job.samples, 2), np.nan)
            self._judge[anchors.samples[hidden]] = anchors.positions[hidden]
            anchors = anchors[~hidden]
        self._pool = anchors[_shuffled_by_place(anchors.positions, seed)]
        self.space[ANCHORS] = Range(max(2 * FEWEST_ANCHORS, len(anchors) // 30), len(anchors))


def _shuffled_by_place(positions: np.ndarray, seed: int) -> np.ndarray:
    """A random order in which the repeats of a place follow each other."""
    place = np.unique(positions, axis=0, return_inverse=True)[1].ravel()
    return np.argsort(np.random.default_rng(seed).permutation(len(place))[place], kind="stable")


def default_space(job: Job) -> Space:
    """Return the recipe's search space, without settings that the user fixed or that only a replaced step reads."""
    method, space = job.method, dict[str, Any]()
    for name, values in method.recipe.search.items():
        step = _READ_BY.get(name, "embed")
        is_read = method.takes(name) or (name in Settings.model_fields and not getattr(job.settings, step))
        if is_read and name not in (*job.settings.model_fields_set, *job.settings.given_params):
            space[name] = values and space_of(values)
    if "perplexity" in space:
        most = max(4.0, min(space["perplexity"].high, job.samples / 4))
        space["perplexity"] = Range(min(space["perplexity"].low, most / 2), most)
    if "latent_scale" in space:
        spacing = float(Frame.of(job.anchors.positions).unit / np.sqrt(job.samples))
        space["latent_scale"] = Range(spacing / 5, 8 * spacing)
    return {name: values for name, values in space.items() if name != "independent_stations" or job.has_powers_alone}
