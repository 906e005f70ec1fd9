"""The tasks of fusion, which sees every station's dissimilarities and no CSI."""

import numpy as np

from semikhorn_dist.fusion import candidates
from semikhorn_dist.fusion.rules import LearnedFusion, OwnFusion, Rule, SnrFusion, faintest_power, loudness, snr_levels
from semikhorn_dist.fusion.weights import learn_weights
from semikhorn_dist.jobs.coverage import placeable
from semikhorn_dist.jobs.job import Block, Blocks, Job, Task
from semikhorn_dist.jobs.plan import NEAREST_ANCHORS, Plan
from semikhorn_dist.numerics.coding import decode
from semikhorn_dist.numerics.neighbours import Neighbours, nearest, without_repeats
from semikhorn_dist.numerics.search import search
from semikhorn_dist.station.fronthaul.codec import received
from semikhorn_dist.station.observing.measurements import median_power

Fused = np.ndarray | tuple[Neighbours, Neighbours]
"""All pairs, or each sample's nearest samples and nearest anchors, both by sample number."""


def station_arrays(plan: Plan, blocks: Blocks, step: str, name: str) -> list[np.ndarray]:
    """One array of a step from every station."""
    return [blocks[plan.key(step, station.number)].arrays[name] for station in plan.job.stations]


def powers(plan: Plan, blocks: Blocks) -> np.ndarray:
    """(sample, station), 0 where a link was not heard."""
    return np.column_stack(station_arrays(plan, blocks, "measure", "power"))


def merged_rows(plan: Plan, blocks: Blocks, step: str) -> dict[str, np.ndarray]:
    parts = [blocks[plan.key(step, part=part)].arrays for part in range(plan.parts)]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def merged_lists(plan: Plan, blocks: Blocks, step: str) -> tuple[Neighbours, Neighbours]:
    """Every sample's nearest samples and nearest anchors, on the sparse path."""
    whole = Block(merged_rows(plan, blocks, step))
    return Neighbours(**whole.under("samples-")), Neighbours(**whole.under("anchors-"))


def read_fused(plan: Plan, blocks: Blocks) -> Fused:
    if plan.sparse:
        return merged_lists(plan, blocks, "remerge")
    return merged_rows(plan, blocks, "merge")["dissimilarity"]


def fusion_rule(plan: Plan, blocks: Blocks, power: np.ndarray) -> Rule:
    method, settings = plan.job.method, plan.job.settings
    references = np.array([median_power(column) for column in power.T])
    if method.names["fuse"] == "learned":
        learned = blocks[plan.key("weigh")].notes
        silences, loud = np.array(learned["silences"]), np.array(learned.get("loud_silences", 0 * references))
        return LearnedFusion(
            learned["snr_slope"], silences, references, loud, _faintest(power), learned.get("pattern", 0)
        )
    # Stations scale the paper's moments by their own median power; the paper compares them unscaled.
    is_scaled = method.names["features"] == "paper" and not method.learns_weights
    relative = np.where(power.any(axis=0) & is_scaled, references / median_power(power), 1)
    gains = relative ** (-0.5 / settings.path_loss_exponent)
    if part := method.parts.get("fuse"):
        return OwnFusion(part, gains, median_power(power))
    return SnrFusion(settings.snr_exponent if method.names["fuse"] == "snr" else 0, gains, power.max())


def station_shares(rule: Rule, power: np.ndarray) -> np.ndarray:
    """(sample, station): each one's share of the weight. All that heard count alike if the rule does not say."""
    return (rule if isinstance(rule, SnrFusion) else SnrFusion(0, np.ones(power.shape[1]), 1)).trust(power)


def _faintest(power: np.ndarray) -> np.ndarray:
    return np.array([faintest_power(column) for column in power.T])


class Fusion:
    def work(self, job: Job, task: Task, blocks: Blocks) -> Block:
        plan = Plan(job)
        return getattr(self, f"_{task.step}")(plan, task, blocks, powers(plan, blocks))

    def _weigh(self, plan: Plan, task: Task, blocks: Blocks, power: np.ndarray) -> Block:
        job, training = plan.job, plan.job.training_samples
        positions = np.full((job.samples, 2), np.nan)
        positions[job.anchors.samples] = job.anchors.places
        compared = (blocks[plan.key("compare", station.number)] for station in job.stations)
        weights = learn_weights(
            [{name: decode(codes, 8, block.notes[name]) for name, codes in block.arrays.items()} for block in compared],
            power[training] > 0,
            snr_levels(power[training], np.array([median_power(column) for column in power.T])),
            loudness(power[training], _faintest(power)),
            positions[training] if np.isfinite(positions[training]).all() else None,
        )
        numbers = [str(station.number) for station in job.stations]
        notes = {name: dict(zip(numbers, getattr(weights, name), strict=True)) for name in ("families", "shares")}
        return Block({}, vars(weights) | notes)

    def _unite(self, plan: Plan, task: Task, blocks: Blocks, power: np.ndarray) -> Block:
        job, rows = plan.job, plan.rows(task.part)
        usable = placeable(power > 0, job.anchors.samples)
        proposed = [blocks[plan.key("propose", station.number)].arrays for station in job.stations]
        # One station's neighbours lie along a ray. Those that are near for all stations at once can be
        # deep in each list, so fusion searches the sketches side by side.
        joint = candidates.side_by_side([each["sketch"] for each in proposed], power > 0)
        trust = np.full((rows.stop - rows.start, 1), 0.5)
        # Without learned weights one station can outweigh all the others, so each adds lists of its own.
        if not job.method.learns_weights:
            trust = np.column_stack([np.sqrt(station_shares(fusion_rule(plan, blocks, power), power[rows])), trust])
        # The repeats of one anchor would fill a list. Its nearest are found among the samples.
        anchors, united = job.anchors.samples[usable[job.anchors.samples]], []
        anchors = anchors[np.sort(np.unique(job.representatives[anchors], return_index=True)[1])]
        for name, among, count in (
            ("samples", np.flatnonzero(usable), 2 * plan.neighbours),
            ("anchors", anchors, 2 * NEAREST_ANCHORS),
        ):
            if len(among):
                own = search(joint, np.arange(rows.start, rows.stop), among, count)
                lists = [each[name][rows] for each in proposed if name in each]
                united.append(candidates.unite([*lists, own], trust, among, count))
        return Block({"candidates": np.sort(np.hstack(united), axis=1)})

    def _widen(self, plan: Plan, task: Task, blocks: Blocks, power: np.ndarray) -> Block:
        rows, (samples, anchors) = plan.rows(task.part), merged_lists(plan, blocks, "merge")
        wider = [candidates.widen(samples, lists, rows) for lists in (samples, anchors)]
        return Block({"candidates": np.sort(np.hstack(wider), axis=1)})

    def _remerge(self, plan: Plan, task: Task, blocks: Blocks, power: np.ndarray) -> Block:
        return self._merge(plan, task, blocks, power, "widen", "rescore")

    def _merge(
        self,
        plan: Plan,
        task: Task,
        blocks: Blocks,
        power: np.ndarray,
        lists: str = "unite",
        scores: str = "score",
    ) -> Block:
        job, rows = plan.job, plan.rows(task.part)
        numbers = (station.number for station in job.stations)
        local = (received(plan, blocks[plan.key(scores, number, task.part)], number) for number in numbers)
        rule = fusion_rule(plan, blocks, power)
        links = rule.links(power)
        if not plan.sparse:
            return Block({"dissimilarity": rule.fuse(local, links[rows], links)})
        union = blocks[plan.key(lists, part=task.part)].arrays["candidates"]
        fused = rule.fuse(local, links[rows], links, union)
        fused[~placeable(power > 0, job.anchors.samples)[union]] = np.inf
        fused[job.representatives[union] == job.representatives[rows, None]] = np.inf
        samples = nearest(np.where(job.representatives[union] == union, fused, np.inf), plan.neighbours, union)
        if job.has_repeats:
            fused = without_repeats(fused, job.representatives[union])
        fused[~np.isin(union, job.anchors.samples)] = np.inf
        anchors = nearest(fused, NEAREST_ANCHORS, candidates=union)
        found = {"samples": samples, "anchors": anchors}
        return Block({f"{kind}-{name}": v for kind, near in found.items() for name, v in vars(near).items()})
