"""All stations' features of some samples, from which any fused dissimilarity can be computed in one process."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from semikhorn_dist.fusion.rules import Rule
from semikhorn_dist.fusion.tasks import fusion_rule, powers
from semikhorn_dist.jobs.job import Blocks
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.station.features.dissimilarity import FeatureRows, LocalDissimilarity, side_by_side
from semikhorn_dist.station.fronthaul.receiving import read_features


@dataclass(frozen=True)
class Described:
    """Some samples' features and powers, with the rule that fuses them. The lists have one entry a station."""

    rule: Rule
    metrics: list[LocalDissimilarity]
    power: np.ndarray
    """The (sample, station) received powers, 0 where unheard."""
    features: list[FeatureRows]

    @classmethod
    def of(cls, plan: Plan, blocks: Blocks) -> Self:
        power, read = powers(plan, blocks), [read_features(plan, blocks, each.number) for each in plan.job.stations]
        return cls(fusion_rule(plan, blocks, power), [metric for metric, _ in read], power, [rows for _, rows in read])

    def __getitem__(self, samples: np.ndarray) -> "Described":
        features = [{name: rows[samples] for name, rows in own.items()} for own in self.features]
        return Described(self.rule, self.metrics, self.power[samples], features)

    def to(self, others: "Described") -> np.ndarray:
        """The fused dissimilarity, (sample, other sample)."""
        local = (self._local(others, b) for b in range(len(self.metrics)))
        return self.rule.fuse(local, self.rule.links(self.power), self.rule.links(others.power))

    def _local(self, others: "Described", b: int) -> np.ndarray:
        heard, own, theirs = self.power[:, b] > 0, self.features[b], others.features[b]
        if not (heard.any() and theirs):
            return np.zeros((heard.sum(), len(others.power)), np.float32)
        rows, columns = side_by_side(own, len(heard))[heard], side_by_side(theirs, len(others.power))
        return self.metrics[b].distance(theirs).pairwise(rows, columns, others.power[:, b] > 0)
