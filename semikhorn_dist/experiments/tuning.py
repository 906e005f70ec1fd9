"""The search for a method's parameters on one dataset, before the methods are compared."""

from dataclasses import replace

from semikhorn_dist.digests import digest
from semikhorn_dist.evaluation.outcome import Outcome
from semikhorn_dist.experiments.cell import Cell
from semikhorn_dist.experiments.experiment import FIRST_TUNING_SEED, Contender, Data, Experiment
from semikhorn_dist.experiments.sources import Measured
from semikhorn_dist.tuning.study import Point, StudyOptions

MOST_TUNING_SEEDS = 1000
"""The most seeds that one search may use. Each ``search_seed`` has this many of its own."""


class Tuning:
    """One method's search on one dataset. A trial runs every condition, on seeds that are never reported.

    Those seeds make other scenes of a simulated site, so its trials are scored on their truth. Measured data has only
    one truth, which must be left for the comparison, so its trials are scored on hidden anchors.
    """

    noise: float | None = None

    def __init__(self, experiment: Experiment, data: Data, contender: Contender, parallel: int) -> None:
        self._experiment, self.contender = experiment, contender
        self._on_anchors = isinstance(data.source, Measured)
        if isinstance(data.source, Measured):
            data = replace(data, source=replace(data.source, seed_of_files=data.seeds[0]))
        self.data, self.space, self.seed = data, contender.space, contender.search_seed
        self.options = StudyOptions(contender.trials, parallel, sobol=contender.sobol)
        first = FIRST_TUNING_SEED + MOST_TUNING_SEEDS * contender.search_seed
        self.seeds = list(range(first, first + contender.tuning_seeds))

    @property
    def objective(self) -> str:
        return "held-out error" if self._on_anchors else "true error"

    @property
    def key(self) -> str:
        """A digest of all that the search depends on."""
        return digest([cell.key for cell in self.cells({})], repr(self.space), self.options.trials, self.options.sobol)

    def cells(self, point: Point) -> list[Cell]:
        experiment, cells = self._experiment, list[Cell]()
        for condition in experiment.conditions:
            own = experiment.cells(self.data, self.contender, condition, self.seeds, point)
            cells += [replace(cell, on_anchors=self._on_anchors) for cell in own if isinstance(cell, Cell)]
        return cells

    def values(self, point: Point, outcome: Outcome) -> Point:
        method = self.contender.method
        known = method.settings.model_dump() | method.parameters | method.settings.given_params | point
        return {name: known.get(name) for name in self.space}
