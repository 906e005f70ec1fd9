"""What a path's strength and sharpness say of whether it is specular, wherever the sample may be.

They are the marks of the point process of paths. The log of their likelihood ratio, source against clutter, is linear
in them, by linear discriminant analysis. First arrivals have a discriminant of their own: a strong one is direct.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from semikhorn_dist.solver.model.observations import DIRECTION_VARIANCE, LENGTH_VARIANCE, ODDS, Paths
from semikhorn_dist.solver.options import NOISE

_MARKS = 3


@dataclass(frozen=True)
class Marks:
    slopes: np.ndarray
    """(first arrival or later path, mark and then a constant)."""

    @classmethod
    def assumed(cls, paths: Paths, levels: np.ndarray) -> Self:
        """Before any path is explained: the strongest first arrivals are the likeliest to be direct."""
        powers, slopes = _marks(paths[:, :, :1], levels)[paths.found[..., :1], 0], np.zeros((2, _MARKS + 1))
        slope = NOISE.loudness / (powers.std() + 1e-3)
        slopes[0, [0, -1]] = slope, -slope * powers.mean()
        return cls(slopes)

    @classmethod
    def learn(cls, paths: Paths, levels: np.ndarray, chances: np.ndarray) -> Self:
        """From each path's probability of being a source's."""
        marks, slopes = _marks(paths, levels), np.zeros((2, _MARKS + 1))
        for slope, slots in zip(slopes, (np.s_[..., :1], np.s_[..., 1:]), strict=True):
            values, specular = marks[:, :, slots[1]][paths.found[slots]], chances[slots][paths.found[slots]]
            if min(specular.sum(), (1 - specular).sum()) < 10 * _MARKS:
                continue
            gap = np.average(values, 0, specular) - np.average(values, 0, 1 - specular)
            slope[:-1] = np.linalg.solve(np.cov(values.T) + 0.1 * np.eye(_MARKS), gap)
            # A likelihood ratio averages 1 over clutter.
            logs = (values - values.mean(axis=0)) @ slope[:-1]
            slope[-1] = -values.mean(axis=0) @ slope[:-1] - np.log(np.average(_ratios(logs), weights=1 - specular))
        return cls(slopes)

    def weighed(self, paths: Paths, levels: np.ndarray) -> Paths:
        """With their odds."""
        values, slopes = paths.values.copy(), self.slopes[np.arange(paths.values.shape[2]).clip(max=1)]
        values[..., ODDS] = _ratios((_marks(paths, levels) * slopes[:, :-1]).sum(axis=-1) + slopes[:, -1])
        return Paths(values)


def _marks(paths: Paths, levels: np.ndarray) -> np.ndarray:
    """(sample, station, slot, mark): the logarithms of its power, of its share, and of its variance."""
    shares = np.log(paths.shares + 1e-12)
    variances = np.where(
        np.isnan(paths.directions), paths.values[..., LENGTH_VARIANCE], paths.values[..., DIRECTION_VARIANCE]
    )
    return np.nan_to_num(np.stack([levels[..., None] + shares, shares, np.log(variances + 1e-12)], axis=-1))


def _ratios(logs: np.ndarray) -> np.ndarray:
    return np.exp(logs.clip(-NOISE.surest_mark, NOISE.surest_mark))
