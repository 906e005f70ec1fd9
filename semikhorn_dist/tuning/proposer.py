"""Ax, which proposes the next trial from those so far."""

import logging
import math
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from ax.api.client import Client
from ax.exceptions.core import DataRequiredError, SearchSpaceExhausted
from ax.exceptions.generation_strategy import GenerationStrategyRepeatedPoints, MaxParallelismReachedException
from ax.utils.common.logger import set_ax_logger_levels

from semikhorn_dist.io.atomic import write_atomically
from semikhorn_dist.tuning.axes import axis_of
from semikhorn_dist.tuning.ledger import Trial
from semikhorn_dist.tuning.study import ANCHORS, Point, Search

_EXPLORING = 6


class Proposer:
    """A wrapper of Ax's client. A resumed study tells it of the earlier trials anew, since Ax's own file loses the seed
    and keeps dead trials running.
    """

    def __init__(self, study: Search, earlier: int, state: Path) -> None:
        set_ax_logger_levels(logging.ERROR)
        warnings.filterwarnings("ignore", module=r"(ax|botorch|gpytorch|linear_operator|torch)\b")
        torch.set_num_threads(1)
        self._state, self._axes = state, {name: axis_of(values) for name, values in study.space.items()}
        self._noise = study.noise
        # A resumed study must not walk the same Sobol sequence again.
        seed = (1000 * study.seed + earlier) % 2**31
        self._client = Client(random_seed=seed)
        self._client.configure_experiment([axis.parameter(name) for name, axis in self._axes.items()])
        self._client.configure_optimization("-log_error, -log_anchors" if ANCHORS in study.space else "-log_error")
        self._client.configure_generation_strategy(
            method="random_search" if study.options.sobol else "fast",
            initialization_budget=_EXPLORING,
            initialization_random_seed=seed,
            initialize_with_center=False,
            allow_exceeding_initialization_budget=True,
        )
        self._indices: dict[int, int] = {}
        self._told: set[int] = set()

    def propose(self, trials: list[Trial]) -> Point | None:
        """The point for the trial after these, or None if Ax needs more results or has no point left."""
        self.tell(trials)
        # Ax would take most of a minute to find that it has tried every point.
        tried = {tuple(map(trial.values.get, self._axes)) for trial in trials if self._within(trial.values)}
        if len(tried) >= math.prod(axis.size for axis in self._axes.values()):
            return None
        try:
            proposed = self._client.get_next_trials(1)
        except (
            DataRequiredError,
            MaxParallelismReachedException,
            SearchSpaceExhausted,
            GenerationStrategyRepeatedPoints,
        ):
            return None
        for index, point in proposed.items():
            self._indices[len(trials)] = index
            return {name: axis.from_ax(point[name]) for name, axis in self._axes.items()}
        return None

    def tell(self, trials: list[Trial]) -> None:
        """Tell Ax of the trials and results that it does not know yet, and save its state."""
        for trial in trials:
            if trial.number not in self._indices and self._within(trial.values):
                point = {name: axis.to_ax(trial.values[name]) for name, axis in self._axes.items()}
                self._indices[trial.number] = self._client.attach_trial(point)
            if trial.number in self._told or trial.number not in self._indices or trial.status == "running":
                continue
            self._told.add(trial.number)
            if trial.status == "failed":
                # Ax may propose a failed point again, but not an abandoned one.
                self._client.mark_trial_abandoned(self._indices[trial.number])
                continue
            log_error = math.log(trial.error + 1e-300)
            results: dict[str, Any] = {"log_error": (log_error, self._noise) if self._noise else log_error}
            if ANCHORS in trial.values:
                results["log_anchors"] = math.log(trial.values[ANCHORS])
            self._client.complete_trial(self._indices[trial.number], results)
        with TemporaryDirectory() as scratch:
            self._client.save_to_json_file(f"{scratch}/ax.json")
            write_atomically(self._state, Path(scratch, "ax.json").read_bytes())

    def _within(self, point: Point) -> bool:
        return all(point.get(name) is not None and axis.holds(point[name]) for name, axis in self._axes.items())
