"""Build an update's blocks: what stations and fusion would have written for the new and earlier samples together."""

from dataclasses import replace

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.jobs.job import Block, Job
from semikhorn_dist.library.updating.earlier import Earlier
from semikhorn_dist.station.families import offered
from semikhorn_dist.station.observing.observer import Observer
from semikhorn_dist.station.tasks import described, measured

_OF_SAMPLES = (
    "power",
    "readings",
    "directions",
    "lengths",
    "direction_errors",
    "length_errors",
    "shares",
    "elevations",
)
"""The arrays of a station's measurements that have a row for each sample."""


def continued(
    station: StationData, observer: Observer, before: tuple[Block, Block], earlier: Earlier
) -> tuple[Block, Block]:
    """Return the measurement and feature blocks of an unchanged station: new samples, then those of ``before``."""
    own, features = measured(station, observer.calibration), observer.metric.to_block(observer.metric.features(station))
    own.notes["borrowed_anchors"] = before[0].notes.get("borrowed_anchors", 0)
    old = [{name: values[earlier.samples] for name, values in _by_sample(block).items()} for block in before]
    return _joined(own, old[0], station.samples, len(earlier.samples), np.nan), _joined(
        features, old[1], station.samples, len(earlier.samples), 0
    )


def begun(
    station: StationData, number: int, job: Job, weights: dict[str, float], earlier: Earlier
) -> tuple[Block, Block]:
    """Return the measurement and feature blocks of a station that is new or has moved.

    It never heard the earlier samples, so each gets the power and the features of its twin, a new sample placed near
    it. They get no paths, which would be those of another place.
    """
    own = measured(station)
    own.notes["borrowed_anchors"] = int((job.anchors.samples >= station.samples).sum())
    families = offered(job.method)
    weights = {name: weight for name, weight in weights.items() if station.antennas >= families[name].fewest_antennas}
    features, sizes = described(station, number, own, job, weights), (station.samples, len(earlier.samples))
    borrowed = {name: rows[earlier.twins] for name, rows in _by_sample(features).items()}
    return _joined(own, {"power": own.arrays["power"][earlier.twins]}, *sizes, np.nan), _joined(
        features, borrowed, *sizes, 0
    )


def weighed(before: Block, old: Job, new: Job) -> Block:
    """Return fusion's weights for the new job. A new station gets the others' mean weights and median costs."""
    notes, numbers = dict(before.notes), [str(station.number) for station in old.stations]
    wanted = [str(station.number) for station in new.stations]
    for name in ("families", "shares"):
        own = [weights for weights in notes[name].values() if weights]
        usual = {family: sum(each.get(family, 0) for each in own) / len(own) for each in own for family in each}
        notes[name] = {number: notes[name].get(number) or usual for number in wanted}
    for name in ("silences", "loud_silences"):
        costs = dict(zip(numbers, notes.get(name, [0.0] * len(numbers)), strict=True))
        notes[name] = [costs.get(number, float(np.median([*costs.values()]))) for number in wanted]
    return replace(before, notes=notes)


def _by_sample(block: Block) -> dict[str, np.ndarray]:
    return {name: values for name, values in block.arrays.items() if name in _OF_SAMPLES or name.startswith("rows-")}


def _joined(block: Block, later: dict[str, np.ndarray], count: int, more: int, fill: float) -> Block:
    """Append ``more`` rows from ``later`` to the block's ``count``. What one side lacks is set to ``fill``."""
    first, arrays = _by_sample(block), dict(block.arrays)
    for name in first.keys() | later.keys():
        parts = [(rows, own[name]) for rows, own in ((slice(count), first), (slice(count, None), later)) if name in own]
        widest = max((part for _, part in parts), key=lambda part: part.shape[1:])
        arrays[name] = np.full((count + more, *widest.shape[1:]), fill, widest.dtype)
        for rows, part in parts:
            arrays[name][(rows, *map(slice, part.shape[1:]))] = part
    return replace(block, arrays=dict(sorted(arrays.items())))
