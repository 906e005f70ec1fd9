"""Bayes' rule for a sample's powers, at every node of the power map.

With v the level that was heard, or 0, and m, σ² the map's mean and variance, the misfit of a node is

    Σ over heard stations (v - m - gain)² / σ²  +  silence · Σ over the others m² / σ²

The device's gain is Gaussian and is summed out. A sample that fits nowhere as well as is usual is believed less.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.constants import ASSESS, POWERS, WATCH
from semikhorn_dist.numerics.interpolation import geometric_median
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.maps import PowerMap

_BATCH = 256
_QUANTILES = (np.arange(128) + 0.5) / 128
"""The quantiles of the posterior at which nodes are picked to represent it."""


@dataclass(frozen=True)
class PowerFix:
    """The result of localising samples by their powers. Arrays are (sample, ...)."""

    positions: np.ndarray
    errors: np.ndarray
    """The expected errors of the positions."""
    floors: np.ndarray
    """The (sample, floor) probabilities of the floors."""
    links: np.ndarray
    """The number of stations that heard each sample."""
    gains: np.ndarray
    holds: np.ndarray
    """The precision of the gain."""
    misfits: np.ndarray
    nodes: np.ndarray
    """The index of the likeliest node, to which ``gains``, ``holds`` and ``misfits`` refer."""

    def beside(self, chart: Belief, known: PowerMap) -> Belief:
        """Move the fix by the map's ``chart_share`` towards a chart, and widen it as far as the two disagree.

        A chart mistakes a device's gain for a distance, so it counts less where the gain explains more misfit than
        remains. But only the chart knows of ground that the survey has not covered. It is believed there as far as
        its distance from the map exceeds its own error.
        """
        trust = 1 / (1 + np.square(self.gains**2 * self.holds / (self.misfits + POWERS.chance_misfit)))
        outside = KDTree(known.nodes).query(chart.positions)[0]
        is_off = outside > known.reach
        surely_off = is_off * outside**2 / (outside**2 + chart.expected_error**2)
        doubt = np.where(self.misfits < POWERS.chance_misfit + 2 * self.links, trust, 1)
        shares, apart = np.maximum(surely_off * doubt, known.chart_share * trust), chart.positions - self.positions
        errors = self.errors + shares * (1 - shares) * np.linalg.norm(apart, axis=1)
        remote = doubt * np.maximum(chart.expected_error / known.reach - 1, is_off).clip(0, 1)
        errors = np.maximum(errors, remote * chart.expected_error * ASSESS.usual_ratio / ASSESS.learned_ratio)
        return Belief.around(self.positions + shares[:, None] * apart, errors / np.sqrt(2))


def search_powers(known: PowerMap, values: np.ndarray) -> PowerFix:
    """Localise samples by their (sample, station) levels, as :meth:`PowerMap.read` gives them."""
    # Samples with one loudest station share most of the others, so a batch needs few of the map's rows.
    order = np.argsort(np.nan_to_num(values).argmax(axis=1), kind="stable")
    silent = POWERS.silence * np.isfinite(known.offsets).astype(np.float32) @ (known.means**2 * known.precisions)
    batches = (
        _searched(known, values[order[start : start + _BATCH]], silent) for start in range(0, len(order), _BATCH)
    )
    return PowerFix(*(np.concatenate(parts)[np.argsort(order)] for parts in zip(*batches, strict=True)))


def _searched(known: PowerMap, values: np.ndarray, silent: np.ndarray) -> tuple[np.ndarray, ...]:
    some, rows = np.isfinite(values).any(axis=0), np.arange(len(values))
    heard, values = np.isfinite(values[:, some]).astype(np.float32), np.nan_to_num(values[:, some])
    means, precisions = known.means[some], known.precisions[some]
    weighted = means * precisions
    misfits = (
        values**2 @ precisions - 2 * values @ weighted + (1 - POWERS.silence) * heard @ (means * weighted) + silent
    )
    pulls, holds = values @ precisions - heard @ weighted, heard @ precisions
    gains = pulls / (holds + 1 / (known.temper * POWERS.gain_db**2))
    misfits -= gains * pulls
    least = misfits.min(axis=1).clip(0)
    trust = known.temper * (known.usual_misfit + POWERS.chance_misfit) / (least + POWERS.chance_misfit)
    logs = known.priors - (trust / 2)[:, None] * misfits
    best = logs.argmax(axis=1)
    shares = np.exp((logs - logs[rows, best, None]).clip(-40)).cumsum(axis=1)
    drawn = np.array([np.searchsorted(own, _QUANTILES * own[-1]) for own in shares])
    weights, blurs = np.full(drawn.shape, 1 / len(_QUANTILES)), np.full(drawn.shape, known.cell / 2)
    floors = np.eye(known.floors.max() + 1)[known.floors[drawn]].mean(axis=1)
    return (
        *geometric_median(weights, known.nodes[drawn], blurs),
        floors,
        heard.sum(axis=1),
        gains[rows, best],
        holds[rows, best],
        least,
        best,
    )


def station_misfits(known: PowerMap, values: np.ndarray, fix: PowerFix) -> np.ndarray:
    """Return the (sample, station) squared error of each heard link, over its variance."""
    errors = values - fix.gains[:, None] - known.means[:, fix.nodes].T
    return (errors**2 * known.precisions[:, fix.nodes].T).clip(max=WATCH.worst)
