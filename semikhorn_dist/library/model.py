"""A finished job, ready to locate new CSI without a refit."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from semikhorn_dist.data import Dataset, StationData, Timeline
from semikhorn_dist.errors import InputError
from semikhorn_dist.fusion.tasks import fusion_rule, powers
from semikhorn_dist.jobs.job import Blocks, Job, StationShape
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.library.upgrade import read_solved
from semikhorn_dist.numerics.threads import using_threads
from semikhorn_dist.readings import LIGHT_M_PER_S
from semikhorn_dist.solver.assess.cautions import listed
from semikhorn_dist.solver.assess.watch import Watch
from semikhorn_dist.solver.model.observations import Observations
from semikhorn_dist.solver.model.tracks import Tracks
from semikhorn_dist.solver.options import WATCH
from semikhorn_dist.solver.placing.located import Located
from semikhorn_dist.solver.placing.placer import Placer
from semikhorn_dist.station.checks import check_dataset
from semikhorn_dist.station.descriptors import describe
from semikhorn_dist.station.dissimilarity import LocalDissimilarity
from semikhorn_dist.station.observer import Observation, Observer, observe

_BATCH_BYTES, _BATCH = 2**25, (32, 512)
_DIED = (
    "{} heard none of the new samples at places where the fitted ones were heard, and so did not count. Positions "
    "there may be less accurate. Check the power and the cables, or fit again without."
)
_MOVED = (
    "{} no longer fits the other stations: it has moved, or its power has changed. It was left out, so positions may "
    "be less accurate. Put it back, or survey and fit again."
)


class Model:
    def __init__(self, job: Job, blocks: Blocks) -> None:
        plan = Plan(job)
        self.job, self._ignored = job, list[int]()
        solved = blocks[plan.key("solve")]
        self.chart, stored = read_solved(job, solved)
        self._placer = Placer(job, self.chart, stored)
        self._axes = [solved.under(f"axes-{station.number}-") for station in job.stations]
        power = powers(plan, blocks)
        self._rule = fusion_rule(plan, blocks, power)
        self._powers = power[self._placer.references]
        self._links = self._rule.links(self._powers)
        self._local_bytes = 4 * int(self._links.heard.sum())
        """About what a new sample's local dissimilarities take."""
        self._observers = [
            Observer.of(
                station,
                blocks[plan.key("measure", station.number)],
                blocks[plan.key("features", station.number)],
                job.settings,
                self._placer.references,
            )
            for station in job.stations
        ]

    def locate(self, dataset: Dataset) -> Located:
        """Each sample by itself, and then along its track if the data has timestamps."""
        stations = self._matching(dataset)
        check_dataset(Dataset(tuple(stations)))
        timeline = Timeline.of(dataset) if self._placer.follows_tracks else None
        found, watch = self._located(stations, timeline)
        died, moved = watch.died, list[int]()
        if len(died) == len(stations):
            return found
        if died:
            found, watch = self._without(died)._located(stations, timeline)
        while watch.moved and len(moved) < WATCH.most:
            moved += watch.moved
            found, watch = self._without(died + moved)._located(stations, timeline)
        texts = ((died, _DIED), (moved, _MOVED))
        notes = (text.format(listed([repr(self.job.stations[b].name) for b in own])) for own, text in texts if own)
        return replace(found, notes=tuple(notes))

    def _without(self, places: list[int]) -> "Model":
        """As if these stations of the job had never been."""
        model = copy(self)
        model._ignored, model._placer = places, self._placer.without(places)
        model._links = self._rule.links(self._powers * ~np.isin(np.arange(len(self.job.stations)), places))
        return model

    def _located(self, stations: list[StationData], timeline: Timeline | None) -> tuple[Located, Watch]:
        batches, descriptors, watch, count = [], [], Watch(len(stations)), stations[0].samples
        each = sum(16 * s.antennas * max(s.values.shape[1:]) for s in stations) + self._local_bytes
        size = int(np.clip(_BATCH_BYTES // each, *_BATCH))
        with using_threads():
            for start in range(0, count, size):
                fused, observations = self._compare(stations, slice(start, min(start + size, count)))
                batches.append(self._placer.place(fused, observations, watch))
                if timeline and observations:
                    descriptors.append(observations.descriptors)
        found = Located.joined(batches)
        # Fewer snapshots leave more noise than the radii were calibrated on.
        fewer = [
            fit.snapshots / new.values.shape[2]
            for fit, new in zip(self.job.stations, stations, strict=True)
            if new.kind == "csi"
        ]
        found = replace(found, radius90=found.radius90 * np.sqrt(max([1, *fewer])))
        placed = np.isfinite(found.radius90)
        tracks = timeline and Tracks.of(timeline[placed], np.concatenate(descriptors)[placed])
        return self._placer.follow(found, tracks) if tracks else found, watch

    def _compare(self, stations: list[StationData], rows: slice) -> tuple[np.ndarray, Observations | None]:
        """The fused dissimilarity to the fitted samples, and the observations."""
        seen = observe(self._observers, stations, rows)
        for b in self._ignored:
            seen[b] = Observation(0 * seen[b].power, seen[b].local[:0])
        links = self._rule.links(np.column_stack([own.power for own in seen]))
        fused = self._rule.fuse((own.local for own in seen), links, self._links)
        if self.job.settings.method != "auto":
            return fused, None
        descriptors = [
            describe(own.features, axes, own.power / observer.metric.reference_power)
            for own, axes, observer in zip(seen, self._axes, self._observers, strict=True)
        ]
        return fused, Observations.gather([own.paths for own in seen], descriptors)

    def _matching(self, dataset: Dataset) -> list[StationData]:
        """The new data of the stations that the chart was fitted with."""
        expected = self.job.dataset_stations
        if len(dataset.stations) != expected:
            raise InputError(f"The new data has {len(dataset.stations)} stations, but the chart has {expected}.")
        stations = []
        for shape, observer in zip(self.job.stations, self._observers, strict=True):
            station = dataset.stations[shape.number]
            if station.antennas != shape.antennas:
                raise InputError(
                    f"{station.name!r} has {station.antennas} antennas, but had {shape.antennas} in the fit."
                )
            tones = _matching_tones(station, shape, observer.metric)
            # The fitted array is in wavelengths, which are metres at this carrier.
            array: dict[str, Any] = {"antenna_positions_m": shape.array, "carrier_hz": LIGHT_M_PER_S}
            stations.append(replace(station, array_rows=shape.array_rows, frequencies_hz=tones, **array))
        return stations


def _matching_tones(station: StationData, shape: StationShape, metric: LocalDissimilarity) -> np.ndarray | None:
    """The fitted tones, if the chart rests on them. New data need not name them, but must have the same."""
    if metric.settings.method == "paper" or (shape.frequencies_hz is None and "tone_gains" not in metric.weights):
        return None
    if station.kind != "csi" or station.values.shape[2] != shape.snapshots:
        found = f"{station.values.shape[2]} tones" if station.kind == "csi" else "covariances"
        raise InputError(
            f"{station.name!r} has {found}, but the chart rests on its {shape.snapshots} tones. Give the same."
        )
    if shape.frequencies_hz is None:
        return None
    fitted, given = np.array(shape.frequencies_hz), station.frequencies_hz
    if given is not None and np.ptp(given - fitted) > 1e-3 * np.ptp(fitted):
        raise InputError(
            f"The tones of {station.name!r} are spaced otherwise than in the fit. Give the same, or fit again."
        )
    return fitted
