"""What a kind of evidence must do."""

from typing import ClassVar, Protocol, Self

import numpy as np

from semikhorn_dist.solver.auto.belief import Belief
from semikhorn_dist.solver.auto.site import Estimate, Site, Stage
from semikhorn_dist.solver.measurements import Measurements


class Evidence(Protocol):
    NAME: ClassVar[str]
    """Of its stage in the summary, and of its arrays in a stored model."""
    REFINES: ClassVar[bool]
    """Whether it needs a good chart to learn from, and so comes after the embedding."""

    @classmethod
    def fit(cls, site: Site, estimate: Estimate) -> list[Stage]:
        """The ways to fit it that are worth trying after ``estimate``, or none. Hidden anchors choose among them."""

    def update(self, prior: Belief, measurements: Measurements) -> Belief:
        """Bayes' rule for samples with these measurements, each by itself."""

    def store(self) -> dict[str, np.ndarray]: ...

    @classmethod
    def load(cls, arrays: dict[str, np.ndarray]) -> Self: ...
