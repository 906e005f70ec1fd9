"""The samples of a long recording, placed shard by shard on the map of its key samples, and joined into one chart."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from semikhorn_dist import constants
from semikhorn_dist.constants import BELIEF, START
from semikhorn_dist.data.survey import side_by_side
from semikhorn_dist.fusion.rules import UNRELATED
from semikhorn_dist.jobs.chart import Chart
from semikhorn_dist.jobs.job import Block, Blocks, Job, Task
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.numerics.neighbours import Neighbours
from semikhorn_dist.solver.assess.cautions import of_all_samples
from semikhorn_dist.solver.assess.novelty import usual_dissimilarity
from semikhorn_dist.solver.charting import counted
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.maps import loaded, stored
from semikhorn_dist.solver.model.observations import Observations
from semikhorn_dist.solver.model.tracks import Tracks
from semikhorn_dist.solver.placing.located import Heard, Located, Placed
from semikhorn_dist.solver.placing.placer import Placer
from semikhorn_dist.solver.placing.stored import Stored, models_of
from semikhorn_dist.solver.start.likeness import Likeness
from semikhorn_dist.station.fronthaul.receiving import reader_of
from semikhorn_dist.station.fronthaul.shards import Observed

_BATCH = 512
_KEPT = 3
"""The number of components that are kept of each belief, for the tracks to choose from."""
_TRACKED_WIDTH = 16
"""The dimensions that are kept of a sample's sketch: enough to tell whether it is like the one before."""


@dataclass(frozen=True)
class Starts:
    """What gives the samples of a shard their priors, in place of the fused dissimilarity."""

    likeness: Likeness
    usual: np.ndarray
    """The (key sample,) dissimilarity that a sample from each key sample's surroundings may have to it."""
    sharpness: float
    """The factor on dissimilarities, such that the last of a prior's n components typically weighs 1/n of the first."""

    @classmethod
    def of(cls, chart: Chart, descriptors: np.ndarray) -> Self:
        likeness = Likeness.of(descriptors, side_by_side(chart.positions, chart.floors))
        found = likeness.nearest(likeness.rows, np.arange(len(descriptors)))
        others = Neighbours(found.indices[:, 1:], found.dissimilarities[:, 1:])
        gap = np.median(np.ptp(others.dissimilarities[:, : BELIEF.components], axis=1))
        return cls(likeness, usual_dissimilarity(others), float(np.log(BELIEF.components) / (gap or 1)))

    def arrays(self) -> dict[str, np.ndarray]:
        return stored(self, "starts-")

    def suited(self, model: Stored) -> Stored:
        usual, known = np.zeros(len(model.usual), np.float32), model.fit.map
        np.maximum.at(usual, model.numbers, self.usual)
        known = known and replace(known, landmarks=replace(known.landmarks, sharpness=self.sharpness))
        return replace(model, usual=usual, fit=replace(model.fit, map=known))


class Shard:
    def work(self, job: Job, task: Task, blocks: Blocks) -> Block:
        with constants.using(job.method.constants):
            return self._work(job, task, blocks)

    def _work(self, job: Job, task: Task, blocks: Blocks) -> Block:
        plan = Plan(job)
        solved = blocks[plan.key("solve")]
        starts: Starts = loaded(Starts, solved.arrays, "starts-")
        placer = Placer(plan.job, Chart.from_block(solved), [*map(starts.suited, models_of(solved))])
        numbers = (station.number for station in job.stations)
        sent = [Observed.get(reader_of(plan, blocks[plan.key("observe", b, task.part)], b)) for b in numbers]
        heard = np.column_stack([own.heard for own in sent])
        batches = [slice(start, start + _BATCH) for start in range(0, len(heard), _BATCH)]

        def observed(rows: slice) -> Observations:
            return Observations.gather(*map(list, zip(*(own.at(rows) for own in sent), strict=True)))

        # Unpacked, a whole shard's paths would take much memory, so each batch is unpacked again when its turn comes.
        rows = np.concatenate([starts.likeness.rows_of(observed(some).descriptors) for some in batches])
        nearest, found = starts.likeness.nearest(rows, placer.references), []
        # As in a fit, a sample has a place only if it shares a station with those that have one.
        is_tied = (heard & placer.chart.heard[placer.references].any(axis=0)).any(axis=1, keepdims=True)
        for some in batches:
            costs = np.where(is_tied[some], nearest.dissimilarities[some], UNRELATED)
            found.append(_placed(placer, Neighbours(nearest.indices[some], costs), observed(some)))
        sketches = starts.likeness.sketches(rows)[:, :_TRACKED_WIDTH].astype(np.float32)
        located, beliefs, evidence = zip(*found, strict=True)
        kept = Heard.joined(evidence)._asdict() if placer.smooths(job.timeline) else {}
        belief = Belief.joined(beliefs, _KEPT)
        return Block(
            {f"found-{name}": values for name, values in Located.joined([*located]).arrays().items()}
            | stored(belief, "belief-")
            | {f"evidence-{name}": values for name, values in kept.items()}
            | {"heard": heard, "sketches": sketches}
        )


def _placed(placer: Placer, nearest: Neighbours, observations: Observations) -> tuple[Located, Belief, Heard]:
    """Place samples from their most similar key sample. Those that stay uncertain are sought around the others too."""

    def from_the_first(count: int, rows: np.ndarray | slice) -> Placed:
        indices, costs = nearest.indices[rows, :count], nearest.dissimilarities[rows, :count]
        dissimilarity = np.full((len(costs), len(placer.references)), UNRELATED, np.float32)
        np.put_along_axis(dissimilarity, indices, costs, axis=1)
        return placer.place(dissimilarity, observations[rows])

    placed = from_the_first(1, slice(None))
    found, belief = placed.located, placed.belief
    if (again := found.radius90 > START.pinned * placer.widths[nearest.indices[:, 0]]).any():
        wider = from_the_first(BELIEF.components, again)
        for name, values in found.arrays().items():
            values[again] = wider.located.arrays()[name]
        belief, placed.fixes[again] = belief.replacing(again, wider.belief), wider.fixes
    return found, belief, Heard.of(observations, placed)


def join(plan: Plan, blocks: Blocks) -> Block:
    """Join the placed shards, smooth their tracks, and return the block of the whole job's chart."""
    job, solved = plan.whole, blocks[plan.key("solve")]
    keys, parts = Chart.from_block(solved), [blocks[plan.key("place", part=n)].arrays for n in range(plan.shards)]
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    heard, sketches, placer = arrays["heard"], arrays["sketches"], Placer(plan.job, keys, models_of(solved))
    found, belief = Located(**Block(arrays).under("found-"), notes=()), loaded(Belief, arrays, "belief-")
    is_placed = np.isfinite(found.radius90)
    tracks = job.timeline and Tracks.of(job.timeline[is_placed], sketches[is_placed])
    is_smoothed = placer.smooths(job.timeline)
    if job.timeline and is_smoothed:
        found = placer.smooth(found, Heard(**Block(arrays).under("evidence-")), job.timeline)
    elif tracks and placer.follows_tracks:
        found = placer.follow(found, tracks, belief)
    chart = counted(job, _whole(job, keys, placer.confined(found), heard))
    chart.notes["warnings"] = [*of_all_samples(job, chart, is_smoothed or bool(tracks)), *keys.notes["warnings"]]
    return chart.to_block()


def _whole(job: Job, keys: Chart, found: Located, heard: np.ndarray) -> Chart:
    numbers = job.keyed.numbers(np.arange(job.keyed.samples))
    suspects = numbers[keys.notes["suspect_anchors"]]
    anchors = job.anchors[~np.isin(job.anchors.samples, suspects)]
    found.positions[anchors.samples], found.radius90[anchors.samples] = anchors.positions, 0
    if anchors.z is not None:
        found.z[anchors.samples] = np.where(np.isnan(anchors.z), found.z[anchors.samples], anchors.z)
    if anchors.floors is not None:
        found.floors[anchors.samples] = np.searchsorted(job.floors, anchors.floors)
    is_anchor, (held_out, baseline) = np.zeros(job.samples, bool), np.full((2, job.samples, 2), np.nan)
    is_anchor[anchors.samples], held_out[numbers], baseline[numbers] = True, keys.held_out, keys.nearest_anchors
    notes = keys.notes | {"suspect_anchors": suspects.tolist()}
    notes["chosen"] = notes["chosen"] | {"key_samples": len(numbers)}
    placed = {"positions": found.positions, "radius90": found.radius90, "z": found.z, "floors": found.floors}
    tested = {"is_anchor": is_anchor, "held_out": held_out, "nearest_anchors": baseline}
    return Chart(**placed, **tested, heard=heard, unfamiliar=found.unfamiliar & ~is_anchor, notes=notes)
