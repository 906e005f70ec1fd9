"""All samples' paths, with lengths that count from the stations' clocks. Every fold learns its map from these."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from semikhorn_dist.constants import NOISE
from semikhorn_dist.solver.model.clocks import Clocks, span_of
from semikhorn_dist.solver.model.observations import ODDS, SHARE, Hardware, Paths
from semikhorn_dist.solver.model.problem import Problem

_SUREST = 1.645
"""The limit on the z-score of a log power. Within the strongest and the faintest 5 %, power tells no more."""


@dataclass(frozen=True)
class Clocked:
    """The clocks and the paths read against them. Nothing here depends on a position, so all folds share it."""

    clocks: Clocks
    paths: Paths
    """The paths of each link, with the first arrival in the first slot."""
    span: float
    levels: np.ndarray
    """The (sample, station) logarithms of the received power."""
    hardware: Hardware

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        observations, hardware = problem.observations, problem.hardware
        if not (observations and hardware and observations.paths.values.size):
            return None
        clocks = Clocks.learn(observations.paths, hardware, problem.graph.neighbours.indices[:, 0])
        paths = clocks.read(observations.paths)
        return cls(clocks, paths.by_arrival(), span_of(paths), observations.levels, hardware)

    @cached_property
    def first_arrivals(self) -> Paths:
        """The first arrival of each link, with its odds of being direct, which grow with its power."""
        values = self.paths.values[:, :, :1].copy()
        powers = self.levels + np.log(values[..., 0, SHARE] + 1e-12)
        scores = np.nan_to_num((powers - np.nanmean(powers)) / (np.nanstd(powers) + 1e-3))
        values[..., 0, ODDS] = np.exp(NOISE.loudness * scores.clip(-_SUREST, _SUREST))
        return Paths(values)

    def in_unit(self, metres: float) -> "Clocked":
        """Return a copy for a chart whose unit is ``metres`` times as long as was assumed."""
        clocks = replace(self.clocks, metre=self.clocks.metre / metres)
        paths = self.paths.with_lengths(self.paths.lengths, 1 / metres)
        return replace(self, clocks=clocks, paths=paths, span=self.span / metres)
