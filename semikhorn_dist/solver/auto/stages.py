"""The stages of ``auto``. Each function lists the ways worth trying, and hidden anchors choose among them."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from semikhorn_dist.constants import ASSESS, GEODESIC, MAPPING, PRIORS, RADIO, STAGE, START
from semikhorn_dist.settings import Settings
from semikhorn_dist.snekhorn.embedding import Embedding
from semikhorn_dist.solver.assess.selection import Way
from semikhorn_dist.solver.auto.smoothing import Recorded, Smoothed, has_more_evidence, smoothed
from semikhorn_dist.solver.estimate.heights import height_evidence
from semikhorn_dist.solver.estimate.localising import as_unsure_as, evidence_at, explained, with_doubts
from semikhorn_dist.solver.estimate.mapping import Mapped, Mapper
from semikhorn_dist.solver.estimate.power_fit import learn_powers
from semikhorn_dist.solver.estimate.power_search import PowerFix, search_powers
from semikhorn_dist.solver.estimate.radio import fit_radio, search_radio
from semikhorn_dist.solver.estimate.spreading import localise_all
from semikhorn_dist.solver.estimate.tracking import follow_tracks
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.clocked import Clocked
from semikhorn_dist.solver.model.graph import SampleGraph
from semikhorn_dist.solver.model.maps import PowerMap, RadioMap
from semikhorn_dist.solver.model.problem import Problem, errors
from semikhorn_dist.solver.start.embedding import embedded
from semikhorn_dist.solver.start.geodesic import geodesic_shape, pin
from semikhorn_dist.solver.start.nearest import walks_to_anchors
from semikhorn_dist.solver.start.registering import by_the_signal, registered
from semikhorn_dist.solver.start.slow_features import slow_graph

_EMBEDDINGS = ((0.5, 0.1), (1.0, 0.5))
"""The settings of t-SNEkhorn that are tried: a latent scale, in units of the samples' spacing, and a prior weight."""
_CHART_SHARES = (0.0, 0.4, 0.7)
"""The chart's weights beside the power map that are tried. It shows what a smooth map cannot, such as unnamed floors.

With tracks only the first is tried: a chart's errors last along a track, where smoothing removes most of the map's.
"""


@dataclass(frozen=True)
class Estimate:
    problem: Problem
    """The problem, with only the anchors that this estimate may see."""
    belief: Belief
    mapped: Mapped | None = None
    radio: RadioMap | None = None
    embedding: Embedding | None = None
    smoothed: Smoothed | None = None
    powers: PowerMap | None = None
    power_fix: PowerFix | None = None
    chart: Belief | None = None
    """The belief from before any map."""

    @property
    def heights(self) -> np.ndarray:
        if self.mapped:
            return self.mapped.heights
        return self.smoothed.heights if self.smoothed and self.has_readings else self.problem.devices.heights()

    @property
    def has_readings(self) -> bool:
        return bool(self.smoothed and self.smoothed.known.stations.signs)


@dataclass(frozen=True)
class Started:
    """The first estimate that has a frame, and what was found out on the way."""

    stage: str
    """The name of the stage that gave the estimate."""
    estimate: Estimate
    chart: Belief
    """The belief from before any map was learned."""
    frame_error: np.ndarray
    """The (sample,) error of each sample if the poses, or the choice among rival charts, are wrong."""
    findings: tuple[str, ...] = ()
    poses: np.ndarray | None = None
    """The stations' poses as they were used, with any mistake in their table corrected."""
    shape: Belief | None = None
    """The geodesic chart, pinned so that wrong anchors do not bend it."""


def graphs(problem: Problem) -> list[SampleGraph]:
    """Return fusion's graph and, with tracks, that of slow features.

    Later stages use the one that a kept stage used.
    """
    graph, observations = problem.graph, problem.observations
    if not (graph.tracks and observations and STAGE.slow_features):
        return [graph]
    return [graph, slow_graph(graph, graph.tracks, observations.descriptors)]


def shape_of(problem: Problem, graph: SampleGraph) -> np.ndarray:
    drawn = problem.drawn[graph.distinct[problem.drawn]]
    return geodesic_shape(graph.edges, graph.order, drawn, graph.tracks and graph.tracks.graph)


def unpinned(problem: Problem) -> tuple[Problem, Belief]:
    """The problem with its best graph, and the geodesic chart of that, centred and with a spread of 1."""
    problem = replace(problem, graph=graphs(problem)[-1])
    shape = shape_of(problem, problem.graph) / np.sqrt(2)
    return problem, Belief.around(np.column_stack([shape.real, shape.imag]), GEODESIC.error)


def geodesic_chart(graphs: list[SampleGraph], shapes: list[np.ndarray]) -> list[Way[Estimate]]:
    """List the ways to pin a graph's shape to the anchors.

    A sample can be remote on the graph because it is of another day or device, and hidden anchors cannot test the
    chart out there. So the chart counts against the estimate so far only by its precision.
    """

    def run(graph: SampleGraph, shape: np.ndarray, estimate: Estimate) -> Estimate:
        chart = pin(shape, estimate.problem.anchors).drawn_to(estimate.belief)
        return Estimate(replace(estimate.problem, graph=graph), chart)

    return [Way(partial(run, *each)) for each in zip(graphs, shapes, strict=True)]


def random_walks(problem: Problem, graphs: list[SampleGraph]) -> list[Way[Estimate]]:
    """List the ways to use random walks: on each graph, in place of the estimate so far or mixed with it."""
    walked: dict[tuple[int, int], Estimate] = {}

    def run(graph: SampleGraph, kept: float, estimate: Estimate) -> Estimate:
        if (key := (id(estimate.problem), id(graph))) not in walked:
            seen = replace(estimate.problem, graph=graph)
            walked[key] = Estimate(seen, walks_to_anchors(seen))
        found = walked[key]
        return replace(found, belief=found.belief.mixed(estimate.belief, kept)) if kept else found

    ways = product(graphs, (0.0, START.walk_share)) if _can_spread(problem) else ()
    return [Way(partial(run, *way)) for way in ways]


def bearings(links: Clocked | None) -> list[Way[Estimate]]:
    """List the way that learns a map of paths.

    Each fold learns its own, and the likeliest is extended with all anchors.
    """
    if not links:
        return []

    def anew(estimate: Estimate, size: int, rounds: int) -> Estimate:
        mapper = Mapper(estimate.problem, links, estimate.belief, size)
        mapped = mapper.begin()
        return placed(estimate, mapper, mapper.extend(mapped, rounds)) if mapped else estimate

    def unmirrored(found: Estimate, size: int, rounds: int) -> Estimate:
        start = found.mapped and found.chart and registered(found.problem, found.belief, found.chart)
        again = start and anew(Estimate(found.problem, start), size, rounds)
        return again if again and again.mapped else found

    def run(estimate: Estimate) -> Estimate:
        return unmirrored(anew(estimate, MAPPING.fold_keys, MAPPING.rounds), MAPPING.fold_keys, MAPPING.rounds)

    def conclude(estimate: Estimate, trials: list[Estimate]) -> Estimate:
        mapper = Mapper(estimate.problem, links, estimate.belief, MAPPING.keys)
        rivals = [replace(trial.mapped, belief=trial.belief) for trial in trials if trial.mapped]
        # A bent map with more sources fits the paths better than a true one, so the anchors judge first.
        surveyed = estimate.problem.anchors.positions
        misses = [errors(by_the_signal(estimate.problem, rival.belief), surveyed).mean() for rival in rivals]
        rivals = [rival for rival, miss in zip(rivals, misses, strict=True) if miss <= MAPPING.like_miss * min(misses)]
        best = max(rivals, key=lambda rival: mapper.log_likelihoods(rival).sum())
        found = placed(estimate, mapper, mapper.extend(best, MAPPING.last_rounds))
        return unmirrored(found, MAPPING.keys, MAPPING.rounds + MAPPING.last_rounds)

    return [Way(run, conclude=conclude, is_costly=_is_costly(links))]


def placed(estimate: Estimate, mapper: Mapper, mapped: Mapped) -> Estimate:
    """Finish the map, and return the estimate with every sample localised on it."""
    return on_map(estimate, mapper, mapper.finish(mapped))


def on_map(estimate: Estimate, mapper: Mapper, mapped: Mapped) -> Estimate:
    """Return the estimate with every sample localised on the map as it is."""
    problem, devices = estimate.problem, estimate.problem.devices
    if np.isfinite(devices.surveyed).any() and np.isnan(devices.surveyed).any():
        mapped = mapper.with_settled_heights(mapped)

    def localised(mapped: Mapped) -> Belief:
        return localise_all(problem, mapped.known, mapper.paths(mapped), mapped.belief, mapped.chart, mapper.candidates)

    belief = localised(mapped)
    if devices.spread and len(np.unique(devices.numbers[mapped.adjusted.keys.samples])) < len(devices.surveyed):
        # The map has told the heights only of the devices that have keys.
        keys = explained(mapped.known, mapper.paths(mapped), belief)
        mapped = replace(mapped, heights=devices.heights(keys.samples, height_evidence(mapped.known, keys)))
        belief = localised(mapped)
    if (lifted := devices.are_lifted(mapped.heights)).any():
        paths = mapper.paths(mapped, lifted).at_heights(mapped.heights[lifted] + PRIORS.device_m * devices.metre)
        belief = belief.replacing(lifted, as_unsure_as(mapped.known, paths, belief[lifted]))
    evidence = evidence_at(mapped.known, mapper.paths(mapped), belief)
    known = replace(mapped.known, usual_evidence=float(np.median(evidence[mapper.candidates])))
    belief = with_doubts(known, evidence, belief, estimate.belief)
    return replace(estimate, belief=belief, mapped=replace(mapped, known=known), chart=estimate.belief)


def _is_costly(links: Clocked) -> bool:
    """Whether folds are worth sending to other nodes. With fewer samples than a map has keys, they finish too soon."""
    return len(links.levels) >= MAPPING.keys


def embedding(final: Estimate, settings: Settings, perplexity: float) -> list[Way[Estimate]]:
    def given(estimate: Estimate, scale: float, weight: float) -> tuple[float, float]:
        spacing = estimate.problem.sample_spacing(estimate.belief)
        return (
            settings.latent_scale or scale * spacing,
            weight if settings.prior_weight is None else settings.prior_weight,
        )

    def run(way: tuple[float, float], estimate: Estimate) -> Estimate:
        options = given(estimate, *way)
        belief, found = embedded(estimate.problem, estimate.belief, perplexity, *options, settings.max_iterations)
        return replace(estimate, belief=belief, embedding=found)

    distinct = {given(final, *way): way for way in _EMBEDDINGS} if settings.embedding else {}
    return [
        Way(partial(run, way), {"perplexity": perplexity, "latent_scale": scale, "prior_weight": weight})
        for (scale, weight), way in distinct.items()
    ]


def radio_map(final: Estimate) -> list[Way[Estimate]]:
    """List the way that fits the radio map and the positions in turn.

    There is none beside a map of paths, where it adds nothing.
    """
    problem = final.problem
    if final.mapped or not problem.observations or problem.observations.descriptors.shape[2] < 2:
        return []
    if problem.observations.readings.size and not problem.observations.has_echoes:
        # The descriptors are then the readings themselves, and the smoother would count them a second time.
        return []
    descriptors = problem.observations.descriptors
    knots = min(RADIO.knots, int(np.sqrt(problem.samples / RADIO.samples_a_knot)))

    def run(start: Estimate) -> Estimate:
        problem, belief, prior = start.problem, start.belief, start.belief.with_tails()
        some = problem.drawn[: RADIO.points]
        weights = np.where(problem.is_anchor[some], RADIO.anchor_weight, 1)
        for _ in range(RADIO.rounds):
            radio = fit_radio(problem.positions(belief)[some], weights, descriptors[some], knots)
            belief = search_radio(radio, descriptors, prior)
        return replace(start, belief=belief, radio=radio)

    return [Way(run, {"knots": knots})] if knots > 2 * RADIO.length else []


def power_map(problem: Problem) -> list[Way[Estimate]]:
    observations, hardware = problem.observations, problem.hardware
    if not (observations and hardware and observations.are_powers_alone):
        return []
    searched: dict[int, tuple[PowerMap, PowerFix]] = {}

    def run(share: float, estimate: Estimate) -> Estimate:
        if (key := id(estimate.problem)) not in searched:
            known, gains = learn_powers(estimate.problem, observations.levels, hardware)
            values = known.read(observations.levels) - gains[:, None].astype(np.float32)
            fix = search_powers(known, values)
            searched[key] = known, replace(fix, gains=fix.gains + gains)
        known, fix = replace(searched[key][0], chart_share=share), searched[key][1]
        return replace(estimate, belief=fix.beside(estimate.belief, known), powers=known, power_fix=fix)

    shares = _CHART_SHARES[:1] if problem.graph.tracks else _CHART_SHARES
    return [Way(partial(run, share), {"chart_share": share}) for share in shares]


def motion(problem: Problem) -> list[Way[Estimate]]:
    """List the way that runs the smoother, on the fixes so far and any readings and odometry."""
    tracks, timeline = problem.graph.tracks, problem.timeline
    runs = tracks.runs if tracks else problem.devices.numbers
    led = np.isin(runs[~problem.is_anchor], runs[problem.is_anchor])

    def aided(estimate: Estimate) -> np.ndarray:
        """Return the (sample,) mask of the anchors that may constrain their tracks.

        Unless most samples' tracks have anchors, those on a hidden anchor's track are left out.
        """
        seen = estimate.problem.is_anchor
        return seen & (~np.isin(runs, runs[problem.is_anchor & ~seen]) | (2 * led.sum() > len(led)))

    def of_fixes(estimate: Estimate) -> Estimate:
        assert tracks
        rows, belief = aided(estimate), estimate.belief
        belief = belief.replacing(rows, estimate.problem.held(belief)[rows])
        return replace(estimate, belief=follow_tracks(tracks, belief)[0])

    def of_all(estimate: Estimate) -> Estimate:
        is_apart = estimate.problem.is_anchor & ~aided(estimate)
        own = timeline and replace(timeline, seconds=np.where(is_apart, np.nan, timeline.seconds))
        given = replace(Recorded.of(estimate.problem), timeline=own)
        found = smoothed(given, estimate.belief, estimate.belief)
        return replace(estimate, belief=found.belief, smoothed=found)

    if has_more_evidence(problem):
        return [Way(of_all, is_costly=True, name="readings")]
    return [Way(of_fixes)] if tracks else []


def is_worth_refining(estimate: Estimate) -> bool:
    problem, belief = estimate.problem, estimate.belief
    return problem.is_anchored and _can_spread(problem) and problem.is_pinned(belief, belief).mean() < ASSESS.nearly_all


def _can_spread(problem: Problem) -> bool:
    """Whether anchors are near enough, and other samples so many that they have something to add."""
    return 2 * len(problem.anchors) <= problem.samples <= ASSESS.samples_an_anchor * len(problem.anchors)
