"""All samples' paths as their clocks read them, which is what every fold learns its map from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from semikhorn_dist.constants import NOISE
from semikhorn_dist.solver.model.clocks import Clocks, span_of
from semikhorn_dist.solver.model.observations import ODDS, SHARE, Hardware, Paths
from semikhorn_dist.solver.model.problem import Problem

_SUREST = 1.645
"""Standard deviations. Among the strongest and the faintest twentieth, power tells no more."""


@dataclass(frozen=True)
class Clocked:
    """It rests on no position."""

    clocks: Clocks
    paths: Paths
    """With the first arrival of each link first."""
    span: float
    levels: np.ndarray
    """(sample, station): the logarithm of the power."""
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
        """Alone, and with their odds: the stronger one is, the likelier it is direct."""
        values = self.paths.values[:, :, :1].copy()
        powers = self.levels + np.log(values[..., 0, SHARE] + 1e-12)
        scores = np.nan_to_num((powers - np.nanmean(powers)) / (np.nanstd(powers) + 1e-3))
        values[..., 0, ODDS] = np.exp(NOISE.loudness * scores.clip(-_SUREST, _SUREST))
        return Paths(values)

    def in_unit(self, metres: float) -> "Clocked":
        """If the chart's unit is so many times as long as was thought."""
        clocks = replace(self.clocks, metre=self.clocks.metre / metres)
        paths = self.paths.with_lengths(self.paths.lengths, 1 / metres)
        return replace(self, clocks=clocks, paths=paths, span=self.span / metres)
