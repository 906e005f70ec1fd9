"""What ``auto`` keeps of a fit, to place new samples."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from semikhorn_dist.jobs.job import Block
from semikhorn_dist.numerics.neighbours import Neighbours
from semikhorn_dist.solver.auto.belief import COMPONENTS, Belief
from semikhorn_dist.solver.auto.evidence import KINDS
from semikhorn_dist.solver.auto.evidence.interface import Evidence
from semikhorn_dist.solver.auto.site import Estimate, Site
from semikhorn_dist.solver.measurements import Measurements
from semikhorn_dist.solver.validation.radius import uncalibrated

NEIGHBOURS_OF_NEW = COMPONENTS
_SOFTEN = 0.5
"""A new sample should lie among its neighbours, not on the nearest."""


@dataclass(frozen=True)
class AutoModel:
    positions: np.ndarray
    widths: np.ndarray
    """(sample,): how far from each fitted sample one that resembles it may lie."""
    sharpness: np.ndarray
    calibration: np.ndarray
    moves: np.ndarray
    """(1,): whether following the tracks helped."""
    evidence: tuple[Evidence, ...]

    @classmethod
    def of(cls, site: Site, estimate: Estimate, calibration: np.ndarray | None = None, moves: bool = False) -> Self:
        doubt = estimate.belief.doubt.copy()
        doubt[site.problem.anchors.samples[estimate.visible]] = 0
        return cls(
            site.positions(estimate),
            np.hypot(doubt / np.sqrt(2), site.sample_spacing(estimate)),
            np.array([site.sharpness]),
            uncalibrated(2) if calibration is None else calibration,
            np.array([moves]),
            estimate.evidence,
        )

    def believe(self, neighbours: Neighbours, measurements: Measurements | None) -> Belief:
        """Start each new sample among its nearest fitted ones, and apply the evidence."""
        likeness = -_SOFTEN * self.sharpness * neighbours.dissimilarities.astype(np.float64).clip(max=1e30)
        belief = Belief.strongest(self.positions[neighbours.indices], likeness, self.widths[neighbours.indices])
        for evidence in self.evidence:
            assert measurements
            belief = evidence.update(belief.with_tails(), measurements)
        return belief

    def store(self) -> dict[str, np.ndarray]:
        arrays = {name: values for name, values in vars(self).items() if name != "evidence"}
        return arrays | {
            _prefix(each) + name: values for each in self.evidence for name, values in each.store().items()
        }

    @classmethod
    def load(cls, arrays: dict[str, np.ndarray]) -> Self:
        parts = ((kind, Block(arrays).under(_prefix(kind))) for kind in KINDS)
        own = {name: arrays[name] for name in cls.__annotations__ if name != "evidence"}
        return cls(**own, evidence=tuple(kind.load(part) for kind, part in parts if part))


def _prefix(kind: Evidence | type[Evidence]) -> str:
    return f"{kind.NAME.replace(' ', '_')}-"
