"""From a fit and new samples to a new fit, in the same frame."""

from dataclasses import replace

import numpy as np

from semikhorn_dist.data import Anchors, Dataset, Poses, Timeline
from semikhorn_dist.errors import InputError
from semikhorn_dist.fusion.tasks import powers
from semikhorn_dist.io.preparing.repairs import Repairs
from semikhorn_dist.jobs.checks import check_anchors, check_job
from semikhorn_dist.jobs.job import Block, Job, StationShape
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.library.fitted import Fitted
from semikhorn_dist.library.local import work_locally
from semikhorn_dist.library.updating.blocks import begun, continued, weighed
from semikhorn_dist.library.updating.earlier import Earlier
from semikhorn_dist.library.updating.review import reviewed
from semikhorn_dist.numerics.threads import using_threads
from semikhorn_dist.solver.options import WATCH
from semikhorn_dist.station.checks import check_dataset

_UNTIED = "No station hears the new samples as it heard the fitted ones, so nothing ties them together. Run anew."
_FROM_THE_DATA = ("measure", "compare", "weigh", "features")
"""The steps that would read the channels of the earlier samples, which no fit keeps."""


def updated(fitted: Fitted, dataset: Dataset, repairs: Repairs, anchors: Anchors, poses: Poses | None = None) -> Fitted:
    """``dataset`` has the fit's stations in their places, and any others after them."""
    old, heard = fitted.record.job, check_dataset(dataset)
    if old.settings.method != "auto" or not fitted.chart.notes["validation"]:
        raise InputError("Only a run of the method auto, with anchors or poses, has a map to update. Run anew.")
    check_anchors(anchors, dataset.samples)
    if (count := int(heard.any(axis=1).sum())) < WATCH.places:
        raise InputError(f"The stations heard {count} of the new samples, but an update needs {WATCH.places}.")
    stations = fitted.model.matching(Dataset(dataset.stations[: old.dataset_stations]))
    with using_threads():
        model, found = reviewed(fitted.model, stations)
        changes: dict[int, str] = {old.stations[b].number: kind for b, kind in found.items()}
        known = {shape.number for shape, own in zip(old.stations, model.chart.heard.T, strict=True) if own.any()}
        changes |= {b: "new" for b in np.flatnonzero(heard.sum(axis=0) >= WATCH.places).tolist() if b not in known}
        ignored = tuple(
            b for b, each in enumerate(old.stations) if changes.get(each.number, "restarted") != "restarted"
        )
        located, most = (
            model.located(stations, Timeline.of(dataset), ignored)[0],
            fitted.record.most_earlier or old.samples,
        )
        if not np.isfinite(located.radius90).any():
            raise InputError(_UNTIED)
        earlier = Earlier.of(model.chart, model.placer.references, located, most)
        job = replace(
            old,
            samples=dataset.samples + len(earlier.samples),
            stations=_shapes(old, dataset, changes),
            anchors=earlier.anchors(model, anchors, dataset.samples),
            dataset_stations=len(dataset.stations),
            timeline=earlier.timeline(model, Timeline.of(dataset), dataset.samples),
            poses=_poses(old.poses, poses, [b for b, kind in changes.items() if kind in ("moved", "died")]),
            version=Job.version,
        )
        plan, before = Plan(job), Plan(old)
        blocks: dict[str, Block] = {plan.key("weigh"): weighed(fitted.blocks[before.key("weigh")], old, job)}
        places = {shape.number: place for place, shape in enumerate(old.stations)}
        for b in (shape.number for shape in job.stations):
            if changes.get(b) in ("new", "moved"):
                own = begun(dataset.stations[b], job, blocks[plan.key("weigh")].notes["families"][str(b)], earlier)
            else:
                stored = fitted.blocks[before.key("measure", b)], fitted.blocks[before.key("features", b)]
                own = continued(stations[places[b]], model.observers[places[b]], stored, earlier)
            blocks[plan.key("measure", b)], blocks[plan.key("features", b)] = own
    check_job(job, powers(plan, blocks) > 0)
    tasks = [task for tasks in plan.rounds() for task in tasks if task.step not in _FROM_THE_DATA]
    work_locally(dataset, job, tasks, blocks)
    blocks[tasks[-1].key].notes.update(
        changed_stations=sorted(changes),
        changes=[{"number": b, "name": dataset.stations[b].name, "change": changes[b]} for b in sorted(changes)],
    )
    return Fitted(
        replace(fitted.record, job=job, repairs=repairs, earlier=len(earlier.samples), most_earlier=most), blocks
    )


def _shapes(old: Job, dataset: Dataset, changes: dict[int, str]) -> tuple[StationShape, ...]:
    kept = {shape.number: shape for shape in old.stations if changes.get(shape.number) != "died"}
    kept |= {b: StationShape.of(b, dataset.stations[b]) for b, kind in changes.items() if kind == "new"}
    return tuple(kept[b] for b in sorted(kept))


def _poses(old: Poses | None, new: Poses | None, outdated: list[int]) -> Poses | None:
    rows: dict[int, tuple[int, np.ndarray, float]] = {}
    for poses, dropped in ((old, outdated), (new, [])):
        own = zip(poses.stations.tolist(), poses.positions, poses.facing_deg, strict=True) if poses else ()
        rows |= {b: (b, place, facing) for b, place, facing in own if b not in dropped}
    return Poses(*map(np.array, zip(*(rows[b] for b in sorted(rows)), strict=True))) if rows else None
