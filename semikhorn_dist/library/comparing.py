"""Fusion for new samples: from what each station saw of them to their dissimilarities to the fitted ones."""

from dataclasses import dataclass

import numpy as np

from semikhorn_dist.fusion.rules import Links, Rule
from semikhorn_dist.solver.model.observations import Observations
from semikhorn_dist.station.features.distance import Distance
from semikhorn_dist.station.observing.observer import Observation

Ignored = tuple[int, ...]
"""The indices in the job of the stations that are left out, as if they did not exist."""


@dataclass(frozen=True)
class Compared:
    """New samples, with their dissimilarities to the fitted reference samples. Arrays are (sample, ...)."""

    dissimilarity: np.ndarray
    """The fused (sample, reference) dissimilarities."""
    observations: Observations
    heard: np.ndarray
    """(sample, station): whether the station heard the sample, even if the station is ignored."""
    evenness: np.ndarray

    def __getitem__(self, samples: np.ndarray) -> "Compared":
        return Compared(*(values[samples] for values in vars(self).values()))


def gathered(seen: list[Observation], ignored: Ignored) -> tuple[Observations, np.ndarray, np.ndarray]:
    """Return ``observations``, ``heard`` and ``evenness``: the fields of :class:`Compared` that need no comparison."""
    observations = Observations.gather([own.paths for own in seen], [own.descriptors for own in seen])
    for values in (observations.paths.values, observations.descriptors, observations.readings):
        values[:, ignored] = np.nan
    return observations, np.column_stack([own.power > 0 for own in seen]), np.column_stack([o.evenness for o in seen])


class Comparer:
    def __init__(self, rule: Rule, powers: np.ndarray, rows: list[np.ndarray], distances: list[Distance]) -> None:
        """Take the fitted references' (reference, station) ``powers``, and each station's feature ``rows`` of them."""
        self._rule, self._powers, self._rows, self._distances = rule, powers, rows, distances
        self._links: tuple[Ignored, Links] = (), rule.links(powers)
        self.bytes_a_sample = 4 * int((powers > 0).sum())
        """The approximate memory of one new sample's local dissimilarities."""

    def compare(self, seen: list[Observation], ignored: Ignored = ()) -> Compared:
        counts = ~np.isin(np.arange(len(seen)), ignored)
        if (links := self._links)[0] != ignored:
            links = self._links = ignored, self._rule.links(self._powers * counts)
        power = np.column_stack([own.power for own in seen]) * counts
        local = (self._local(b, own.rows[: len(own.rows) * counts[b]]) for b, own in enumerate(seen))
        return Compared(self._rule.fuse(local, self._rule.links(power), links[1]), *gathered(seen, ignored))

    def references_of(self, station: int) -> tuple[np.ndarray, Distance]:
        """Return the feature rows of the references that this station heard, and the distance that compares them."""
        return self._rows[station][self._powers[:, station] > 0], self._distances[station]

    def _local(self, station: int, rows: np.ndarray) -> np.ndarray:
        if not (len(rows) and self._distances[station]):
            return np.zeros((len(rows), len(self._powers)), np.float32)
        return self._distances[station].pairwise(rows, self._rows[station], self._powers[:, station] > 0)
