"""Channel charting: user positions from the CSI of distributed base stations.

The names here are the public library. Each is imported when first used, so that commands start at once.
"""

from importlib import import_module
from typing import Any

from semikhorn_dist.numerics.startup import prepare_kernels

prepare_kernels()

_HOMES = {
    "SemiKhorn": "library.estimator",
    "Tracker": "library.tracker",
    "Settings": "settings",
    "Anchors": "data",
    "Dataset": "data",
    "Poses": "data",
    "StationData": "data",
    "Links": "parts.links",
    "Survey": "parts.survey",
    "Stations": "parts.rounds",
    "ChartInput": "fusion.chart_input",
    "InputError": "errors",
    "ConvergenceWarning": "errors",
    "open_dataset": "io.sources",
    "match_stations": "io.preparing.matching",
    "read_anchors": "library.surveys",
    "Scenario": "simulation",
    "Site": "simulation",
    "read_site": "io.tables.sites",
    "simulate": "simulation",
    "second_moments": "station.signal.paper_features",
    "scale_moments": "station.signal.paper_features",
    "beamspace": "station.signal.paper_features",
    "local_dissimilarity": "station.signal.paper_features",
    "snr_weighted_fusion": "fusion.rules",
    "symmetric_entropic_affinity": "snekhorn.affinity",
    "sinkhorn": "snekhorn.latent",
    "embed": "snekhorn.embedding",
    "score": "evaluation.metrics",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
