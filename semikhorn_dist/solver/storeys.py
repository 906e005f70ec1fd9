"""A building's floors: which are solved apart, and one chart from theirs.

Paths run otherwise on each floor, so each gets a map of its own. Powers change little from one floor to the next, and
share one map whose nodes have floors.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.checks import FEWEST_SAMPLES
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.jobs.sampling import FEWEST_ANCHORS
from semikhorn_dist.solver.estimate.floors import decided, floors_by_walks
from semikhorn_dist.solver.posing import Given, Posed

_SURE = 1e9
"""The weight of an anchor's own floor."""


def floors_of(job: Job, posed: Posed, by_powers: np.ndarray | None = None) -> np.ndarray:
    """(sample,): the place of each one's floor in ``job.floors``, or -1."""
    problem, floors = posed.problem, np.full(job.samples, -1)
    if len(job.floors) > 1 and len(problem.anchors):
        witnesses = [floors_by_walks(problem, len(job.floors))]
        witnesses[0][problem.anchors.samples] *= _SURE
        if by_powers is not None:
            witnesses.append(np.pad(by_powers, ((0, 0), (0, len(job.floors) - by_powers.shape[1]))))
        found = decided(witnesses, problem.graph.tracks)
        # Its floor's graph must have a place for each sample.
        alike = found[problem.graph.neighbours.indices]
        floors[posed.usable] = np.where((alike == found[:, None]).any(axis=1), found, alike[:, 0])[
            posed.numbers[posed.usable]
        ]
    elif len(job.floors):
        floors[posed.usable] = 0
    if len(job.floors) and job.anchors.floors is not None:
        floors[job.anchors.samples] = np.searchsorted(job.floors, job.anchors.floors)
    return floors


def parts_of(given: Given, floors: np.ndarray) -> np.ndarray:
    """(floor,): the number of its map. One with too few anchors or samples shares that of the nearest other."""
    anchors, numbers = given.heard_anchors, range(len(given.job.floors))
    places = (len(np.unique(anchors.positions[floors[anchors.samples] == floor], axis=0)) for floor in numbers)
    fewest = max(2 * FEWEST_SAMPLES, 1 + (given.job.settings.perplexity or 0))
    own = np.flatnonzero(
        [count > FEWEST_ANCHORS and (floors == floor).sum() >= fewest for floor, count in enumerate(places)]
    )
    return np.abs(np.subtract.outer(numbers, own)).argmin(axis=1) if len(own) else np.zeros(len(numbers), np.int64)


def only(given: Given, samples: np.ndarray) -> Given:
    """As if no station had heard any but the samples of this mask."""
    job = replace(given.job, anchors=given.job.anchors[samples[given.job.anchors.samples]])
    return replace(given, job=job, heard=given.heard & samples[:, None])


def joined(charts: list[Chart], parts: np.ndarray, names: list[str]) -> Chart:
    """``parts`` is each sample's, and ``names`` say which floors each has. The stages are those of the largest."""
    sizes = np.array([(np.isfinite(chart.radius90) & ~chart.is_anchor).sum() + 1e-9 for chart in charts])
    fields = (name for name in Chart.__annotations__ if name != "notes")
    arrays = {name: np.array([vars(chart)[name] for chart in charts])[parts, np.arange(len(parts))] for name in fields}
    notes, own = dict(charts[sizes.argmax()].notes), [chart.notes for chart in charts]
    missed = np.linalg.norm(arrays["held_out"] - arrays["positions"], axis=1)[arrays["is_anchor"]]
    tests: list[dict[str, Any]] = [each["validation"] for each in own]
    notes["validation"] = {
        "mean_error": float(np.nanmean(missed)),
        "median_error": float(np.nanmedian(missed)),
        "expected_error": float(np.average([test["expected_error"] for test in tests], weights=sizes)),
    } | {name: sum(test[name] for test in tests) for name in ("anchors", "blocks")}
    notes["convergence"] = min((each["convergence"] for each in (notes, *own)), key=lambda each: each["converged"])
    notes["suspect_anchors"] = sorted(sample for each in own for sample in each["suspect_anchors"])
    notes["warnings"] = [
        f"On floor {n}: {text}" for n, each in zip(names, own, strict=True) for text in each["warnings"]
    ]
    return Chart(**arrays, notes=notes)
