"""The tasks of fusion, which sees what the stations have sent."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from semikhorn_dist.fusion import candidates
from semikhorn_dist.fusion.pairs import Pairs
from semikhorn_dist.fusion.rules import LearnedFusion, OwnFusion, Rule, SnrFusion, faintest_power, loudness, snr_levels
from semikhorn_dist.fusion.sketch import sketch
from semikhorn_dist.fusion.weights import learn_weights
from semikhorn_dist.jobs.coverage import placeable
from semikhorn_dist.jobs.job import Block, Blocks, Job, Task
from semikhorn_dist.jobs.plan import NEAREST_ANCHORS, Plan
from semikhorn_dist.numerics.neighbours import Neighbours, nearest, without_repeats
from semikhorn_dist.numerics.search import NONE, search
from semikhorn_dist.station.features.dissimilarity import LocalDissimilarity
from semikhorn_dist.station.fronthaul.channels import forwarded
from semikhorn_dist.station.fronthaul.features import get_families
from semikhorn_dist.station.fronthaul.pairs import all_pairs, get_scores, question_block
from semikhorn_dist.station.fronthaul.receiving import codec_of, decoded, power_in, read_features, reader_of
from semikhorn_dist.station.observing.measurements import median_power
from semikhorn_dist.station.tasks import Station

Fused = np.ndarray | tuple[Neighbours, Neighbours]
"""All pairs, or each sample's nearest samples and nearest anchors, both by sample number."""


def powers(plan: Plan, blocks: Blocks) -> np.ndarray:
    """Return the (sample, station) received powers, 0 where a link was not heard."""
    return np.column_stack([_power(plan, blocks, station.number) for station in plan.job.stations])


def _power(plan: Plan, blocks: Blocks, station: int) -> np.ndarray:
    return power_in(plan, blocks[plan.received_key("measure", station)], station)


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
    """Return the (sample, station) shares of the weight: by SNR under that rule, or else even among heard links."""
    return (rule if isinstance(rule, SnrFusion) else SnrFusion(0, np.ones(power.shape[1]), 1)).trust(power)


def _faintest(power: np.ndarray) -> np.ndarray:
    return np.array([faintest_power(column) for column in power.T])


class Fusion:
    def work(self, job: Job, task: Task, blocks: Blocks) -> Block:
        plan = Plan(job)
        if task.station is not None:
            return _for_station(plan, task, task.station, blocks)
        return getattr(self, f"_{task.step}")(plan, task, blocks, powers(plan, blocks))

    def _weigh(self, plan: Plan, task: Task, blocks: Blocks, power: np.ndarray) -> Block:
        job, training = plan.job, plan.job.training_samples
        positions = np.full((job.samples, 2), np.nan)
        positions[job.anchors.samples] = job.anchors.places
        weights = learn_weights(
            [_terms(plan, blocks, station.number) for station in job.stations],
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
        # Keep one of each anchor's repeats, which would fill a list. The nearest repeat is found among the samples.
        anchors, united = job.anchors.samples[usable[job.anchors.samples]], []
        anchors = anchors[np.sort(np.unique(job.representatives[anchors], return_index=True)[1])]
        for name, among, count in (
            ("samples", np.flatnonzero(usable), plan.candidates(plan.neighbours)),
            ("anchors", anchors, plan.candidates(NEAREST_ANCHORS)),
        ):
            if len(among):
                own = search(joint, np.arange(rows.start, rows.stop), among, count)
                lists = [each[name][rows] for each in proposed if name in each]
                united.append(candidates.unite([*lists, own], trust, among, count))
        return Block(Pairs.of(np.hstack(united), rows, plan.mirrors).arrays())

    def _widen(self, plan: Plan, task: Task, blocks: Blocks, power: np.ndarray) -> Block:
        rows, (samples, anchors) = plan.rows(task.part), merged_lists(plan, blocks, "merge")
        known = _pairs(plan, blocks, "unite", task.part)
        listed = tuple(np.append(ends, known.own) for ends in known.both_ways())
        scored = csr_array((np.ones(len(listed[0]), np.float32), listed), (plan.job.samples,) * 2)
        wider = [
            candidates.widen(samples, lists, rows, scored, plan.candidates(count))
            for lists, count in ((samples, plan.neighbours), (anchors, NEAREST_ANCHORS))
        ]
        return Block(Pairs.of(np.hstack(wider), rows, plan.mirrors, known).arrays())

    def _merge(self, plan: Plan, task: Task, blocks: Blocks, power: np.ndarray) -> Block:
        pairs = _pairs(plan, blocks, "unite", task.part) if plan.sparse else None
        fused = _fused(plan, blocks, power, pairs, "score", task.part)
        if pairs:
            return _nearest(plan, power, pairs, fused, [])
        if plan.mirrors:
            square = fused[:, plan.rows(task.part)]
            square[:] = np.where(np.tri(len(square), k=-1, dtype=bool), square.T, square)
        return Block({"dissimilarity": fused})

    def _remerge(self, plan: Plan, task: Task, blocks: Blocks, power: np.ndarray) -> Block:
        pairs, merged = _pairs(plan, blocks, "widen", task.part), blocks[plan.key("merge", part=task.part)]
        earlier = [Neighbours(**merged.under(prefix)) for prefix in ("samples-", "anchors-")]
        return _nearest(plan, power, pairs, _fused(plan, blocks, power, pairs, "rescore", task.part), earlier)


def _for_station(plan: Plan, task: Task, station: int, blocks: Blocks) -> Block:
    """Run a task that concerns one station. This includes the station's own steps, if it has sent its CSI."""
    match task.step:
        case "open_measure" | "open_features":
            step = task.step.removeprefix("open_")
            return decoded(plan, blocks[plan.key(step, station)], step, station)
        case "tell":
            learned = blocks[plan.key("weigh")].notes
            return Block({}, {name: learned[name][str(station)] for name in ("families", "shares")})
        case "propose":
            return _proposed(plan, blocks, station)
        case "ask" | "reask":
            pairs = _pairs(plan, blocks, "unite" if task.step == "ask" else "widen", task.part)
            heard = _power(plan, blocks, station) > 0
            # The station counts only the samples that it has heard, which shortens the gaps between them.
            numbers = heard.cumsum(dtype=np.int32) - 1
            return question_block(numbers[pairs.columns[heard[pairs.rows]]], pairs.heard_by(heard))
    return Station(partial(forwarded, plan, blocks, station)).work(plan.whole, task, blocks)


def _pairs(plan: Plan, blocks: Blocks, step: str, part: int) -> Pairs:
    return Pairs(plan.rows(part), **blocks[plan.key(step, part=part)].arrays)


def _terms(plan: Plan, blocks: Blocks, station: int) -> dict[str, np.ndarray]:
    """Each family's term, before its weight, for each pair of the training samples that the station heard."""
    reader = reader_of(plan, blocks[plan.key("compare", station)], station)
    metric = LocalDissimilarity(plan.job.method, station, 1.0, {}, is_complex=reader.note())
    features, _ = get_families(reader)
    return {name: metric.distances(name, features)[np.triu_indices(len(rows), 1)] for name, rows in features.items()}


def _proposed(plan: Plan, blocks: Blocks, station: int) -> Block:
    (metric, features), power = read_features(plan, blocks, station), _power(plan, blocks, station)
    samples, anchors = np.flatnonzero(power), plan.job.anchors.samples
    rows = sketch(metric, features, power, plan.sketch_width)
    if plan.job.method.learns_weights:
        return Block({"sketch": rows.clip(-6e4, 6e4).astype(np.float16)})
    arrays = {"sketch": rows}
    for name, among, count in (
        ("samples", samples, plan.neighbours),
        ("anchors", anchors[power[anchors] > 0], NEAREST_ANCHORS),
    ):
        arrays[name] = np.full((len(power), count), NONE, np.int32)
        arrays[name][samples] = search(rows, samples, among, count)
    return Block(arrays)


def _fused(plan: Plan, blocks: Blocks, power: np.ndarray, pairs: Pairs | None, step: str, part: int) -> np.ndarray:
    """Fuse the stations' scores of this step, as (row, slot) of the ``pairs``, or without those as (row, sample)."""
    rows, rule = plan.rows(part), fusion_rule(plan, blocks, power)

    def answer(station: int, heard: np.ndarray) -> np.ndarray:
        is_asked = pairs.heard_by(heard) if pairs else all_pairs(plan, rows, heard)
        return get_scores(blocks[plan.key(step, station, part)], is_asked, codec_of(plan), station)

    local, links = map(answer, (each.number for each in plan.job.stations), power.T > 0), rule.links(power)
    return rule.fuse(local, links[rows], links, pairs.columns if pairs else None)


def _nearest(plan: Plan, power: np.ndarray, pairs: Pairs, fused: np.ndarray, earlier: list[Neighbours]) -> Block:
    """The rows' nearest samples and nearest anchors, among the ``pairs`` and the ``earlier`` lists."""
    job, rows = plan.job, pairs.rows
    mirrored, values = pairs.mirrored(fused, max(plan.neighbours, NEAREST_ANCHORS))
    kept = (np.where(np.isinf(each.dissimilarities), pairs.own, each.indices) for each in earlier)
    union = np.hstack([pairs.columns, mirrored, *kept])
    fused = np.hstack([fused, values, *(each.dissimilarities for each in earlier)])
    order = np.argsort(union, axis=1, kind="stable")
    union, fused = np.take_along_axis(union, order, 1), np.take_along_axis(fused, order, 1)
    fused[~placeable(power > 0, job.anchors.samples)[union]] = np.inf
    fused[job.representatives[union] == job.representatives[rows, None]] = np.inf
    samples = nearest(np.where(job.representatives[union] == union, fused, np.inf), plan.neighbours, union)
    if job.has_repeats:
        fused = without_repeats(fused, job.representatives[union])
    fused[~np.isin(union, job.anchors.samples)] = np.inf
    found = {"samples": samples, "anchors": nearest(fused, NEAREST_ANCHORS, candidates=union)}
    return Block({f"{kind}-{name}": v for kind, near in found.items() for name, v in vars(near).items()})
