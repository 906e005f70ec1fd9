"""What an ``embed`` part is given: the survey, the fused dissimilarity, and the stations' features."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Self

import numpy as np

from semikhorn_dist.fusion.described import Described
from semikhorn_dist.fusion.rules import cap_unrelated
from semikhorn_dist.fusion.tasks import Fused, powers, read_fused
from semikhorn_dist.jobs.job import Blocks
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.numerics.interpolation import select, without
from semikhorn_dist.numerics.neighbours import Neighbours, nearest_others
from semikhorn_dist.parts.survey import Survey

_MOST_PAIRS = 2**23
"""The most pairs that are computed at once, which bounds the memory."""


@dataclass(frozen=True)
class Fusing:
    """The results of a job's stations and fusion. Each piece is read when it is first needed."""

    plan: Plan
    heard: np.ndarray
    """The (sample, station) mask of the links that were heard."""
    fused: Callable[[], Fused]
    described: Callable[[], Described]
    blocks: Blocks | None = None
    """The job's finished blocks, or None for a dissimilarity that the user computed."""

    @classmethod
    def of(cls, plan: Plan, blocks: Blocks) -> Self:
        fused, described = cache(partial(read_fused, plan, blocks)), cache(partial(Described.of, plan, blocks))
        return cls(plan, powers(plan, blocks) > 0, fused, described, blocks)


@dataclass(kw_only=True)
class Featured(Survey):
    """A survey together with the stations' features and powers of its samples."""

    describe: Callable[[], Described]

    @cached_property
    def families(self) -> list[dict[str, np.ndarray]]:
        """Each station's (sample, feature) rows, by their family. A link that was not heard has zeros."""
        described = self._described
        pairs = zip(described.metrics, described.features, strict=True)
        return [{name: metric.as_given(name, own[name]) for name in sorted(own)} for metric, own in pairs]

    @cached_property
    def features(self) -> list[np.ndarray]:
        """Each station's (sample, feature) rows, with its families side by side."""
        nothing = np.empty((len(self.anchors), 0), np.float32)
        return [np.hstack([nothing, *own.values()]) for own in self.families]

    @property
    def power(self) -> np.ndarray:
        """The (sample, station) received powers, 0 where a link was not heard."""
        return self._described.power

    @cached_property
    def _described(self) -> Described:
        return self.describe()


@dataclass(kw_only=True)
class ChartInput(Featured):
    """The fused dissimilarity and the survey, which an ``embed`` part of your own turns into positions.

    The run makes this object. It has only the samples that can be placed: those that a chain of shared stations ties to
    an anchor.

    Parameters
    ----------
    anchors, timestamps, tracks, poses, seed, unit_m, state
        As in :class:`Survey`.
    samples : (sample,) of int
        The samples' numbers in the dataset.
    describe, fusing
        Where the features and the dissimilarity are read from, when they are first needed.

    Examples
    --------
    This embedding puts each sample at the anchor that it resembles most:

    >>> import semikhorn_dist as sk
    >>> def likest(chart):
    ...     return chart.anchors[chart.is_anchor][chart.dissimilarity[:, chart.is_anchor].argmin(axis=1)]
    >>> scene = sk.simulate(sk.Scenario(users=100, antennas=4))
    >>> sk.SemiKhorn(method="paper", embed=likest).fit_predict(scene, sk.Anchors.draw(scene.positions, 0.3)).shape
    (100, 2)
    """

    fusing: Fusing
    samples: np.ndarray

    @cached_property
    def dissimilarity(self) -> np.ndarray:
        """The symmetric (sample, sample) dissimilarity. The sparse path computes it on demand, at 8 bytes a pair."""
        everyone = np.arange(len(self.samples))
        matrix = self.between(everyone, everyone)
        return (matrix + matrix.T) / 2

    def between(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The dissimilarity of some samples to some others."""
        if self._is_dense:
            block = np.asarray(self.fusing.fused())[np.ix_(self.samples[rows], self.samples[columns])]
        else:
            block = in_batches(self._described[rows], self._described[columns])
        block[np.equal.outer(rows, columns)] = 0
        return cap_unrelated(block)

    def neighbours(self, count: int) -> Neighbours:
        """Return the (sample, rank) ``indices`` and ``dissimilarities`` of each sample's nearest neighbours.

        The sparse path keeps about three times the perplexity of them, and marks an empty slot with infinity.
        """
        count = min(count, len(self.samples) - 1)
        if self._is_dense or not self.fusing.plan.job.method.scores_pairs:
            return nearest_others(self.dissimilarity, count)
        (lists, _), is_kept = self.fusing.fused(), np.isin(np.arange(len(self.fusing.heard)), self.samples)
        lists = select(without(lists, ~is_kept), self.samples, count)
        return Neighbours((is_kept.cumsum() - 1).clip(0)[lists.indices], cap_unrelated(lists.dissimilarities))

    @property
    def _is_dense(self) -> bool:
        return self.fusing.plan.job.method.scores_pairs and isinstance(self.fusing.fused(), np.ndarray)


@dataclass(kw_only=True)
class NewSamples(Featured):
    """What the ``place`` of an ``embed`` part is given. ``state`` is as the fit has left it."""

    fitted: np.ndarray
    """The (fitted sample, 2) positions of the samples that the part was given in the fit."""
    compare: Callable[[], np.ndarray]

    @cached_property
    def dissimilarity(self) -> np.ndarray:
        """The (new sample, fitted sample) fused dissimilarity."""
        return cap_unrelated(self.compare())


def in_batches(rows: Described, columns: Described) -> np.ndarray:
    """The fused dissimilarity of each of ``rows`` to each of ``columns``."""
    batches = np.array_split(np.arange(len(rows.power)), 1 + len(rows.power) * len(columns.power) // _MOST_PAIRS)
    return np.vstack([rows[batch].to(columns) for batch in batches])
