"""What a station sends of each sample of a long recording: its observations, without the empty slots."""

import numpy as np

from semikhorn_dist.jobs.job import Block
from semikhorn_dist.station.observing.observer import Observation

_EXACT = ("directions", "lengths")
"""All else is good enough in half precision."""
_HALF = np.finfo(np.float16)


def to_block(batches: list[Observation]) -> Block:
    descriptors = np.concatenate([batch.descriptors for batch in batches])
    heard = ~np.isnan(descriptors[:, 0])
    arrays = {"heard": heard, "descriptors": _halved(descriptors[heard])}
    if "readings" in batches[0].paths:
        arrays["readings"] = np.concatenate([batch.paths.pop("readings") for batch in batches])[heard]
    # A batch in which nothing was heard has no paths.
    if like := next((batch.paths for batch in batches if batch.paths), None):
        slots = like["shares"].shape[1]
        paths = {
            name: np.concatenate([b.paths.get(name, np.full((len(b.power), slots), np.nan)) for b in batches])[heard]
            for name in like
        }
        arrays["found"] = found = paths["shares"] > 0
        paths["shares"] = paths["shares"].clip(_HALF.smallest_subnormal)
        for name, values in paths.items():
            arrays[f"paths-{name}"] = values[found].astype(np.float32) if name in _EXACT else _halved(values[found])
    return Block(arrays)


def _halved(values: np.ndarray) -> np.ndarray:
    return values.clip(_HALF.min, _HALF.max).astype(np.float16)


def from_block(block: Block, rows: slice) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The paths and the descriptors of these of its rows."""
    heard, before = block.arrays["heard"][rows], int(block.arrays["heard"][: rows.start].sum())
    own = slice(before, before + int(heard.sum()))
    descriptors = np.full((len(heard), block.arrays["descriptors"].shape[1]), np.nan, np.float32)
    descriptors[heard], paths = block.arrays["descriptors"][own], {}
    if (readings := block.arrays.get("readings")) is not None:
        paths["readings"] = np.full((len(heard), readings.shape[1]), np.nan, np.float32)
        paths["readings"][heard] = readings[own]
    if (found := block.arrays.get("found")) is not None:
        links, slots = np.nonzero(found[own])
        first = int(found[:before].sum())
        for name, values in block.under("paths-").items():
            paths[name] = np.full((len(heard), found.shape[1]), np.nan, np.float32)
            paths[name][np.flatnonzero(heard)[links], slots] = values[first : first + len(links)]
    return paths, descriptors
