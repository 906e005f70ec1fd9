"""Which samples of a long recording are charted. Stored runs rest on this choice."""

import numpy as np

from semikhorn_dist.data import Anchors, Poses, Timeline
from semikhorn_dist.numerics.compression import spread_evenly

LONG_RECORDING = 25_000
"""Samples. A fit of up to so many takes a minute or two, and is a little more accurate with all of them."""
_FEWEST, _A_SQUARE_METRE, _A_STATION = 3000, 1.5, 1000
"""Beside the anchors. Denser ones hardly improve a hall's map, and outdoors the stations tell a site's size better."""
_MOST_ANCHORS = 16384
_STRETCH = 32
"""Consecutive samples: enough to show how a device moves."""


def wanted_keys(anchors: Anchors, poses: Poses | None, stations: int, unit_m: float) -> int:
    """How many beside the anchors, by the ground that those and the poses span."""
    places = np.vstack([anchors.positions, poses.positions[:, :2]]) if poses else anchors.positions
    floors = 1 if anchors.floors is None else len(np.unique(anchors.floors))
    area = floors * np.prod(unit_m * np.ptp(places, axis=0))
    return max(_FEWEST, min(len(anchors), _MOST_ANCHORS), int(min(_A_SQUARE_METRE * area, _A_STATION * stations)))


def key_samples(samples: int, anchors: Anchors, timeline: Timeline | None, wanted: int) -> np.ndarray:
    """Ascending: the anchors, and about so many others from all over the recording.

    With times, a third of those come in stretches, which tie the chart together where devices are fast. With more,
    the others would no longer form tracks where devices are slow.
    """
    order = timeline.order if timeline else np.arange(samples)
    stretches = wanted // 3 // _STRETCH if timeline else 0
    starts = spread_evenly(np.arange(max(0, samples - _STRETCH)), stretches) if stretches else np.empty(0, np.int64)
    chosen = [
        spread_evenly(order, wanted - stretches * _STRETCH),
        order[starts[:, None] + np.arange(_STRETCH)].ravel(),
        spread_evenly(np.sort(anchors.samples), _MOST_ANCHORS),
    ]
    if anchors.floors is not None:
        chosen.append(anchors.samples[np.unique(anchors.floors, return_index=True)[1]])
    return np.unique(np.concatenate(chosen))
