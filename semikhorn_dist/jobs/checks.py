"""Refuse anchors and settings that do not suit the data, before any work starts."""

import numpy as np

from semikhorn_dist.data import Anchors
from semikhorn_dist.errors import Inapplicable, InputError
from semikhorn_dist.jobs.coverage import placeable
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.jobs.sampling import FEWEST_ANCHORS

FEWEST_SAMPLES = 5
_NEEDS = {
    "anchors": "anchors. Give --anchors or --anchor-fraction",
    "poses": "the stations' poses. Give --stations",
    "timestamps": "the samples' times, which the data lacks",
}


def check_job(job: Job, heard: np.ndarray | None = None) -> None:
    """Check the anchors and the settings against the data. Without ``heard``, all count as heard."""
    check_anchors(job.anchors, job.samples)
    _check_needs(job)
    heard = np.ones((job.samples, 1), bool) if heard is None else heard
    audible = np.asarray(heard.any(axis=1))
    if audible.sum() < FEWEST_SAMPLES:
        raise InputError(f"The stations heard {audible.sum()} samples; a chart needs {FEWEST_SAMPLES}.")
    if len(job.anchors) and not (job.poses and job.method.traits.uses_poses and audible[job.anchors.samples].any()):
        _check_heard_anchors(job.anchors[audible[job.anchors.samples]], len(job.anchors))
    count = int(placeable(heard, job.anchors.samples).sum())
    if count < FEWEST_SAMPLES:
        raise InputError(f"Only {count} samples are tied to the anchors by a station; a chart needs {FEWEST_SAMPLES}.")
    perplexity = job.settings.perplexity
    if perplexity is not None and perplexity > count - 1:
        raise InputError(f"The perplexity is {perplexity:g}, but {count} usable samples support at most {count - 1}.")


def _check_needs(job: Job) -> None:
    method = job.method
    has = {"anchors": len(job.anchors), "poses": job.poses, "timestamps": job.timeline}
    for need in (need for need in method.traits.needs if not has[need]):
        raise Inapplicable(f"{method.last.code.name} needs {_NEEDS[need]}.")


def check_anchors(anchors: Anchors, samples: int) -> None:
    numbers = anchors.samples
    if numbers.ndim != 1 or numbers.dtype.kind not in "iu" or anchors.positions.shape != (len(numbers), 2):
        raise InputError(
            f"Anchors need whole sample numbers (anchor,) and positions (anchor, 2), but have "
            f"{numbers.dtype} {numbers.shape} and {anchors.positions.shape}."
        )
    if (outside := (numbers < 0) | (numbers >= samples)).any():
        raise InputError(f"Anchor {numbers[outside][0]} is out of range: samples run from 0 to {samples - 1}.")
    if (bad := ~np.isfinite(anchors.positions).all(axis=1)).any():
        raise InputError(f"The position of anchor {numbers[bad][0]} is NaN or infinite.")
    if anchors.z is not None and (anchors.z.shape != numbers.shape or np.isinf(anchors.z).any()):
        raise InputError(f"The anchors' z has shape {anchors.z.shape}, but needs a finite number or NaN for each.")
    if anchors.floors is not None and anchors.floors.shape != numbers.shape:
        raise InputError(f"The anchors' floors have shape {anchors.floors.shape}, but need a value for each.")
    distinct, counts = np.unique(numbers, return_counts=True)
    if (counts > 1).any():
        raise InputError(f"Sample {distinct[counts > 1][0]} is given as an anchor more than once.")


def _check_heard_anchors(heard: Anchors, given: int) -> None:
    if len(heard) < FEWEST_ANCHORS:
        found = f"{given} anchors" if len(heard) == given else f"{len(heard)} heard anchors (of {given})"
        raise InputError(
            f"There are {found}, but fixing a map takes at least {FEWEST_ANCHORS}. "
            "Add anchors, or give none for a chart without a scale."
        )
    places = len(np.unique(heard.positions, axis=0))
    if places < FEWEST_ANCHORS:
        raise InputError(f"The anchors stand at {places} distinct places, but need {FEWEST_ANCHORS}.")
