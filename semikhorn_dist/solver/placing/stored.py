"""What a run stores of each map beside the chart, so that new samples can be placed on it."""

from dataclasses import dataclass, field
from itertools import count, takewhile

import numpy as np

from semikhorn_dist.jobs.job import Block
from semikhorn_dist.solver.assess.solution import Fit
from semikhorn_dist.solver.model.frame import Frame
from semikhorn_dist.solver.model.maps import loaded


@dataclass(frozen=True)
class Stored:
    frame: Frame
    numbers: np.ndarray
    """(sample,): each fitted sample's index among the map's landmarks."""
    usual: np.ndarray
    """(landmark,): the dissimilarity up to which a new sample counts as familiar near each landmark."""
    fit: Fit
    level: float = np.nan
    """The z from which the devices' heights count."""
    floors: np.ndarray = field(default_factory=lambda: np.full(1, -1))
    """The floors that the map covers, as the chart numbers them."""
    samples: np.ndarray = field(default_factory=lambda: np.ones(1, bool))
    """(sample,), or one value for all: whether the sample lies in the part of the site that the map covers."""
    stations: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    """The indices in the job of that part's stations. Empty if it has all stations."""


def model_prefix(number: int) -> str:
    return f"model{number or ''}-"


def models_of(solved: Block) -> list[Stored]:
    return [*takewhile(bool, (loaded(Stored, solved.arrays, model_prefix(number)) for number in count()))]
