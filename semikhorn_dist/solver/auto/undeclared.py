"""Estimate what the user did not declare: the unit of the anchors, and the spacing of the antennas.

Delays are lengths and directions scale with the spacing, so under a wrong guess a small map fits worse.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from semikhorn_dist.constants import RANSAC
from semikhorn_dist.evidence.kind import METRES
from semikhorn_dist.solver.estimate.mapping import Mapper, significance
from semikhorn_dist.solver.model.belief import Belief
from semikhorn_dist.solver.model.clocked import Clocked
from semikhorn_dist.solver.model.observations import SPACINGS
from semikhorn_dist.solver.model.problem import Problem
from semikhorn_dist.solver.model.sources import SourceKind

_SPANS = (0.3, 30.0)
"""The limits on the span of the lengths, in spreads, for a unit to be tried.

Echoes spread about as widely as the site.
"""
_SHARP = 0.0015
"""The noise of length, in spans, under which no other unit is tried: a wrong unit leaves several times more."""
_SIGNIFICANT = 3.0
"""The standard errors by which another unit must beat metres."""


@dataclass(frozen=True)
class Trial:
    log_likelihoods: np.ndarray
    length_noise: float = np.inf
    """The median station's noise of length, in spans of the lengths."""


def in_likeliest_unit(
    problem: Problem, links: Clocked, chart: Callable[[Clocked], Belief]
) -> tuple[Clocked, tuple[str, ...]]:
    """Return the links in the unit under which a small map fits best, with a warning unless that is the metre."""
    units = {name: unit for name, unit in METRES.items() if unit != 1 and _SPANS[0] < links.span / unit < _SPANS[1]}
    if links.hardware.is_unit_declared or not (units and np.isfinite(links.paths.lengths).any()):
        return links, ()
    in_metres = tried(problem, links, chart(links))
    if in_metres.length_noise < _SHARP:
        return links, ()
    trials = {name: tried(problem, scaled := links.in_unit(unit), chart(scaled)) for name, unit in units.items()}
    name, best = max(trials.items(), key=lambda each: each[1].log_likelihoods.mean())
    is_likelier = significance(best.log_likelihoods, in_metres.log_likelihoods) > _SIGNIFICANT
    # Two poor maps differ by luck. Under the right unit the lengths fit better, or each sample gains a source's worth.
    gain = (best.log_likelihoods - in_metres.log_likelihoods).mean()
    if not (is_likelier and (best.length_noise < in_metres.length_noise or gain > RANSAC.source_cost)):
        return links, ()
    return links.in_unit(units[name]), (other_unit(name),)


def other_unit(name: str) -> str:
    return (
        f"The delays fit a unit of {METRES[name]:.3g} m, so the anchors and poses were taken to be in {name}, and so "
        f"are all results. Declare the unit in the table's header, as in x ({name})."
    )


def at_likeliest_spacing(problem: Problem, links: Clocked, chart: Belief) -> Clocked:
    """Return the links with the likeliest common spacing of the undeclared arrays. The adjustment may refine each."""
    undeclared = np.flatnonzero(np.isnan(links.hardware.spacings) & np.isfinite(links.hardware.beams))
    search = Mapper(problem, links, chart, RANSAC.station_keys).first_search()[1]

    @cache
    def score(step: int) -> float:
        return sum(search.score_at(station, SPACINGS[step]) for station in undeclared.tolist())

    best = usual = SPACINGS.index(1)
    while score(better := max(range(max(0, best - 1), min(len(SPACINGS), best + 2)), key=score)) > score(best):
        best = better
    if best == usual:
        return links
    rival = replace(links, hardware=links.hardware.spaced(SPACINGS[best]))
    trials = (tried(problem, each, chart).log_likelihoods for each in (rival, links))
    return rival if significance(*trials) > 0 else links


def tried(problem: Problem, links: Clocked, chart: Belief) -> Trial:
    mapper = Mapper(problem, links, chart, RANSAC.station_keys)
    if not (mapped := mapper.begin()):
        return Trial(np.full(len(mapper.candidates), -1e3))
    sources = (mapped := mapper.extend(mapped, 1)).known.sources
    stations = sources[sources.kinds == SourceKind.STATION]
    noise = float(np.median(stations.noise[:, 1])) / links.span
    return Trial(mapper.log_likelihoods(mapped), noise)
