"""What ``auto`` reads of each sample beside its dissimilarities.

``directions`` and ``shares`` are (sample, station, path). ``descriptors`` are (sample, station, descriptor):
the leading principal components of each family. All are NaN or 0 where a link was not heard.
"""

import numpy as np

from semikhorn_dist.numerics.compression import principal_axes, spread_evenly
from semikhorn_dist.station.dissimilarity import FeatureRows

DESCRIPTORS = 48
_MOST_OF_A_FAMILY = 16
_PROBES = 256


def descriptor_axes(features: FeatureRows, power: np.ndarray) -> dict[str, np.ndarray]:
    """The (feature, component) axes of each family, scaled so that its components have unit variance in all."""
    heard = np.flatnonzero(power)
    probe = spread_evenly(heard[np.argsort(power[heard], kind="stable")], _PROBES)
    names = sorted(name for name, rows in features.items() if rows.shape[1] > 1)
    count = min(_MOST_OF_A_FAMILY, (DESCRIPTORS - 1) // max(1, len(names)))
    axes = {name: principal_axes(features[name][probe], count) for name in names}
    return {k: v / (np.sqrt((features[k][probe] @ v).var(axis=0).sum()) or np.inf) for k, v in axes.items()}


def describe(features: FeatureRows, axes: dict[str, np.ndarray], power: np.ndarray) -> np.ndarray:
    """One station's (sample, descriptor) rows. ``power`` is relative to the station's median."""
    heard = power > 0
    columns = [np.log(np.where(heard, power, 1))[:, None]]
    columns += [np.einsum("sf,fc->sc", features[k], axes[k], dtype=np.float64) for k in sorted(axes) if k in features]
    rows = np.hstack(columns, dtype=np.float32)
    return np.where(heard[:, None], np.pad(rows, ((0, 0), (0, DESCRIPTORS - rows.shape[1]))), np.nan)


def gather(measured: list[dict[str, np.ndarray]], descriptors: list[np.ndarray]) -> dict[str, np.ndarray]:
    measurements = {name: np.stack([found[name] for found in measured], axis=1) for name in ("directions", "shares")}
    return measurements | {"descriptors": np.stack(descriptors, axis=1)}
