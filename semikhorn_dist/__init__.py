"""Channel charting: user positions from the CSI of distributed base stations.

The names here are the public library. Each is imported when first used, so that commands start at once.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "SemiKhorn": "charting.estimator",
    "Settings": "settings",
    "Anchors": "data",
    "Dataset": "data",
    "StationData": "data",
    "InputError": "errors",
    "ConvergenceWarning": "errors",
    "open_dataset": "io.sources",
    "Scenario": "simulation",
    "simulate": "simulation",
    "second_moments": "charting.features",
    "scale_moments": "charting.features",
    "beamspace": "charting.features",
    "local_dissimilarity": "charting.features",
    "snr_weighted_fusion": "charting.fusion",
    "symmetric_entropic_affinity": "charting.affinity",
    "sinkhorn": "charting.latent",
    "embed": "charting.embedding",
    "score": "evaluation.metrics",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
