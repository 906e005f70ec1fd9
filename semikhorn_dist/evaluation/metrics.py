"""How good a chart is, judged against true positions."""

import numpy as np


def score(positions: np.ndarray, truth: np.ndarray, is_anchor: np.ndarray) -> dict[str, float]:
    """Errors over the samples that are not anchors and have both an estimate and a true position."""
    errors = np.linalg.norm(positions - truth[:, :2], axis=1)[~is_anchor]
    errors = errors[np.isfinite(errors)]
    return {
        "mean_error": float(errors.mean()),
        "rms_error": float(np.sqrt(np.square(errors).mean())),
        "median_error": float(np.median(errors)),
        "p95_error": float(np.percentile(errors, 95)),
    }
