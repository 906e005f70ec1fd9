"""Short descriptors of each link: its power, and the leading principal components of each family."""

import numpy as np

from semikhorn_dist.numerics.compression import by_value, principal_axes
from semikhorn_dist.station.families import Family
from semikhorn_dist.station.features.dissimilarity import FeatureRows

_MOST, _MOST_OF_A_FAMILY = 48, 16
"""The most descriptors of a link, in all and from one family. This bounds the solver's memory."""
_PROBES = 256
"""The number of samples from which the axes are learned, which is enough for so few components."""


def descriptor_axes(features: FeatureRows, power: np.ndarray, families: dict[str, Family]) -> dict[str, np.ndarray]:
    """Return each family's (feature, component) principal axes, scaled to give a total variance of 1."""
    probe = by_value(power, _PROBES)
    names = sorted(name for name, rows in features.items() if rows[probe, families[name].starts_with_power :].any())
    count = min(_MOST_OF_A_FAMILY, (_MOST - 1) // max(1, len(names)))
    some = {name: features[name][probe].astype(np.float32) for name in names}
    axes = {name: principal_axes(rows, count) for name, rows in some.items()}
    return {k: v / (np.sqrt((some[k] @ v).var(axis=0).sum()) or np.inf) for k, v in axes.items()}


def describe(features: FeatureRows, axes: dict[str, np.ndarray], power: np.ndarray) -> np.ndarray:
    """One station's (sample, descriptor) rows, NaN where unheard. ``power`` is relative to the station's median."""
    if not (heard := power[:, None] > 0).any():
        return np.full((len(power), 1 + sum(each.shape[1] for each in axes.values())), np.nan, np.float32)
    columns = (features[name].astype(np.float64) @ axes[name] for name in sorted(axes))
    return np.where(heard, np.hstack([np.log(power[:, None] + ~heard), *columns], dtype=np.float32), np.nan)
