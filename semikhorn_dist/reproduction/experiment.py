"""Measure, on one simulated scene, everything that the paper reports."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from semikhorn_dist.data import Anchors, Dataset
from semikhorn_dist.digests import digest, source_digest
from semikhorn_dist.evaluation.metrics import Shape
from semikhorn_dist.evaluation.outcome import Outcome
from semikhorn_dist.fusion.rules import cap_unrelated
from semikhorn_dist.fusion.tasks import read_fused
from semikhorn_dist.jobs.job import Block, Job
from semikhorn_dist.jobs.plan import Plan
from semikhorn_dist.library.local import chart_locally
from semikhorn_dist.methods.graphs import tsne_affinity
from semikhorn_dist.numerics.interpolation import select
from semikhorn_dist.numerics.neighbours import nearest_others
from semikhorn_dist.recipes import BUILT_IN_MODULES
from semikhorn_dist.settings import Settings
from semikhorn_dist.simulation import Scenario, simulate
from semikhorn_dist.snekhorn.affinity import input_affinity, neighbours_needed
from semikhorn_dist.snekhorn.latent import exact_sums, sinkhorn

ANCHOR_FRACTION = 0.14
PAPER, TSNE, EIGENMAPS, AUTO = "SEMIKHORN", "t-SNE", "Laplacian eigenmaps", "auto"
PERPLEXITIES = (10, 30, 60, 100, 150, 300)
NEIGHBOURHOODS = (0.005, 0.01, 0.02, 0.035, 0.05)
_PAIRS = 4000


@dataclass(frozen=True)
class Measurements:
    truth: np.ndarray
    positions: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    """The errors of the samples that are not anchors, by method."""
    sizes: list[int]
    trustworthiness: dict[str, list[float]]
    continuity: dict[str, list[float]]
    """Like ``trustworthiness``, each method's value at each of the neighbourhood ``sizes``."""
    distances: np.ndarray
    dissimilarities: dict[str, np.ndarray]
    """The fused dissimilarities by norm, for the same random pairs as the true ``distances``."""
    error_with_l2: float
    error_by_perplexity: dict[int, float]
    kl_bounds: dict[str, list[float]]
    """Each method's lower bound on the KL divergence, at each perplexity."""

    @classmethod
    def of(cls, outcome: Outcome) -> Self:
        held: dict[str, Any] = dict(outcome.details)
        held |= {name: np.array(held[name], float) for name in ("truth", "distances")}
        for name in ("positions", "errors", "dissimilarities"):
            held[name] = {key: np.array(values, float) for key, values in held[name].items()}
        return cls(**held | {"error_by_perplexity": {int(p): e for p, e in held["error_by_perplexity"].items()}})


@dataclass(frozen=True)
class Scene:
    """The cell that measures one scene."""

    scenario: Scenario
    asks_for_gpu: bool = False

    @property
    def key(self) -> str:
        return digest(repr(self.scenario), source_digest(__name__, *BUILT_IN_MODULES))

    def carry_out(self, check: Callable[[Job], None] | None = None) -> Outcome:
        found = measure(self.scenario)
        details = json.loads(json.dumps(vars(found), default=np.ndarray.tolist))
        return Outcome({"mean_error": float(found.errors[PAPER].mean())}, details=details)


def measure(scenario: Scenario) -> Measurements:
    dataset = simulate(scenario)
    truth = np.asarray(dataset.positions)
    anchors = Anchors.draw(truth, ANCHOR_FRACTION, scenario.seed)
    runs = _Runs(dataset, anchors, scenario.seed)
    l1, l2 = (runs.positions(method="paper", norm=norm) for norm in ("l1", "l2"))
    fused = {norm.upper(): runs.fused(norm) for norm in ("l1", "l2")}
    positions = {
        PAPER: l1,
        TSNE: runs.positions(method="paper", embed="tsne"),
        EIGENMAPS: runs.positions(method="paper", embed="laplacian"),
        AUTO: runs.positions(),
    }

    def errors(estimates: np.ndarray) -> np.ndarray:
        return np.delete(np.linalg.norm(estimates - truth, axis=1), anchors.samples)

    sizes = [max(1, round(share * len(truth))) for share in NEIGHBOURHOODS]
    shapes = {name: Shape(estimates, truth) for name, estimates in positions.items()}
    first, second = np.random.default_rng(0).integers(len(truth), size=(2, _PAIRS))
    first, second = first[first != second], second[first != second]
    perplexities = [perplexity for perplexity in PERPLEXITIES if perplexity <= len(truth) / 3]
    swept = {p: runs.positions(method="paper", perplexity=p, restarts=1) for p in perplexities}
    return Measurements(
        truth,
        positions,
        {name: errors(estimates) for name, estimates in positions.items()},
        sizes,
        {name: [shape.trustworthiness(size) for size in sizes] for name, shape in shapes.items()},
        {name: [shape.continuity(size) for size in sizes] for name, shape in shapes.items()},
        np.linalg.norm(truth[first] - truth[second], axis=1),
        {norm: matrix[first, second] for norm, matrix in fused.items()},
        float(errors(l2).mean()),
        {perplexity: float(errors(estimates).mean()) for perplexity, estimates in swept.items()},
        _kl_bounds(fused["L1"], perplexities, positions, runs.latent_scale),
    )


class _Runs:
    """Runs on one dataset, which share the work of the stations."""

    def __init__(self, dataset: Dataset, anchors: Anchors, seed: int) -> None:
        self._dataset, self._anchors, self._seed = dataset, anchors, seed
        self._blocks: dict[str, Block] = {}
        self.latent_scale = 0.0
        """The latent scale that the first run chose."""

    def positions(self, **settings: object) -> np.ndarray:
        chart = chart_locally(self._dataset, self._anchors, Settings.checked(seed=self._seed, **settings), self._blocks)
        self.latent_scale = self.latent_scale or chart.notes["chosen"]["latent_scale"]
        return chart.positions

    def fused(self, norm: str) -> np.ndarray:
        job = Job.of(self._dataset, self._anchors, Settings.checked(method="paper", norm=norm))
        return cap_unrelated(np.asarray(read_fused(Plan(job), self._blocks))) * ~np.eye(job.samples, dtype=bool)


def _kl_bounds(
    fused: np.ndarray, perplexities: list[int], positions: dict[str, np.ndarray], scale: float
) -> dict[str, list[float]]:
    """The paper's bound ½ ‖column sums of G - column sums of B‖₁², with both scaled to a total of 1."""
    student = exact_sums(positions[TSNE] / scale, np.ones(len(fused)))[:, 0] - 1
    weights, _ = sinkhorn(positions[PAPER] / scale)
    balanced = weights * exact_sums(positions[PAPER] / scale, weights)[:, 0]

    def bound(affinity: csr_array, latent: np.ndarray) -> float:
        return float(np.abs(affinity.sum(axis=0) / affinity.sum() - latent / latent.sum()).sum() ** 2 / 2)

    lists = nearest_others(fused, neighbours_needed(max(perplexities)))
    return {
        "t-SNE": [
            bound(tsne_affinity(select(lists, slice(None), neighbours_needed(p)), p), student) for p in perplexities
        ],
        "t-SNEkhorn": [bound(input_affinity(lists, perplexity).matrix, balanced) for perplexity in perplexities],
    }
