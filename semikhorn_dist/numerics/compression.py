"""Principal components that keep wide features affordable, their bit allocation, and the choice of probe samples."""

import numpy as np

PROBE_SAMPLES = 2048
_SPARE_AXES, _ITERATIONS = 12, 2
_ROUNDING = 1e-12
"""The fraction of the largest variance under which an axis's variance is rounding noise in double precision."""


def spread_evenly(samples: np.ndarray, count: int = PROBE_SAMPLES) -> np.ndarray:
    """Return at most ``count`` evenly spaced entries of ``samples``, in order."""
    return samples[np.linspace(0, len(samples) - 1, min(count, len(samples))).astype(int)]


def by_value(values: np.ndarray, count: int) -> np.ndarray:
    """Pick at most ``count`` samples with non-zero values, evenly by rank and so regardless of the samples' order."""
    some = np.flatnonzero(values)
    return spread_evenly(some[np.argsort(values[some], kind="stable")], count)


def principal_axes(rows: np.ndarray, count: int) -> np.ndarray:
    """The (feature, component) orthonormal directions along which the rows vary most."""
    centred = rows - rows.mean(axis=0, dtype=np.float64)
    if count >= rows.shape[1]:
        return np.eye(rows.shape[1], dtype=np.float32)
    if min(rows.shape) > 4 * (count + _SPARE_AXES):
        # Subspace iteration. The axes need not be exact, and all eigenvectors would cost far more.
        span = np.random.default_rng(0).normal(size=(rows.shape[1], count + _SPARE_AXES))
        for _ in range(_ITERATIONS):
            span = np.linalg.qr(centred.T @ (centred @ span))[0]
        return (span @ principal_axes(centred @ span, count)).astype(np.float32)
    if len(rows) >= rows.shape[1]:
        return np.linalg.eigh(centred.T @ centred)[1][:, : -count - 1 : -1].astype(np.float32)
    leading = np.linalg.eigh(centred @ centred.T)[1][:, : -count - 1 : -1]
    return np.linalg.qr(centred.T @ leading)[0].astype(np.float32)


def all_axes(rows: np.ndarray) -> np.ndarray:
    """All (feature, component) principal axes that the rows span, with the most variance first."""
    centred = rows - rows.mean(axis=0, dtype=np.float64)
    if len(rows) < rows.shape[1]:
        # The rows' own Gram matrix is the smaller one. An axis along which they do not vary is left at zero.
        variances, mixtures = np.linalg.eigh(centred @ centred.T)
        lengths = np.sqrt(np.where(variances > _ROUNDING * variances[-1], variances, np.inf))
        return (centred.T @ (mixtures / lengths))[:, ::-1]
    return np.linalg.eigh(centred.T @ centred)[1][:, ::-1]


def nearest_gap(rows: np.ndarray) -> float:
    """The median Euclidean distance from a row to the nearest other one."""
    if len(rows) < 2:
        return 0.0
    centred = rows - rows.mean(axis=0, dtype=np.float64)
    lengths = np.square(centred).sum(axis=1)
    squares = lengths[:, None] + lengths - 2 * centred @ centred.T
    np.fill_diagonal(squares, np.inf)
    return float(np.sqrt(np.median(squares.min(axis=1)).clip(0)))


def water_level(variances: np.ndarray, distortion: float) -> float:
    """Reverse water-filling: the θ at which Σ min(variance, θ) is the ``distortion``, or else the largest variance.

    The fewest bits reach that distortion by leaving out the components under θ, and keeping the others to within θ.
    """
    ascending = np.sort(variances)
    levels = (distortion - (ascending.cumsum() - ascending)) / np.arange(len(ascending), 0, -1)
    return float(min(levels.max(), ascending[-1]))


def balanced(labels: np.ndarray) -> np.ndarray:
    """Return a weight of at most 1 for each row, so that no label has more total weight than the median label."""
    _, label, counts = np.unique(labels, axis=0, return_inverse=True, return_counts=True)
    return np.minimum(1, np.median(counts) / counts)[label.ravel()]
