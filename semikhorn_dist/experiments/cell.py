"""One cell of an experiment: a method on some data, under one condition and with one seed."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib.metadata import version

import numpy as np

from semikhorn_dist.data import Dataset
from semikhorn_dist.digests import digest, source_digest
from semikhorn_dist.errors import Inapplicable
from semikhorn_dist.evaluation.metrics import aligned, floor_accuracy, height_error, score
from semikhorn_dist.evaluation.outcome import Outcome
from semikhorn_dist.experiments.sources import Measured, Source
from semikhorn_dist.io.fronthaul import read_fronthaul
from semikhorn_dist.io.inputs import Inputs
from semikhorn_dist.io.station_source import lost_shares, without_lost
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.jobs.traffic import Fronthaul, totals
from semikhorn_dist.numerics.compiling import timing_compiler
from semikhorn_dist.numerics.randomness import random_subset
from semikhorn_dist.parts.method import Method
from semikhorn_dist.recipes import BUILT_IN
from semikhorn_dist.simulation.losses import with_losses

LOSSES = ("drop_stations", "drop_samples", "lose_stations", "link_mbit", "link_delay_ms")
"""The flags of `run` that emulate what is lost on the way: stations, samples and time."""
SHARES = np.linspace(0.01, 0.99, 50)
"""The probabilities at which a cell keeps the quantiles of its errors."""
_MOST_DRAWN = 800


@dataclass(frozen=True)
class Cell:
    source: Source
    method: Method
    """The method, whose settings hold the cell's seed."""
    losses: dict[str, str] = field(default_factory=dict)
    """The values of the flags in ``LOSSES``, by name, as text."""
    on_anchors: bool = False
    """Whether the cell is scored on hidden anchors instead of the true positions."""

    @cached_property
    def key(self) -> str:
        """A digest of the data, the settings, the parts' code, and as much of Semikhorn's own as the method runs."""
        method, parts = self.method, {kind: part.key for kind, part in self.method.parts.items()}
        names = {kind: name for kind, name in method.names.items() if name in BUILT_IN[kind]}
        modules = [module for kind, name in names.items() if (module := BUILT_IN[kind][name])]
        library = source_digest(__name__, *modules, without=() if method.traits.maps else ("semikhorn_dist/solver/",))
        data = self.source.key(method.settings.seed), self.losses, self.on_anchors
        return digest(*data, method.identity, names, parts, library, version("semikhorn"))

    @property
    def asks_for_gpu(self) -> bool:
        return self.method.asks_for_gpu()

    def carry_out(self, check: Callable[[Job], None] | None = None) -> Outcome:
        from semikhorn_dist.library.local import chart_job, in_memory

        with _silence():
            inputs = self.source.read(self.method.settings.seed, self.method)
        if self.on_anchors and not len(inputs.anchors):
            raise Inapplicable("Measured data is tuned on hidden anchors, and there are none.")
        job, shares = self._job(inputs)
        if check:
            check(job)
        fronthaul = read_fronthaul(self.losses.get("link_mbit"), self.losses.get("link_delay_ms"), job.dataset_stations)
        dataset, seed = in_memory(inputs.dataset), job.settings.seed
        stations = (with_losses(each, shares.get(b, 0), b, seed) for b, each in enumerate(dataset.stations))
        # Keep only the stations: a dataset with its tables would rebuild them from those, without their losses.
        dataset = Dataset(tuple(stations))
        for part in self.method.parts.values():
            part.code.load()
        started = time.perf_counter()
        with timing_compiler() as compiling:
            chart = chart_job(dataset, job)
        seconds = time.perf_counter() - started - sum(compiling)
        return _by_anchors(chart, job) if self.on_anchors else _by_truth(chart, inputs, seconds, fronthaul)

    def _job(self, inputs: Inputs) -> tuple[Job, dict[int, float]]:
        """Return the job, and the share of samples that each of its stations misses."""
        job = Job.of(inputs.dataset, inputs.anchors, self.method, inputs.poses)
        shares = lost_shares(self.losses.get("drop_stations"), self.losses.get("drop_samples"), len(job.stations))
        first = self.source.stations if isinstance(self.source, Measured) else None
        shares = {
            station.number: shares[station.number] for station in job.stations[:first] if station.number in shares
        }
        shares = without_lost(shares, self.losses.get("lose_stations"), job.settings.seed)
        stations = tuple(station for station in job.stations if station.number in shares)
        return replace(job, stations=stations, unit_m=inputs.unit_m, validates=self.on_anchors), shares


def _by_anchors(chart: Chart, job: Job) -> Outcome:
    missed = np.linalg.norm(chart.held_out[job.anchors.samples] - job.anchors.positions, axis=1)
    if not np.isfinite(missed).any():
        raise Inapplicable("Measured data is tuned on hidden anchors, and none could be hidden.")
    return Outcome({"mean_error": float(np.nanmean(missed))})


def _by_truth(chart: Chart, inputs: Inputs, seconds: float, fronthaul: Fronthaul | None) -> Outcome:
    truth, lines = np.asarray(inputs.truth), chart.notes["stations"]
    costs = {"seconds": seconds} | totals(lines) | ({"fronthaul_seconds": fronthaul.added(lines)} if fronthaul else {})
    figures = score(chart.positions, truth, chart.is_anchor, chart.radius90, has_scale=chart.has_scale) | costs
    if "aligned_error" not in figures:
        raise Inapplicable("No sample that is not an anchor has both a position and a true one.")
    figures |= height_error(chart.z, inputs.true_z, chart.is_anchor)
    figures |= floor_accuracy(chart.floor_names(), inputs.true_floors, chart.is_anchor)
    if validation := chart.notes["validation"]:
        figures["expected_error"] = validation["expected_error"]
    scored = np.isfinite(chart.positions - truth).all(axis=1) & ~chart.is_anchor
    found, truth = chart.positions[scored], truth[scored]
    found = found if chart.has_scale else aligned(found, truth)
    details = {
        "quantiles": np.quantile(np.linalg.norm(found - truth, axis=1), SHARES).tolist(),
        "warnings": chart.notes["warnings"],
        "unit": inputs.unit,
        "slowest_station": fronthaul.slowest(lines)["name"] if fronthaul else "",
    }
    places = np.hstack([truth, found])[random_subset(len(truth), _MOST_DRAWN, "drawn")].round(4).tolist()
    return Outcome({name: value for name, value in figures.items() if np.isfinite(value)}, places, details=details)


@contextmanager
def _silence() -> Iterator[None]:
    """Suppress warnings while the data is read. They were shown once, when the experiment was checked."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(before)
