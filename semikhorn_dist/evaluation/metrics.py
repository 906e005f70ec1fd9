"""How good a chart is, judged against true positions."""

import numpy as np
from scipy.spatial.distance import cdist, squareform
from scipy.special import entr

from semikhorn_dist.numerics.randomness import random_subset
from semikhorn_dist.parts.survey import affine_map, mapped

NEIGHBOURHOOD = 0.05
_BINS = 20
"""The number of histogram bins for true and for charted distances, as is usual for Rajski's distance."""
MOST_RANKED = 2500
"""Beyond this many samples, the measures of shape use a seeded random subset of this size."""


def score(
    positions: np.ndarray,
    truth: np.ndarray,
    is_anchor: np.ndarray,
    radius90: np.ndarray | None = None,
    *,
    has_scale: bool | None = None,
) -> dict[str, float]:
    """Measure positions against the truth: their errors, and how well they keep the site's shape.

    Anchors take no part in the errors, and neither do samples that lack a position or a truth.

    Parameters
    ----------
    positions : (sample, 2)
        The estimates, with NaN for samples that were not placed.
    truth : (sample, 2 or 3)
        The true positions in the same unit, with NaN where unknown.
    is_anchor : (sample,) of bool
        Which samples were surveyed.
    radius90 : (sample,), optional
        The radii that should hold nine true positions in ten.
    has_scale : bool, optional
        Whether the positions are in the truth's frame. By default they are if there are anchors or radii. If not, the
        only error is ``aligned_error``, which is taken after the best affine map.

    Returns
    -------
    dict
        The metrics of ``summary.json``, such as ``mean_error``, ``p90_error``, ``radius90_coverage``,
        ``trustworthiness``, and the share of samples that were ``placed``.

    Examples
    --------
    >>> import numpy as np
    >>> import semikhorn_dist as sk
    >>> truth = 10 * np.random.default_rng(0).random((100, 2))
    >>> round(sk.score(truth + [0.3, 0.4], truth, is_anchor=np.arange(100) < 10)["mean_error"], 3)
    0.5
    """
    truth, found = truth[:, :2], dict[str, float]()
    known = np.isfinite(positions - truth).all(axis=1)
    if (due := np.isfinite(truth).all(axis=1) & ~is_anchor).any():
        found["placed"] = known[due].mean()
    if (scored := known & ~is_anchor).any():
        if (is_anchor.any() or _has_radii(radius90)) if has_scale is None else has_scale:
            errors = np.linalg.norm(positions - truth, axis=1)[scored]
            found |= _errors(errors, None if radius90 is None else radius90[scored])
        found["aligned_error"] = np.linalg.norm(
            aligned(positions[scored], truth[scored]) - truth[scored], axis=1
        ).mean()
    if known.sum() >= 4:
        shape = Shape(positions[known], truth[known])
        size = max(1, round(NEIGHBOURHOOD * shape.samples))
        found["trustworthiness"], found["continuity"] = shape.trustworthiness(size), shape.continuity(size)
        found["kruskal_stress"], found["rajski_distance"] = shape.stress(), shape.rajski_distance()
    return {name: float(value) for name, value in found.items()}


def aligned(positions: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The chart under the affine map that takes it nearest to the truth, by least squares."""
    return mapped(positions, affine_map(positions, truth))


def height_error(z: np.ndarray, truth: np.ndarray | None, is_anchor: np.ndarray) -> dict[str, float]:
    """Return ``{"height_error": mean}`` over the non-anchors with an estimated and a true z. Empty without any."""
    errors = np.abs(z - (np.nan if truth is None else truth))[~is_anchor]
    return {"height_error": float(np.nanmean(errors))} if np.isfinite(errors).any() else {}


def floor_accuracy(floors: np.ndarray, truth: np.ndarray | None, is_anchor: np.ndarray) -> dict[str, float]:
    """Return ``{"floor_accuracy": share}`` over non-anchors with an estimated and a true floor. Empty without any."""
    pairs = zip(floors[~is_anchor], () if truth is None else truth[~is_anchor], strict=False)
    right = [str(found).lower() == str(true).lower() for found, true in pairs if found is not None and true != ""]
    return {"floor_accuracy": float(np.mean(right))} if right else {}


def _has_radii(radius90: np.ndarray | None) -> bool:
    """Whether any sample has a radius. A chart without anchors has radii if the stations' poses gave it a scale."""
    return radius90 is not None and bool(np.isfinite(radius90).any())


def _errors(errors: np.ndarray, radius90: np.ndarray | None) -> dict[str, float]:
    found = {
        "mean_error": errors.mean(),
        "rms_error": np.sqrt(np.square(errors).mean()),
        "median_error": np.median(errors),
        "p90_error": np.percentile(errors, 90),
        "p95_error": np.percentile(errors, 95),
    }
    return (
        found
        if radius90 is None or not _has_radii(radius90)
        else found | {"radius90_coverage": (errors <= radius90).mean()}
    )


class Shape:
    """Measures of how well a chart keeps the site's shape, from its pairwise distances and the true ones."""

    def __init__(self, positions: np.ndarray, truth: np.ndarray) -> None:
        some = random_subset(len(truth), MOST_RANKED, "ranked")
        self.samples = len(some)
        self._charted, self._true = (cdist(points[some], points[some]) for points in (positions, truth))
        self._orders = [_others_by_distance(distances) for distances in (self._charted, self._true)]

    def trustworthiness(self, size: int) -> float:
        """1 if the ``size`` nearest on the chart are the nearest in truth, and less the further off they rank."""
        return self._preserved(self._orders[0], self._orders[1], size)

    def continuity(self, size: int) -> float:
        return self._preserved(self._orders[1], self._orders[0], size)

    def stress(self) -> float:
        """Kruskal's stress, with the chart at the scale that makes it least."""
        norms = np.linalg.norm(self._charted) * np.linalg.norm(self._true)
        return float(np.sqrt(max(0, 1 - (np.vdot(self._charted, self._true) / norms) ** 2))) if norms else 1.0

    def rajski_distance(self) -> float:
        """Return 1 - mutual information / joint entropy of the true and the charted distances.

        It is 0 if one determines the other, and 1 if they are independent.
        """
        true, charted = (_bins(squareform(each, checks=False)) for each in (self._true, self._charted))
        joint = np.bincount(true * _BINS + charted, minlength=_BINS**2).reshape(_BINS, _BINS) / len(true)
        entropy = entr(joint).sum()
        information = entr(joint.sum(axis=0)).sum() + entr(joint.sum(axis=1)).sum() - entropy
        return float(1 - information / entropy) if entropy else 1.0

    def _preserved(self, seen: np.ndarray, judge: np.ndarray, size: int) -> float:
        count = self.samples
        near = np.zeros((count, count), bool)
        np.put_along_axis(near, seen[:, :size], True, axis=1)
        beyond = np.take_along_axis(near, judge[:, size:], axis=1).sum(axis=0)
        return float(1 - 2 * (beyond @ np.arange(1, count - size)) / (count * size * (2 * count - 3 * size - 1)))


def _bins(values: np.ndarray) -> np.ndarray:
    """Return each value's bin, among ``_BINS`` of equal width from the least value to the largest."""
    return np.minimum((values - values.min()) * (_BINS / (np.ptp(values) or 1)), _BINS - 1).astype(np.intp)


def _others_by_distance(distances: np.ndarray) -> np.ndarray:
    np.fill_diagonal(distances, -1)
    order = np.argsort(distances, axis=1)[:, 1:]
    np.fill_diagonal(distances, 0)
    return order
