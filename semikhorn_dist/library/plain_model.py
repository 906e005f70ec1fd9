"""Place new samples on a chart that has no map: by its part's own ``place``, or by the nearest fitted samples."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from semikhorn_dist.data import Anchors, Dataset, StationData, Timeline
from semikhorn_dist.errors import InputError
from semikhorn_dist.fusion.chart_input import NewSamples, in_batches
from semikhorn_dist.fusion.described import Described
from semikhorn_dist.fusion.rules import UNRELATED
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.coverage import placeable
from semikhorn_dist.jobs.job import Block, Blocks, Job
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.methods.plain_chart import state_in
from semikhorn_dist.numerics.interpolation import weighted_nearest
from semikhorn_dist.numerics.neighbours import nearest
from semikhorn_dist.numerics.threads import using_threads
from semikhorn_dist.parts.rounds import Respondent, talking
from semikhorn_dist.parts.survey import Survey
from semikhorn_dist.solver.paper import NEIGHBOURS_OF_NEW
from semikhorn_dist.solver.placing.located import Located
from semikhorn_dist.station.observing.matching import matching
from semikhorn_dist.station.observing.measurements import measure_power

_BATCH = 1024
"""About how many new samples are compared with all fitted ones at once."""


class PlainModel:
    def __init__(self, job: Job, blocks: Blocks) -> None:
        plan = Plan(job)
        self._job, self._solved = job, blocks[plan.key("solve")]
        self.whole = Chart.from_block(self._solved)
        self._fitted = None if job.method.is_whole else Described.of(plan, blocks)[fitted_samples(job, self.whole)]

    def locate(self, dataset: Dataset) -> Located:
        job, fitted = self._job, self._fitted
        stations = matching(dataset, job, fitted.metrics if fitted else [None] * len(job.stations))
        power = np.column_stack([measure_power(station) for station in stations])
        positions, new = np.full((dataset.samples, 2), np.nan), new_job(job, dataset.samples, Timeline.of(dataset))
        with using_threads():
            if fitted is None:
                is_heard = np.asarray(power.any(axis=1))
                positions[is_heard] = self._by_whole_method(new, stations, is_heard)[is_heard]
            elif len(samples := np.flatnonzero(power[:, fitted.power.any(axis=0)].any(axis=1))):
                own = _described(fitted, stations, power)[samples]
                positions[samples] = placed(
                    job, self._solved, new.survey(samples), lambda: own, lambda rows: in_batches(own[rows], fitted)
                )
        return without_radii(positions)

    def _by_whole_method(self, new: Job, stations: list[StationData], is_heard: np.ndarray) -> np.ndarray:
        part, numbers = new.method.last, [shape.number for shape in new.stations]
        if not part.code.places:
            raise InputError(f"{part.code.title} has no way to place new samples. Give it a `place`, and run again.")
        survey = replace(new.survey(np.arange(new.samples)), state=state_in(self._solved))
        with talking(part, numbers, Respondent(dict(zip(numbers, stations, strict=True)).__getitem__)) as asked:
            found = part.place(asked, survey)
        return part.checked(found, {"sample": new.samples, "coordinate": 2}, "on new samples", is_heard[:, None])


def placed(
    job: Job,
    solved: Block,
    survey: Survey,
    describe: Callable[[], Described],
    compare: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Return the positions of new samples on the chart of an ``embed`` part.

    ``compare`` takes the indices of some new samples and returns their dissimilarities to the fitted ones.
    """
    part, chart, everyone = job.method.last, Chart.from_block(solved), np.arange(len(survey.anchors))
    fitted = chart.positions[fitted_samples(job, chart)]
    if part.code.places:
        survey = replace(survey, state=state_in(solved))
        new = NewSamples(**vars(survey), describe=cache(describe), fitted=fitted, compare=lambda: compare(everyone))
        return part.checked(part.place(new), {"sample": len(everyone), "coordinate": 2}, "on new samples")
    found = []
    for rows in np.array_split(everyone, 1 + len(everyone) // _BATCH):
        closest = nearest(compare(rows), min(NEIGHBOURS_OF_NEW, len(fitted)))
        positions = weighted_nearest(closest, fitted, NEIGHBOURS_OF_NEW)[0]
        found.append(np.where(closest.dissimilarities[:, :1] < UNRELATED, positions, np.nan))
    return np.vstack(found)


def new_job(job: Job, samples: int, timeline: Timeline | None = None) -> Job:
    return replace(job, samples=samples, anchors=Anchors.none(), timeline=timeline)


def fitted_samples(job: Job, chart: Chart) -> np.ndarray:
    """Return the indices of the samples that the embedding was given: those that could be placed."""
    return np.flatnonzero(placeable(chart.heard, job.anchors.samples))


def without_radii(positions: np.ndarray) -> Located:
    count, (radii, z) = len(positions), np.full((2, len(positions)), np.nan)
    return Located(positions, radii, np.isnan(positions[:, 0]), z, np.ones((count, 1)), np.full(count, -1))


def _described(fitted: Described, stations: list[StationData], power: np.ndarray) -> Described:
    features = []
    for metric, station, before in zip(fitted.metrics, stations, fitted.features, strict=True):
        rows = metric.features(station)
        blank = {name: np.zeros((len(power), old.shape[1]), np.float32) for name, old in before.items()}
        features.append({name: rows.get(name, zeros) for name, zeros in blank.items()})
        if any(features[-1][name].shape != zeros.shape for name, zeros in blank.items()):
            raise InputError(f"The new samples of {station.name!r} give other features than the fitted ones did.")
    return Described(fitted.rule, fitted.metrics, power, features)
