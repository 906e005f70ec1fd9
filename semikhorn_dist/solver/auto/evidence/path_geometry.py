"""Place a sample by the directions and lengths of its paths, from learned stations and virtual anchors."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.numerics.grid import node_at, nodes
from semikhorn_dist.solver.auto.belief import Belief
from semikhorn_dist.solver.auto.geometry.adjustment import adjust
from semikhorn_dist.solver.auto.geometry.clocks import Clocks
from semikhorn_dist.solver.auto.geometry.first_fix import first_fix
from semikhorn_dist.solver.auto.geometry.learning import Learned, Learner
from semikhorn_dist.solver.auto.geometry.scene import CELLS, Scene
from semikhorn_dist.solver.auto.geometry.sources import SOURCE, Records, is_aimed, make_sources, own_source
from semikhorn_dist.solver.auto.motion import follow_tracks
from semikhorn_dist.solver.auto.site import Estimate, Site, Stage
from semikhorn_dist.solver.measurements import Measurements
from semikhorn_dist.solver.problem import errors

_FEW_PINNED = 0.1
_PASSES = 2
_GROWTH = 0.2
"""Another pass pays if the last settled this share of the samples that were not."""


@dataclass(frozen=True)
class PathGeometry:
    NAME: ClassVar[str] = "bearings"
    REFINES: ClassVar[bool] = False

    scene: Scene
    clocks: Clocks
    slack: np.ndarray
    """(node,): the error there that comes from the doubt about the sources."""

    @classmethod
    def fit(cls, site: Site, estimate: Estimate) -> list[Stage]:
        """The scene is learned once. For each fold it is adjusted anew, without the hidden anchors' positions."""
        problem = site.problem
        if problem.measurements is None or problem.hardware is None or not problem.measurements.paths.shares.size:
            return []
        clocks, paths = _read(site)
        levels, hardware = problem.measurements.descriptors[..., 0], problem.hardware
        learner = Learner(
            paths,
            levels,
            clocks.groups,
            clocks.span(paths),
            hardware.calibrated,
            -clocks.scale * clocks.offsets,
            hardware.poses,
            problem.anchors,
            estimate.belief,
            site.settings.seed,
        )
        learned = learner.learn(partial(_next_prior, site, estimate))
        if learned and problem.is_anchored and site.is_pinned(learned.belief, estimate).mean() < _FEW_PINNED:
            # Rough measurements leave the scene with the faults of its first chart, and there is a better one now.
            again = replace(
                estimate, belief=follow_tracks(site.tracks, learned.belief) if site.tracks else learned.belief
            )
            learned = replace(learner, start=again.belief).learn(partial(_next_prior, site, again)) or learned
        if not learned:
            return []
        settled = _next_prior(site, estimate, learned.belief)[1]
        settled[problem.anchors.samples] = False
        return [Stage(partial(cls._place, site, learner, learned, clocks, settled))]

    @staticmethod
    def first_belief(site: Site) -> Belief:
        """Without anchors, from the stations' poses."""
        assert site.problem.hardware
        clocks, paths = _read(site)
        return first_fix(paths, clocks, site.problem.hardware.calibrated, site.problem.hardware.poses)

    @classmethod
    def _place(
        cls, site: Site, learner: Learner, learned: Learned, clocks: Clocks, settled: np.ndarray, estimate: Estimate
    ) -> Estimate:
        adjusted, scene = learned.adjusted, learned.scene
        if not estimate.visible.all():
            shown = ~np.isin(learned.samples, learner.anchors.samples[~estimate.visible])
            ties = learner.ties(learned.samples[shown], learner.anchors[estimate.visible], estimate.belief)
            adjusted = adjust(adjusted.sources, adjusted.points[shown], scene.groups, ties, 1)
            scene = replace(scene, sources=adjusted.sources).mapped(adjusted.points)
        nearest = KDTree(adjusted.points.positions).query(nodes(scene.grid, CELLS), [1, 2, 3])[1]
        fitted = cls(scene, clocks, np.median(adjusted.slack[nearest.clip(max=len(adjusted.slack) - 1)], axis=1))
        prior = estimate.belief.loosened()
        if estimate.visible.all():
            # Where learning left a sample is one more place to search. A narrow start there would confirm any mistake.
            one = np.ones((site.problem.samples, 1))
            prior = prior.beside(Belief(learned.belief.points[:, :1], one, prior.widths[:, :1]))
        else:
            # Only anchors are scored, so another sample that its own paths have settled need not be searched for.
            prior = prior.replacing(settled, _around_itself(site, estimate, learned.belief[settled]))
        belief, before = scene.update(prior.pruned(), learner.paths)[0], 0.0
        for _ in range(_PASSES):
            prior, settled = _next_prior(site, estimate, belief)
            if not before + _GROWTH * (1 - before) < settled.mean() < 1:
                break
            before = settled.mean()
            belief = belief.replacing(~settled, scene.update(prior[~settled].pruned(), learner.paths[~settled])[0])
        return estimate.adding(fitted._widened(belief), fitted)

    def update(self, prior: Belief, measurements: Measurements) -> Belief:
        return self._widened(self.scene.update(prior, self.clocks.read(measurements.paths))[0])

    def _widened(self, belief: Belief) -> Belief:
        slack = self.slack[node_at(self.scene.grid, CELLS, belief.points)]
        return replace(belief, widths=np.hypot(belief.widths, slack))

    def stations(self) -> dict[int, dict[str, Any]]:
        """What was learned of each station that was found, in the solver's frame."""
        sources, groups, found = self.scene.sources, self.clocks.groups, {}
        for own in sources[np.unique(own_source(sources))]:
            timed, aimed = np.isfinite(self.clocks.periods[own.station]), is_aimed(own)
            found[int(own.station)] = {
                "position": np.array([own.x, own.y]),
                "height": own.height,
                "axis_deg": np.degrees(np.arctan2(own.axis_y, own.axis_x)) % 360 if aimed else None,
                "shift": own.shift,
                "virtual_anchors": int((sources.station == own.station).sum()) - 1,
                "clock": int(groups[own.station]) if timed else None,
                "delay_m": own.delay / self.clocks.scale[0] + self.clocks.offsets[own.station],
            }
        return found

    def store(self) -> dict[str, np.ndarray]:
        arrays = {f"source-{name}": np.ascontiguousarray(self.scene.sources[name]) for name in SOURCE.names or ()}
        arrays |= {name: values for name, values in vars(self.scene).items() if name != "sources"}
        return arrays | vars(self.clocks) | {"slack": self.slack}

    @classmethod
    def load(cls, arrays: dict[str, np.ndarray]) -> Self:
        sources = make_sources(
            len(arrays["source-x"]), **{name: arrays[f"source-{name}"] for name in SOURCE.names or ()}
        )
        parts: dict[str, Any] = arrays | {"sources": sources}
        scene, clocks = ({field.name: parts[field.name] for field in fields(kind)} for kind in (Scene, Clocks))
        return cls(Scene(**scene), Clocks(**clocks), arrays["slack"])


def _read(site: Site) -> tuple[Clocks, Records]:
    problem = site.problem
    assert problem.measurements and problem.hardware
    paths, hardware = problem.measurements.paths, problem.hardware
    clocks = Clocks.learn(paths, hardware.periods_m, hardware.cells_m, problem.neighbours.indices[:, 0], hardware.metre)
    return clocks, clocks.read(paths)


def _next_prior(site: Site, start: Estimate, belief: Belief) -> tuple[Belief, np.ndarray]:
    """Where to search next, and which samples are settled: pinned down, and where their neighbours would put them.

    The others start again from the pinned samples that they resemble, from their tracks, and from the first estimate.
    """
    walked = site.walk_from_pinned(belief, start)
    settled = site.is_pinned(belief, start) & (errors(belief.positions, walked.positions) < 2 * walked.doubt)
    prior = walked.mixed(start.belief, max(0.02, (1 - settled.mean()) ** 2 / 2))
    if site.tracks:
        prior = follow_tracks(site.tracks, site.held(belief, start.visible), as_prior=True).mixed(prior)
    return prior.with_tails().replacing(settled, _around_itself(site, start, belief[settled])), settled


def _around_itself(site: Site, start: Estimate, belief: Belief) -> Belief:
    one = np.ones((len(belief.points), 1))
    return Belief(belief.points[:, :1], one, site.sample_spacing(start) / 2 * one)
