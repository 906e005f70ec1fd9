"""Samples as the stations describe them, from which any of their dissimilarities can be worked out in one place."""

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
    """Lists run over the stations."""

    rule: Rule
    metrics: list[LocalDissimilarity]
    power: np.ndarray
    """(sample, station)."""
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
