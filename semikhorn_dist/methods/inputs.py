"""The stations' features as one short row for each sample, which is what PCA and the networks start from."""

import numpy as np

from semikhorn_dist.fusion.chart_input import Featured
from semikhorn_dist.numerics.compression import principal_axes, spread_evenly
from semikhorn_dist.station.families import FAMILIES


def joined(samples: Featured) -> np.ndarray:
    """(sample, feature): all stations side by side."""
    return np.hstack([rows.view(np.float32) for rows in samples.features])


def balanced(samples: Featured) -> np.ndarray:
    """Join the features as :func:`joined` does, scaling built-in families to equal spread. The state keeps the scales.

    The links' log powers then count as one more family. An unheard link gets the lowest power of the fit, and the
    farthest range.
    """
    names = sorted({name for own in samples.families for name in own})
    if not FAMILIES.keys() & names:
        return joined(samples)
    kinds = []
    for name in names:
        rows = np.hstack([own[name].view(np.float32) for own in samples.families if name in own])
        if name == "ranges":
            rows = np.where(rows == 0, samples.state.setdefault("farthest", rows.max(axis=0)), rows)
        kinds.append(rows)
    lowest = samples.state.setdefault("lowest", np.array(samples.power[samples.power > 0].min()))
    kinds.append(np.log(samples.power.clip(lowest)).astype(np.float32))
    spreads = samples.state.setdefault("spreads", np.array([np.sqrt(each.var(axis=0).sum()) or 1 for each in kinds]))
    return np.hstack([each / np.float32(spread) for each, spread in zip(kinds, spreads, strict=True)])


def components(samples: Featured, rows: np.ndarray, count: int) -> np.ndarray:
    """Return the leading principal components, scaled to a total variance of 1. Their axes are kept in the state."""
    state = samples.state
    if "axes" not in state:
        probe = rows[spread_evenly(np.arange(len(rows)))].astype(np.float64)
        state["centre"], axes = probe.mean(axis=0), principal_axes(probe, count).astype(np.float64)
        axes = axes[:, np.argsort(-(probe @ axes).var(axis=0))]
        state["axes"] = (axes / (np.sqrt((probe @ axes).var(axis=0).sum()) or 1)).astype(np.float32)
    return (rows - state["centre"].astype(np.float32)) @ state["axes"]
