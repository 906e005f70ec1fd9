"""The results of placing new samples on a finished chart."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from semikhorn_dist.constants import BELIEF
from semikhorn_dist.solver.assess.cautions import NOTABLE
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.observations import Observations


@dataclass(frozen=True)
class Located:
    """The positions of new samples. Positions and radii are NaN for one that shares no station with a fitted sample."""

    positions: np.ndarray
    radius90: np.ndarray
    unfamiliar: np.ndarray
    z: np.ndarray
    chances: np.ndarray
    """(sample, floor): the probability of each floor, from the sample alone."""
    floors: np.ndarray
    """(sample,): each sample's floor as the chart numbers them, or -1."""
    notes: tuple[str, ...] = ()
    """Warnings about stations that have changed since the fit."""

    def __getitem__(self, samples: np.ndarray) -> "Located":
        return Located(**{name: values[samples] for name, values in self.arrays().items()}, notes=())

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: values for name, values in vars(self).items() if name != "notes"}

    @classmethod
    def joined(cls, batches: list[Self]) -> Self:
        names = [name for name in cls.__annotations__ if name != "notes"]
        return cls(**{name: np.concatenate([vars(batch)[name] for batch in batches]) for name in names}, notes=())

    @property
    def warnings(self) -> list[str]:
        placed = np.isfinite(self.positions[:, 0])
        if not placed.any() or self.unfamiliar[placed].mean() <= NOTABLE:
            return [*self.notes]
        return [
            *self.notes,
            f"{self.unfamiliar[placed].sum()} of the {placed.sum()} new samples are unlike those that the chart can "
            "vouch for. Their positions may be far off, and their radius90 is wide. Check that the stations, "
            "antennas and tones come as in the fit. If the users are somewhere new or the site has changed, "
            "run `semikhorn update`.",
        ]


@dataclass(frozen=True)
class Placed:
    """A batch of samples that were placed one by one, with what the tracker and the monitoring of stations need."""

    located: Located
    belief: Belief
    """The posterior in the user's frame, scaled to match the radii before those of unfamiliar samples are widened."""
    nearest: np.ndarray
    """(sample,): the fitted sample that each resembles most, or -1."""
    expected: np.ndarray
    """(sample, station): whether the station should have heard the sample."""
    misfits: np.ndarray
    """(sample, station, 2): each link's misfit and its usual value, as in ``estimate/misfits.py``."""
    fixes: np.ndarray
    """(sample, 3): the position and the expected error from before any readings were counted."""

    @classmethod
    def blank(cls, chances: np.ndarray, stations: int) -> Self:
        count, (radii, z) = len(chances), np.full((2, len(chances)), np.nan)
        located = Located(np.full((count, 2), np.nan), radii, np.ones(count, bool), z, chances, np.full(count, -1))
        belief = Belief(*Belief.around(np.zeros((count, 2)), 1).padded(BELIEF.components))
        return cls(
            located,
            belief,
            np.full(count, -1),
            np.zeros((count, stations), bool),
            np.full((count, stations, 2), np.nan, np.float32),
            np.full((count, 3), np.nan),
        )

    def put(self, rows: np.ndarray, other: "Placed") -> None:
        for name, values in other.located.arrays().items():
            getattr(self.located, name)[rows] = values
        for name in ("nearest", "expected", "misfits", "fixes"):
            getattr(self, name)[rows] = getattr(other, name)
        self.keep(rows, other.belief)

    def keep(self, rows: np.ndarray, belief: Belief) -> None:
        own = self.belief
        own.points[rows], own.weights[rows], own.covariances[rows] = belief.padded(BELIEF.components)


class Heard(NamedTuple):
    """What the smoother needs of samples that were placed one by one. Arrays are (sample, ...)."""

    readings: np.ndarray
    levels: np.ndarray
    fixes: np.ndarray

    @classmethod
    def of(cls, observations: Observations, placed: Placed) -> Self:
        return cls(observations.readings, observations.levels.copy(), placed.fixes)

    @classmethod
    def joined(cls, batches: Iterable[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*batches, strict=True)))
