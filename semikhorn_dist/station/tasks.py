"""The tasks of a station, which sees only its own CSI."""

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.jobs.job import Block, Blocks, Job, Task
from semikhorn_dist.jobs.plan import DENSE_LIMIT, NEAREST_ANCHORS, Plan
from semikhorn_dist.jobs.sampling import training_samples
from semikhorn_dist.numerics.compression import principal_axes, spread_evenly
from semikhorn_dist.numerics.search import NONE, search
from semikhorn_dist.station.dissimilarity import LocalDissimilarity
from semikhorn_dist.station.families import offered
from semikhorn_dist.station.measurements import measure, median_power
from semikhorn_dist.station.sketch import sketch

WIDEST_FAMILY = 128
"""Beyond the dense limit, wider L2 families are compressed to this, and other wide ones are left out."""


class Station:
    def __init__(self, data: StationData) -> None:
        self.data = data

    def work(self, job: Job, task: Task, blocks: Blocks) -> Block:
        return getattr(self, f"_{task.step}")(Plan(job), task, blocks)

    def _measure(self, plan: Plan, task: Task, blocks: Blocks) -> Block:
        return Block(measure(self.data, plan.job.settings))

    def _compare(self, plan: Plan, task: Task, blocks: Blocks) -> Block:
        settings, families = plan.job.settings, offered(plan.job.settings)
        metric = LocalDissimilarity(settings, median_power(_power(plan, task, blocks)), dict.fromkeys(families, 1.0))
        features = metric.features(self.data, training_samples(plan.job))
        affordable = (
            name
            for name, rows in features.items()
            if plan.job.samples <= DENSE_LIMIT or rows.shape[1] <= WIDEST_FAMILY or families[name].norm == "l2"
        )
        return Block({name: metric.distances(name, features, features) for name in affordable})

    def _features(self, plan: Plan, task: Task, blocks: Blocks) -> Block:
        settings, power = plan.job.settings, _power(plan, task, blocks)
        if settings.method == "paper":
            metric = LocalDissimilarity(settings, median_power(power), {"paper": 1.0})
        else:
            weights = blocks[plan.key("weigh")].notes["families"][str(task.station)]
            metric = LocalDissimilarity(settings, median_power(power), weights)
            if plan.job.samples > DENSE_LIMIT:
                probe = metric.features(self.data, spread_evenly(np.flatnonzero(power)))
                for name, rows in probe.items():
                    if rows.shape[1] > WIDEST_FAMILY:
                        metric.bases[name] = principal_axes(rows, WIDEST_FAMILY)
        return metric.to_block(metric.features(self.data))

    def _propose(self, plan: Plan, task: Task, blocks: Blocks) -> Block:
        metric, features = LocalDissimilarity.from_block(blocks[plan.key("features", task.station)], plan.job.settings)
        heard = _power(plan, task, blocks) > 0
        samples, anchors = np.flatnonzero(heard), plan.job.anchors.samples
        arrays = {"sketch": sketch(metric, features, heard, plan.sketch_width)}
        for name, among, count in (
            ("samples", samples, plan.neighbours),
            ("anchors", anchors[heard[anchors]], NEAREST_ANCHORS),
        ):
            arrays[name] = np.full((len(heard), count), NONE, np.int32)
            arrays[name][samples] = search(arrays["sketch"], samples, among, count)
        return Block(arrays)

    def _score(self, plan: Plan, task: Task, blocks: Blocks, lists: str = "unite") -> Block:
        metric, features = LocalDissimilarity.from_block(blocks[plan.key("features", task.station)], plan.job.settings)
        rows = plan.rows(task.part)
        queries = {name: values[rows] for name, values in features.items()}
        union = blocks[plan.key(lists, part=task.part)].arrays["candidates"] if plan.sparse else None
        shape = (rows.stop - rows.start, plan.job.samples) if union is None else union.shape
        return Block({"dissimilarity": metric.dissimilarity(queries, features, shape, union)})

    def _rescore(self, plan: Plan, task: Task, blocks: Blocks) -> Block:
        return self._score(plan, task, blocks, "widen")


def _power(plan: Plan, task: Task, blocks: Blocks) -> np.ndarray:
    return blocks[plan.key("measure", task.station)].arrays["power"]
