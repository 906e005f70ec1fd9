"""The tasks of a station, which sees only its own CSI. Every block that it writes is what it sends.

A step works on the earlier blocks as they were sent, so that the station and all other actors have the same values.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.jobs.budget import Budget
from semikhorn_dist.jobs.job import Block, Blocks, Job, Task
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.numerics.compression import all_axes, by_value
from semikhorn_dist.station.families import offered
from semikhorn_dist.station.features.descriptors import descriptor_axes
from semikhorn_dist.station.features.dissimilarity import FeatureRows, LocalDissimilarity, side_by_side
from semikhorn_dist.station.fronthaul.channels import Channels
from semikhorn_dist.station.fronthaul.codec import Writer
from semikhorn_dist.station.fronthaul.features import Turned, features_block, orthonormal, put_families, whole_axes
from semikhorn_dist.station.fronthaul.links import measurements_block
from semikhorn_dist.station.fronthaul.pairs import all_pairs, get_question, scores_block
from semikhorn_dist.station.fronthaul.rate import within_budget
from semikhorn_dist.station.fronthaul.receiving import codec_of, decoded, power_in
from semikhorn_dist.station.fronthaul.shards import Observed
from semikhorn_dist.station.hardware.calibration import Calibration
from semikhorn_dist.station.observing.measurements import calibrate, measure_paths, measure_power, median_power
from semikhorn_dist.station.observing.observer import Observer, observe
from semikhorn_dist.station.paths.reported import notes_of, with_readings
from semikhorn_dist.station.signal.aperture import Aperture
from semikhorn_dist.station.signal.tones import Band

_PROBES = 768
"""The number of samples from which the compression is learned: eight for each component."""


class Station:
    def __init__(self, data_of: Callable[[], StationData]) -> None:
        self._data_of = data_of

    def work(self, job: Job, task: Task, blocks: Blocks) -> Block:
        return getattr(_Steps(self._data_of, Plan(job), task, blocks), task.step)()


class _Steps:
    """One task. Each public method is a step of the plan."""

    def __init__(self, data_of: Callable[[], StationData], plan: Plan, task: Task, blocks: Blocks) -> None:
        assert task.station is not None
        self._data_of = data_of
        self._plan = plan
        self._job = plan.job
        self._task = task
        self._number = task.station
        self._blocks = blocks

    def forward(self) -> Block:
        channels = Channels.of(self._data, self._plan.shard(self._task.part))
        codec, links = self._job.method.parts.get("codec"), int((channels.power > 0).sum())

        def encode(coarseness: float) -> Block:
            return channels.to_block(Writer(codec, self._number), coarseness)

        return within_budget(self._plan, self._task, self._blocks, encode, links)

    def measure(self) -> Block:
        finds_paths = self._job.method.recipe.finds_paths
        own = measured(self._keys) if finds_paths else Block({"power": measure_power(self._data)})
        if not self._is_coded:
            return own
        # The budget of a long recording's key samples is their share of that of all samples.
        is_long = self._plan.shards and self._plan.budget.steers
        links = int(np.count_nonzero(measure_power(self._data) if is_long else own.arrays["power"]))
        return self._sent(lambda writer, coarseness: measurements_block(writer, own, coarseness), links=links)

    def compare(self) -> Block:
        own, samples = self._own("measure").arrays, self._job.training_samples
        names = (k for k, each in offered(self._job.method).items() if self._data.antennas >= each.fewest_antennas)
        metric = _metric(self._job, self._number, self._data, own, dict.fromkeys(names, 1.0))
        families = {}
        for name, rows in metric.features(self._keys, samples[own["power"][samples] > 0]).items():
            if metric.affords(name, rows, self._job.samples):
                # Fusion needs only the distances among these rows, so Euclidean ones go without their axes.
                turned = Turned.of(rows, np.arange(len(rows)))
                if metric.families[name].norm == "l2":
                    families[name] = replace(turned, rows=rows @ all_axes(rows), is_turned=True)
                else:
                    families[name] = turned.on_axes(is_euclidean=False)

        def encode(writer: Writer, coarseness: float) -> Block:
            writer.note(metric.is_complex)
            put_families(writer, families, coarseness)
            return writer.block()

        return self._sent(encode)

    def features(self) -> Block:
        own, method, shares = self._own("measure"), self._job.method, {}
        if method.learns_weights:
            weights, shares = (self._block("tell").notes[name] for name in ("families", "shares"))
            metric = _fitted_metric(self._keys, self._number, own, self._job, weights)
        else:
            metric = _metric(self._job, self._number, self._data, own.arrays, dict.fromkeys(offered(method), 1.0))
        if not self._is_coded:
            return metric.to_block(metric.features(self._keys))
        power, axes = own.arrays["power"], {name: whole_axes(basis) for name, basis in metric.bases.items()}
        metric = replace(metric, bases={name: orthonormal(each) for name, each in axes.items()})
        heard, families = power > 0, {}
        for name, rows in metric.features(self._keys).items():
            weight = shares[name] * len(shares) / sum(shares.values()) if shares.get(name) else 1.0
            turned = Turned.of(rows[heard], by_value(power[heard], _PROBES), weight)
            if name in axes:
                turned = replace(turned, is_turned=True, axes=axes[name])
            elif self._plan.budget.rounds_off:
                turned = turned.on_axes(metric.families[name].norm == "l2" and name != metric.own)
            families[name] = turned
        return self._sent(lambda writer, coarseness: features_block(writer, metric, families, heard, coarseness))

    def score(self, question: str = "ask") -> Block:
        plan, (metric, features), heard = self._plan, self._own_features(), self._own_power() > 0
        rows, distance, references = (
            plan.rows(self._task.part),
            metric.distance(features),
            side_by_side(features, len(heard)),
        )
        own = references[rows][heard[rows]]
        if plan.sparse:
            columns, is_asked = get_question(self._blocks[plan.key(question, self._number, self._task.part)])
            values = distance.paired(own, references[heard], columns, is_asked)[is_asked]
        else:
            local = distance.pairwise(own, None if len(own) == len(heard) else references, heard)
            values = local[all_pairs(plan, rows, heard)]
        # Only learned weights come with a typical value. Without one, few bits would all go to one end of the scale.
        is_known = self._job.method.learns_weights or not self._job.method.keys("features", "distance")
        typical = metric.typical if is_known or not values.size else float(np.median(values)) or 1.0
        return self._sent(
            lambda writer, coarseness: scores_block(writer, plan, values, typical, coarseness),
            portion=len(own) / max(1, heard.sum()),
        )

    def rescore(self) -> Block:
        return self.score("reask")

    def observe(self) -> Block:
        (metric, features), own = self._own_features(), self._own("measure")
        axes = descriptor_axes(features, own.arrays["power"] / metric.reference_power, metric.families)
        shape = next(each for each in self._job.stations if each.number == self._number)
        observer = Observer(shape, metric, Calibration.of(own), axes)
        batches = self._data.batches(self._plan.shard(self._task.part))
        observed = Observed.of([observe([observer], [self._data], rows)[0] for rows in batches])
        return self._sent(observed.to_block, portion=observed.heard.sum() / max(1, self._links))

    @cached_property
    def _data(self) -> StationData:
        return self._data_of()

    @cached_property
    def _keys(self) -> StationData:
        return self._data if self._job.rows is None else self._data.taken(self._job.rows)

    @property
    def _is_coded(self) -> bool:
        return self._plan.budget.rounds_off or self._plan.budget.has_own_codec

    @cached_property
    def _links(self) -> int:
        """The number of samples that the station heard in all, or 0 if it has no budget to keep."""
        return self._block("measure").notes.get("links", 0) if self._plan.budget.steers else 0

    def _sent(
        self, encode: Callable[[Writer, float], Block], links: int | None = None, portion: float | None = None
    ) -> Block:
        def block(coarseness: float) -> Block:
            return encode(Writer(codec_of(self._plan), self._number), coarseness)

        links = self._links if links is None else links
        return within_budget(self._plan, self._task, self._blocks, block, links, portion)

    def _block(self, step: str) -> Block:
        return self._blocks[self._plan.key(step, self._number)]

    def _own(self, step: str) -> Block:
        return decoded(self._plan, self._block(step), step, self._number)

    def _own_power(self) -> np.ndarray:
        return power_in(self._plan, self._block("measure"), self._number)

    def _own_features(self) -> tuple[LocalDissimilarity, FeatureRows]:
        return LocalDissimilarity.from_block(self._own("features"), self._job.method, self._number)


def measured(data: StationData, calibration: Calibration | None = None) -> Block:
    """Return the block of a station's powers and paths. The ``calibration`` is learned if none is given."""
    power = measure_power(data)
    calibration, band = calibration or calibrate(data, power), Band.of(data)
    learned, lengths = (
        calibration.to_block(),
        {"period_m": band.cells * band.cell_m, "cell_m": band.cell_m} if band else {},
    )
    paths, notes = measure_paths(data, calibration), learned.notes | lengths | Aperture.of(data).notes()
    if data.readings is not None:
        notes = notes_of(data, "directions" in paths, notes)
        paths = with_readings(paths, data.readings, data.reported, data, power > 0)
    return Block({"power": power} | paths | learned.arrays, notes)


def described(data: StationData, number: int, own: Block, job: Job, weights: dict[str, float]) -> Block:
    """The block of features with learned ``weights``, given that of the station's ``own`` measurements."""
    metric = _fitted_metric(data, number, own, job, weights)
    return metric.to_block(metric.features(data))


def _fitted_metric(
    data: StationData, number: int, own: Block, job: Job, weights: dict[str, float]
) -> LocalDissimilarity:
    metric = _metric(job, number, data, own.arrays, weights)
    probe = metric.features(data, np.sort(by_value(own.arrays["power"], _PROBES)))
    return metric.fitted(probe, job.samples, Calibration.of(own).is_row, Budget(job).features)


def _metric(
    job: Job, number: int, data: StationData, own: dict[str, np.ndarray], weights: dict[str, float]
) -> LocalDissimilarity:
    return LocalDissimilarity(job.method, number, median_power(own["power"]), weights, own.get("response")).probed(data)
