"""Choose the key samples of a long recording: those that are charted. Stored runs depend on this choice."""

import numpy as np

from semikhorn_dist.data import Anchors, Poses, Timeline
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.numerics.randomness import keyed_uniform

LONG_RECORDING = 25_000
"""The number of samples up to which all are charted. Such a fit takes a minute or two, and is a little more
accurate."""
_FEWEST, _A_SQUARE_METRE, _A_STATION = 3000, 1.5, 1000
"""The key samples beside the anchors: the fewest, the number a square metre, and the most a station. Denser ones hardly
improve a hall's map, and outdoors the number of stations tells a site's size better."""
_MOST_ANCHORS = 16384
_STEP_S, _STRETCH = 0.5, 64
"""The least seconds between two key samples of a track, about a walker's step, and the key samples in one stretch."""
_SIDE_BY_SIDE = 4
"""The number of devices whose stretches cover the same time, which shows how the stations' clocks drift."""
_SPREAD = 0.2
"""The share of the key samples that are spread over the whole recording, in case the stretches miss some ground."""


def wanted_keys(anchors: Anchors, poses: Poses | None, stations: int, unit_m: float) -> int:
    """Return how many key samples to take beside the anchors, from the area that the anchors and poses span."""
    places = np.vstack([anchors.positions, poses.positions[:, :2]]) if poses else anchors.positions
    floors = 1 if anchors.floors is None else len(np.unique(anchors.floors))
    area = floors * np.prod(unit_m * np.ptp(places, axis=0))
    return max(_FEWEST, min(len(anchors), _MOST_ANCHORS), int(min(_A_SQUARE_METRE * area, _A_STATION * stations)))


def key_samples(samples: int, anchors: Anchors, timeline: Timeline | None, wanted: int, version: int) -> np.ndarray:
    """Return the sorted key samples: the anchors, and about ``wanted`` others.

    With timestamps, most come in stretches, as in a short recording.
    """
    order, chosen = timeline.order if timeline else np.arange(samples), np.empty(0, np.int64)
    if timeline and version > 3:
        chosen = _stretches(timeline, anchors, int((1 - _SPREAD) * wanted))
    elif timeline and (count := wanted // 3 // 32):
        # In runs of format version 3, a third came in stretches of 32.
        chosen = order[spread_evenly(np.arange(max(0, samples - 32)), count)[:, None] + np.arange(32)].ravel()
    surveyed = spread_evenly(np.sort(anchors.samples), _MOST_ANCHORS)
    if anchors.floors is not None:
        surveyed = np.append(surveyed, anchors.samples[np.unique(anchors.floors, return_index=True)[1]])
    return np.unique(np.concatenate([spread_evenly(order, wanted - len(chosen)), chosen, surveyed]))


def _stretches(timeline: Timeline, anchors: Anchors, wanted: int) -> np.ndarray:
    """Return at most ``wanted`` samples in random stretches. Up to half come from stretches that pass an anchor."""
    if not (usual := timeline.step_s):
        return np.empty(0, np.int64)
    order = timeline.order[np.isfinite(timeline.seconds[timeline.order])]
    seconds, tracks = timeline.seconds[order], np.unique(timeline.tracks[order], return_inverse=True)[1]
    every = max(1, round(_STEP_S / usual))
    periods = ((seconds - seconds.min()) // (_STRETCH * every * usual)).astype(np.int64)
    stretches = np.append(0, ((np.diff(periods) != 0) | (np.diff(tracks) != 0)).cumsum())
    lots = keyed_uniform(periods, tracks // _SIDE_BY_SIDE)
    drawn = np.arange(0, len(order), every)[np.argsort(lots[::every], kind="stable")]
    is_led = np.isin(stretches[drawn], stretches[np.isin(order, anchors.samples)])
    is_first = is_led & (is_led.cumsum() <= wanted // 2)
    return order[np.append(drawn[is_first], drawn[~is_first])[:wanted]]
