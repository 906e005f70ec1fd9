"""Laplace's approximation for a position: a Gaussian prior, times a likelihood that is linearised at a point."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from semikhorn_dist.solver.model.belief import determinants, inverted


@dataclass(frozen=True)
class Gaussians:
    centres: np.ndarray
    """(component, 2)."""
    covariances: np.ndarray

    def __getitem__(self, which: np.ndarray) -> "Gaussians":
        return Gaussians(self.centres[which], self.covariances[which])

    @cached_property
    def precisions(self) -> np.ndarray:
        return inverted(self.covariances)

    def pull(self, points: np.ndarray) -> np.ndarray:
        """The gradient of the log density."""
        return _times(self.precisions, self.centres - points)

    def cost(self, points: np.ndarray) -> np.ndarray:
        """Minus the log density, from its peak."""
        return np.einsum("ca,ca->c", self.centres - points, self.pull(points)) / 2


@dataclass(frozen=True)
class PositionEquations:
    prior: Gaussians
    points: np.ndarray
    log_likelihood: np.ndarray
    normal: np.ndarray
    """(component, 5): the likelihood's Gauss-Newton matrix as xx, xy and yy, and then its gradient."""

    @property
    def cost(self) -> np.ndarray:
        return self.prior.cost(self.points) - self.log_likelihood

    @cached_property
    def covariances(self) -> np.ndarray:
        return inverted(self.normal[:, [[0, 1], [1, 2]]] + self.prior.precisions)

    @cached_property
    def step(self) -> np.ndarray:
        return _times(self.covariances, self.normal[:, 3:] + self.prior.pull(self.points))

    @property
    def means(self) -> np.ndarray:
        return self.points + self.step

    @property
    def evidence(self) -> np.ndarray:
        """The logarithm of the likelihood's integral over the prior."""
        narrowing = determinants(self.covariances) / determinants(self.prior.covariances)
        return self.log_likelihood - self.prior.cost(self.means) + np.log(narrowing) / 2


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return matrices[..., 0] * vectors[:, :1] + matrices[..., 1] * vectors[:, 1:]
