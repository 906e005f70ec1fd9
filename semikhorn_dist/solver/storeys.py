"""The floor of each fitted sample."""

import numpy as np

from semikhorn_dist.jobs.job import Job
from semikhorn_dist.solver.estimate.floors import decided, labels_by_walks
from semikhorn_dist.solver.model.problem import Problem
from semikhorn_dist.solver.posing import Posed

_SURE = 1e9
"""The factor on the weight of an anchor's surveyed floor, so that nothing outweighs it."""


def floors_of(job: Job, posed: Posed, by_powers: np.ndarray | None = None) -> np.ndarray:
    """Return the (sample,) index of each sample's floor in ``job.floors``, or -1."""
    problem, floors = posed.problem, np.full(job.samples, -1)
    if len(job.floors) > 1 and len(problem.anchors) and problem.anchors.floors is not None:
        witnesses = [labels_by_walks(problem, problem.anchors.floors, len(job.floors))]
        witnesses[0][problem.anchors.samples] *= _SURE
        if by_powers is not None:
            witnesses.append(np.pad(by_powers, ((0, 0), (0, len(job.floors) - by_powers.shape[1]))))
        found = with_company(problem, decided(witnesses, problem.graph.tracks))
        floors[posed.usable] = found[posed.numbers[posed.usable]]
    elif len(job.floors):
        floors[posed.usable] = 0
    if len(job.floors) and job.anchors.floors is not None:
        floors[job.anchors.samples] = np.searchsorted(job.floors, job.anchors.floors)
    return floors


def with_company(problem: Problem, labels: np.ndarray) -> np.ndarray:
    """Give a sample whose label no neighbour shares that of the nearest, so that its part's graph reaches it."""
    alike = labels[problem.graph.neighbours.indices]
    return np.where((alike == labels[:, None]).any(axis=1), labels, alike[:, 0])
