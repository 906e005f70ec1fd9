"""Which anchors to hide, so that they are as hard to place as the samples that are no anchors.

Anchors are hidden in blocks of neighbouring places, and the repeats of a place always together. Of all sizes of block,
that one is taken whose hidden anchors lie most nearly as far from the visible ones as the other samples do.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.jobs.sampling import FOLDS, by_place, folds
from semikhorn_dist.solver.graph import remoteness
from semikhorn_dist.solver.problem import Problem

_BEYOND = 1.5
_SHRINK = 3
_TOLERATED = 0.2


@dataclass(frozen=True)
class Folds:
    hidden: list[np.ndarray]
    """Disjoint masks of anchors."""
    blocks: np.ndarray
    """(anchor,): those with one number are hidden together, and their errors go together."""
    remoteness: np.ndarray
    """Of the hidden anchors, fold after fold, along the graph."""

    @classmethod
    def matched(cls, problem: Problem, seed: int) -> "Folds":
        """Far is measured along the graph and, where there are tracks, in time too."""
        anchors, graphs = problem.anchors, [problem.graph, *([problem.tracks.graph] if problem.tracks else [])]
        places, place = np.unique(anchors.positions, axis=0, return_inverse=True)
        wanted = [np.delete(remoteness(graph, anchors.samples)[0], anchors.samples) for graph in graphs]

        def judged(centres: np.ndarray, blocks: np.ndarray) -> tuple["Folds", float]:
            hidden = [mask[blocks] for mask in folds(centres, seed) if mask[blocks].any()]
            found = [
                np.concatenate([remoteness(graph, anchors.samples[~mask])[0][anchors.samples[mask]] for mask in hidden])
                for graph in graphs
            ]
            excess = float(np.mean(list(map(_excess, found, wanted)))) if len(wanted[0]) else 0.0
            return cls(hidden, blocks, found[0]), excess

        (best, excess), count = judged(places, place.ravel()), len(places)
        # Samples can also be remote by another device or day. A gap in the survey shows as many that share an anchor.
        nearest = np.delete(remoteness(problem.graph, anchors.samples)[1], anchors.samples).clip(-1) + 1
        largest = _SHRINK * np.quantile(np.bincount(nearest)[nearest], 0.9) if len(nearest) else 0
        while excess < -_TOLERATED and count > 2 * FOLDS and _SHRINK * len(anchors) / count <= largest:
            count = max(FOLDS, count // _SHRINK)
            centres = _centres(places, count, seed)
            blocked, more = judged(centres, KDTree(centres).query(anchors.positions)[1])
            if more > -excess:
                break
            best, excess = blocked, more
        return best

    def is_beyond(self, problem: Problem) -> np.ndarray:
        """(sample,): whether it is clearly further from the anchors than nearly all hidden ones were."""
        tested = np.quantile(self.remoteness.clip(max=1e30), 0.95)
        return remoteness(problem.graph, problem.anchors.samples)[0] > _BEYOND * tested

    @property
    def witnesses(self) -> int:
        """How many independent errors the folds give."""
        return len(np.unique(self.blocks[np.any(self.hidden, axis=0)])) if self.hidden else 0


def _centres(places: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Of compact blocks, by a few rounds of k-means."""
    centres = places[np.random.default_rng(seed).permutation(by_place(places))[:count]]
    for _ in range(8):
        block = np.unique(KDTree(centres).query(places)[1], return_inverse=True)[1]
        centres = np.column_stack([np.bincount(block, column) / np.bincount(block) for column in places.T])
    return centres


def _excess(found: np.ndarray, wanted: np.ndarray) -> float:
    """The log of how much further the hidden anchors lie. The far ones count, since they make most of the error."""
    far, goal = (np.quantile(each.clip(1e-9, 1e9), [0.5, 0.7, 0.8, 0.9]) for each in (found, wanted))
    return float(np.log(far / goal).clip(-2, 2).mean())
