"""All samples' paths as their clocks read them, which is what every fold learns its map from."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from semikhorn_dist.solver.model.clocks import Clocks, span_of
from semikhorn_dist.solver.model.observations import Hardware, Paths
from semikhorn_dist.solver.model.problem import Problem


@dataclass(frozen=True)
class Clocked:
    """It rests on no position."""

    clocks: Clocks
    paths: Paths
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

    def in_unit(self, metres: float) -> "Clocked":
        """If the chart's unit is so many times as long as was thought."""
        clocks = replace(self.clocks, metre=self.clocks.metre / metres)
        paths = self.paths.with_lengths(self.paths.lengths, 1 / metres)
        return replace(self, clocks=clocks, paths=paths, span=self.span / metres)
