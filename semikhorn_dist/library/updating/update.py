"""From a fit and new samples to a new fit, in the same frame."""

from dataclasses import replace

import numpy as np

from semikhorn_dist.constants import WATCH
from semikhorn_dist.data import Anchors, Dataset, Poses, StationData, Timeline
from semikhorn_dist.errors import InputError
from semikhorn_dist.fusion.tasks import powers
from semikhorn_dist.io.preparing.repairs import Repairs
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.checks import check_anchors, check_job
from semikhorn_dist.jobs.job import Block, Job, StationShape
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.library.fitted import Fitted
from semikhorn_dist.library.local import work_locally
from semikhorn_dist.library.model import Model
from semikhorn_dist.library.updating.blocks import begun, continued, weighed
from semikhorn_dist.library.updating.earlier import Earlier
from semikhorn_dist.library.updating.review import doubtful, is_displaced, reviewed
from semikhorn_dist.library.upgrade import read_measured
from semikhorn_dist.numerics.threads import using_threads
from semikhorn_dist.station.fronthaul.receiving import received
from semikhorn_dist.station.signal.checks import check_dataset

_UNTIED = "No station hears the new samples as it heard the fitted ones, so nothing ties them together. Run anew."
_FROM_THE_DATA = ("forward", "measure", "compare", "weigh", "features")
"""The steps that would read the channels of the earlier samples, which no fit keeps."""


def updated(
    fitted: Fitted,
    dataset: Dataset,
    repairs: Repairs,
    anchors: Anchors,
    poses: Poses | None = None,
    floor_plans: list[str] | None = None,
) -> Fitted:
    """Return the fit updated with new samples. ``dataset`` has the fit's stations first, then any new ones.

    ``floor_plans`` take the place of the fit's own.
    """
    old, heard = fitted.record.job.keyed, check_dataset(dataset)
    if not old.method.models_site or not fitted.chart.notes["validation"]:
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
        doubted = [old.stations[b].number for b in doubtful(model, stations, found)]
        treated = changes | dict.fromkeys(doubted, "moved")

        outdated = [number for number, kind in treated.items() if kind != "restarted"]
        ignored = tuple(b for b, shape in enumerate(old.stations) if shape.number in outdated)
        located = model.located(stations, Timeline.of(dataset), ignored)[0]
        if not np.isfinite(located.radius90).any():
            raise InputError(_UNTIED)
        most = fitted.record.most_earlier or old.samples
        earlier = Earlier.of(model.chart, model.placer.references, located, most)
        job = replace(
            old,
            samples=dataset.samples + len(earlier.samples),
            stations=_shapes(old, dataset, treated),
            anchors=earlier.anchors(model, anchors, dataset.samples),
            dataset_stations=len(dataset.stations),
            timeline=earlier.timeline(model, Timeline.of(dataset), dataset.samples),
            poses=_poses(old.poses if len(old.anchors) else _as_learned(model), poses, outdated),
            version=Job.version,
            earlier=len(earlier.samples),
            charts_all=True,
            rows=None,
        ).within(old.floor_plans if floor_plans is None else floor_plans)
        blocks = _blocks(fitted, model, job, dataset, stations, earlier, outdated)
    check_job(job, powers(plan := Plan(job), blocks) > 0)
    work_locally(dataset, job, [t for tasks in plan.rounds() for t in tasks if t.step not in _FROM_THE_DATA], blocks)

    solved = blocks[plan.key("solve")]
    changes |= {number: "moved" for number in doubted if is_displaced(model, Chart.from_block(solved), number)}
    lines = [{"number": b, "name": dataset.stations[b].name, "change": changes[b]} for b in sorted(changes)]
    solved.notes.update(changed_stations=sorted(changes), changes=lines)
    record = replace(fitted.record, job=job, repairs=repairs, most_earlier=most)
    return Fitted(record, blocks)


def _blocks(
    fitted: Fitted,
    model: Model,
    job: Job,
    dataset: Dataset,
    stations: list[StationData],
    earlier: Earlier,
    outdated: list[int],
) -> dict[str, Block]:
    """Build the blocks of the steps that read data. ``model`` has the new calibrations.

    ``stations`` holds the new data of the model's stations, in its order.
    """
    plan, before, places = Plan(job), Plan(model.job), {s.number: place for place, s in enumerate(model.job.stations)}
    blocks = {plan.key("weigh"): (weights := weighed(fitted.blocks[before.key("weigh")], model.job, job))}
    for b in (shape.number for shape in job.stations):
        station = stations[places[b]] if b in places else dataset.stations[b]
        if b in outdated:
            own = begun(station, b, job, weights.notes["families"][str(b)], earlier)
        else:
            stored = (
                read_measured(before, fitted.blocks, model.job.stations[places[b]]),
                received(before, fitted.blocks, "features", b),
            )
            own = continued(station, model.observers[places[b]], stored, earlier)
        for step, block in zip(("measure", "features"), own, strict=True):
            blocks[plan.key(step, b)] = blocks[plan.received_key(step, b)] = block
    return blocks


def _shapes(old: Job, dataset: Dataset, changes: dict[int, str]) -> tuple[StationShape, ...]:
    kept = {shape.number: shape for shape in old.stations if changes.get(shape.number) != "died"}
    kept |= {
        b: StationShape.of(b, dataset.stations[b]) for b, kind in changes.items() if kind == "new" and b not in kept
    }
    return tuple(kept[b] for b in sorted(kept))


def _as_learned(model: Model) -> Poses | None:
    """Return the given poses, and the learned ones of other or suspect stations. Without anchors they fix the frame."""
    learned = {line["number"]: pose for line in model.chart.notes["stations"] if (pose := line.get("pose"))}
    table = np.array([[pose["x"], pose["y"], np.nan, pose["facing_deg"]] for pose in learned.values()], float)
    found = Poses(np.array([*learned]), table[:, :3], table[:, 3]) if learned else None
    suspects = model.chart.notes["suspect_stations"]
    return _poses(found, _poses(model.job.poses, None, suspects), [])


def _poses(old: Poses | None, new: Poses | None, outdated: list[int]) -> Poses | None:
    rows: dict[int, tuple[int, np.ndarray, float]] = {}
    for poses, dropped in ((old, outdated), (new, [])):
        own = zip(poses.stations.tolist(), poses.positions, poses.facing_deg, strict=True) if poses else ()
        rows |= {b: (b, place, facing) for b, place, facing in own if b not in dropped}
    return Poses(*map(np.array, zip(*(rows[b] for b in sorted(rows)), strict=True))) if rows else None
