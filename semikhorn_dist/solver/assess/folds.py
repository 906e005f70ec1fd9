"""Which anchors to hide, so that they are as hard to place as the samples that are no anchors.

Anchors are hidden in blocks of neighbouring places, and the repeats of a place always together. Of all sizes of block,
that one is taken whose hidden anchors lie most nearly as far from the visible ones as the other samples do.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.constants import ASSESS
from semikhorn_dist.jobs.sampling import FOLDS, by_place, folds
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.graph import remoteness
from semikhorn_dist.solver.model.problem import Problem, errors


@dataclass(frozen=True)
class Folds:
    hidden: list[np.ndarray]
    """For each fold, the mask of the anchors that it hides. The masks are disjoint."""
    blocks: np.ndarray
    """The (anchor,) block numbers. The anchors of a block are hidden together, and their errors are correlated."""
    remoteness: np.ndarray
    """The graph distance from each hidden anchor to the nearest visible one, fold after fold."""

    @classmethod
    def matched(cls, problem: Problem, count: int = FOLDS) -> "Folds":
        """Choose folds whose hidden anchors are as remote as other samples, along the graph and along any tracks."""
        anchors, seed, tracks = problem.anchors, problem.seed, problem.graph.tracks
        graphs = [problem.graph.edges, *([tracks.graph] if tracks else [])]
        places, place = np.unique(anchors.positions, axis=0, return_inverse=True)
        wanted = [np.delete(remoteness(graph, anchors.samples)[0], anchors.samples) for graph in graphs]

        def judged(centres: np.ndarray, blocks: np.ndarray) -> tuple["Folds", float]:
            hidden = [mask[blocks] for mask in folds(centres, seed, count) if mask[blocks].any()]
            found = [
                np.concatenate([remoteness(graph, anchors.samples[~mask])[0][anchors.samples[mask]] for mask in hidden])
                for graph in graphs
            ]
            excess = float(np.mean(list(map(_excess, found, wanted)))) if len(wanted[0]) else 0.0
            return cls(hidden, blocks, found[0]), excess

        def in_blocks(size: int) -> tuple["Folds", float]:
            centres = _centres(places, size, seed)
            return judged(centres, KDTree(centres).query(anchors.positions)[1])

        # An anchor that has borrowed features from a sample nearby resembles its neighbours more than is true.
        has_borrowed = problem.hardware is not None and problem.hardware.borrowed.any() and len(places) > 2 * FOLDS
        size = max(FOLDS, len(places) // ASSESS.block_growth) if has_borrowed else len(places)
        best, excess = in_blocks(size) if has_borrowed else judged(places, place.ravel())
        if tracks and len(wanted[1]) and np.isinf(np.median(wanted[1])):
            # Most samples lie on tracks without an anchor, so whole tracks are hidden, if there are enough.
            _, firsts, runs = np.unique(
                problem.devices.numbers[anchors.samples], return_index=True, return_inverse=True
            )
            if len(firsts) > 2 * FOLDS:
                size, (best, excess) = len(firsts), judged(anchors.positions[firsts], runs)
        # Samples can also be remote by another device or day. Without tracks, a gap in the survey is told from that
        # by the many samples that share an anchor, and by larger blocks being any harder.
        nearest = np.delete(problem.anchor_remoteness[1], anchors.samples).clip(-1) + 1
        sharing = np.quantile(np.bincount(nearest)[nearest], 0.9) if len(nearest) else 0
        largest = np.inf if tracks else sharing / ASSESS.block_growth
        while excess < -ASSESS.too_easy and size > 2 * FOLDS and ASSESS.block_growth * len(anchors) / size <= largest:
            blocked, more = in_blocks(size := max(FOLDS, size // ASSESS.block_growth))
            # Of two sizes that miss about alike, the harder is the safer.
            if more > ASSESS.too_easy - excess or (more <= excess and not tracks):
                break
            best, excess = blocked, more
        return best

    def tested(self, hidden: Belief, surveyed: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        """Return the expected and the true errors of the hidden anchors, and how many independent blocks they form."""
        return hidden.expected_error[self.tried], errors(hidden.positions, surveyed)[self.tried], self.witnesses

    def is_beyond(self, problem: Problem) -> np.ndarray:
        """Return the (sample,) mask of the samples clearly further from the anchors than nearly all hidden ones."""
        tested = np.quantile(self.remoteness.clip(max=1e30), 0.95)
        return problem.anchor_remoteness[0] > ASSESS.remote * tested

    def tell_no_scale(self, problem: Problem, held_out: np.ndarray) -> bool:
        """Return whether the survey fails to give the chart a scale.

        It fails if most samples lie further from it than it is wide and there are no tracks, or if the hidden anchors
        were placed hardly better than by guessing the middle of the visible ones.
        """
        if not self.hidden:
            return False
        edges, samples, surveyed = problem.graph.edges, problem.anchors.samples, problem.anchors.positions
        width = remoteness(edges, samples[:1])[0][samples].max()
        if not problem.graph.tracks and np.median(problem.anchor_remoteness[0]) > width:
            return True
        guessed = np.concatenate([errors(np.median(surveyed[~mask], axis=0), surveyed[mask]) for mask in self.hidden])
        return bool(errors(held_out, surveyed)[self.tried].mean() > ASSESS.no_better * guessed.mean())

    def radius_beyond(self, problem: Problem) -> np.ndarray:
        """Return (sample,) radii for a survey that gives no scale, if samples lie everywhere as densely as near it."""
        distances = problem.anchor_remoteness[0]
        # An even survey is 2√2 spreads across.
        ranks = np.searchsorted(np.sort(distances), distances, "right")
        within = 2 * (distances <= np.median(self.remoteness)).sum()
        return 2 * np.sqrt(2) * ASSESS.usual_ratio * np.sqrt((ranks / within - 1).clip(0))

    @property
    def tried(self) -> np.ndarray:
        """The (anchor,) mask of the anchors that some fold hides."""
        return np.any([np.zeros(len(self.blocks), bool), *self.hidden], axis=0)

    @property
    def witnesses(self) -> int:
        """How many independent errors the folds give."""
        return len(np.unique(self.blocks[self.tried]))


def _centres(places: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Return the centres of compact blocks of places, by a few rounds of k-means."""
    centres = places[np.random.default_rng(seed).permutation(by_place(places))[:count]]
    for _ in range(8):
        block = np.unique(KDTree(centres).query(places)[1], return_inverse=True)[1]
        centres = np.column_stack([np.bincount(block, column) / np.bincount(block) for column in places.T])
    return centres


def _excess(found: np.ndarray, wanted: np.ndarray) -> float:
    """Return the log ratio of ``found`` to ``wanted`` distances, in the upper quantiles, which dominate the error."""
    far, goal = (np.quantile(each.clip(1e-9, 1e9), [0.5, 0.7, 0.8, 0.9]) for each in (found, wanted))
    return float(np.log(far / goal).clip(-2, 2).mean())
