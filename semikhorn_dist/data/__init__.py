"""The input data that the whole package shares: datasets, anchors and station poses."""

from semikhorn_dist.data.dataset import Dataset, Kind, Rows, StationData, Timeline, from_taps, samples_of
from semikhorn_dist.data.survey import Anchors, Poses

__all__ = ["Anchors", "Dataset", "Kind", "Poses", "Rows", "StationData", "Timeline", "from_taps", "samples_of"]
