"""Robust priors: what holds sources and samples in place beside the paths.

A prior expects a gap g of 0, with a deviation σ, and lets go once the data pull it beyond a limit c. Its cost is the
Geman-McClure loss, and its weight says how far it still holds, from 1 to 0:

    cost = g² / 2σ² · 1 / (1 + g²/c²)        weight = 1 / (1 + g²/c²)²
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from semikhorn_dist.constants import PRIORS
from semikhorn_dist.solver.model.observations import SPACINGS, Hardware
from semikhorn_dist.solver.model.sources import AZIMUTH, DELAY, HEIGHT, POSE, SHIFT, SPACING, SourceKind, Sources, X, Y

HELD = -1
"""The index that marks a variable as held fixed, in place of an unknown's number."""


def geman_mcclure(
    squares: np.ndarray, deviation: float | np.ndarray, limit: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the Geman-McClure costs and weights of these squared gaps."""
    hold = 1 / (1 + squares / np.square(limit))
    return squares * hold / (2 * np.square(deviation)), hold * hold


def unknowns(sources: Sources) -> np.ndarray:
    """Return the (source, field) index of each variable among the unknowns, or ``HELD``. Shared variables share one."""
    free = np.ones((len(sources), len(POSE)), bool)
    is_image, hears_directions = sources.kinds == SourceKind.IMAGE, sources.is_aimed[sources.own]
    free[:, AZIMUTH] = sources.is_aimed
    free[:, SPACING] = sources.is_aimed & ~is_image
    free[:, SHIFT] = hears_directions & ~is_image
    numbers = np.where(free, free.cumsum().reshape(free.shape) - 1, HELD)
    numbers[is_image, SPACING : SHIFT + 1] = numbers[sources.own[is_image], SPACING : SHIFT + 1]
    return numbers


@dataclass(frozen=True)
class SourcePrior:
    """A prior on one pose field of the sources in the mask ``on``: on its value, or its difference from another's."""

    field: int
    on: np.ndarray
    target: float | np.ndarray
    """The expected value or difference. NaN where nothing is known."""
    deviation: float | np.ndarray
    limit: float | np.ndarray = np.inf
    relative_to: np.ndarray | None = None

    def gaps(self, poses: np.ndarray) -> np.ndarray:
        """Return the (source,) target less the present value. NaN where the prior does not apply."""
        values = poses[:, self.field]
        gaps = self.target - (values if self.relative_to is None else values - values[self.relative_to])
        if self.field == AZIMUTH:
            # A linear array may be numbered from either end, so azimuths count modulo π.
            gaps = (gaps + np.pi / 2) % np.pi - np.pi / 2
        return np.where(self.on, gaps, np.nan)

    def weights(self, poses: np.ndarray) -> np.ndarray:
        return geman_mcclure(np.nan_to_num(self.gaps(poses)) ** 2, self.deviation, self.limit)[1]


def pose_priors(sources: Sources, poses: np.ndarray, anchored: bool = True) -> list[SourcePrior]:
    """Return the priors from the given x, y, facing and z. Without anchors they define the frame, and are tighter."""
    firmer = 1 if anchored else PRIORS.frame
    (x, y, facing, z), is_station = poses[sources.stations].T, sources.kinds == SourceKind.STATION
    # The users' height is unknown, so a given height counts only against that of the first station with one.
    level = np.full(len(sources), np.isfinite(z).argmax())
    return [
        SourcePrior(X, is_station, x, firmer * PRIORS.pose, PRIORS.limit * PRIORS.pose),
        SourcePrior(Y, is_station, y, firmer * PRIORS.pose, PRIORS.limit * PRIORS.pose),
        SourcePrior(
            AZIMUTH,
            is_station & sources.is_aimed,
            facing + np.pi / 2,
            firmer * PRIORS.facing,
            PRIORS.limit * PRIORS.facing,
        ),
        SourcePrior(HEIGHT, is_station, z - z[level], PRIORS.pose, PRIORS.height, relative_to=level),
    ]


def hardware_priors(sources: Sources, hardware: Hardware, equal_cables: np.ndarray) -> list[SourcePrior]:
    """Return the priors on heights, spacings, shifts and delays that are usual for stations and virtual anchors."""
    is_station, noise = sources.kinds == SourceKind.STATION, sources.noise[:, 1]
    arrays = is_station & sources.is_aimed
    # A spacing that was guessed is known only to a step of the search.
    is_guessed = np.isnan(hardware.spacings[sources.stations]) & (hardware.guessed_spacing != 1)
    spacing = np.where(is_guessed, np.diff(SPACINGS).max(), PRIORS.spacing)
    return [
        SourcePrior(HEIGHT, is_station, PRIORS.height, PRIORS.ceiling),
        SourcePrior(HEIGHT, ~is_station, 0, PRIORS.height, relative_to=sources.own),
        SourcePrior(SPACING, arrays, hardware.expected_spacings[sources.stations], spacing, PRIORS.limit * spacing),
        SourcePrior(
            SHIFT, arrays & hardware.calibrated[sources.stations], 0, PRIORS.shift, PRIORS.limit * PRIORS.shift
        ),
        SourcePrior(
            DELAY,
            is_station & (hardware.calibrated[sources.stations] | ~sources.is_aimed),
            equal_cables[sources.stations],
            PRIORS.detour * noise,
            noise,
        ),
        SourcePrior(DELAY, sources.kinds == SourceKind.IMAGE, 0, PRIORS.detour * noise, noise, relative_to=sources.own),
    ]


def linearised(
    priors: list[SourcePrior], poses: np.ndarray, numbers: np.ndarray
) -> tuple[float, np.ndarray, csr_array]:
    """Return the priors' cost, whitened gaps and whitened (gap, unknown) Jacobian. ``numbers`` are :func:`unknowns`."""
    cost, whitened, entries = 0.0, [], []
    for place, prior in enumerate(priors):
        gaps = prior.gaps(poses)
        costs, weights = geman_mcclure(np.nan_to_num(gaps) ** 2, prior.deviation, prior.limit)
        scales, rows = np.isfinite(gaps) * np.sqrt(weights) / prior.deviation, place * len(gaps) + np.arange(len(gaps))
        cost += costs.sum()
        whitened.append(np.nan_to_num(gaps) * scales)
        entries.append((scales, rows, numbers[:, prior.field]))
        if prior.relative_to is not None:
            entries.append((-scales, rows, numbers[prior.relative_to, prior.field]))
    scales, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    free, shape = columns != HELD, (len(priors) * len(poses), numbers.max() + 1)
    return cost, np.concatenate(whitened), csr_array((scales[free], (rows[free], columns[free])), shape)
