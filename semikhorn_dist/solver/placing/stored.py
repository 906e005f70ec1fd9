"""What a run keeps of each map, beside the chart."""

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
    """(sample,): its number among the map's landmarks."""
    usual: np.ndarray
    """(landmark,): how unlike it a sample from its surroundings may be."""
    fit: Fit
    level: float = np.nan
    """The z from which the devices' heights count."""
    floors: np.ndarray = field(default_factory=lambda: np.full(1, -1))
    """Those that it is the map of, as the chart numbers them."""
    samples: np.ndarray = field(default_factory=lambda: np.ones(1, bool))
    """(sample,), or one for all: whether it is in the part of the site that this is the map of."""
    stations: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    """The places in the job of that part's stations. Empty for all."""


def model_prefix(number: int) -> str:
    return f"model{number or ''}-"


def models_of(solved: Block) -> list[Stored]:
    return [*takewhile(bool, (loaded(Stored, solved.arrays, model_prefix(number)) for number in count()))]
