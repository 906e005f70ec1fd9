"""How one station turns CSI into features, and features into its local dissimilarity."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.jobs.job import Block
from semikhorn_dist.numerics.distances import paired, pairwise
from semikhorn_dist.settings import Settings
from semikhorn_dist.station.families import offered
from semikhorn_dist.station.moments import heard_chunks

FeatureRows = dict[str, np.ndarray]
"""(sample, feature) rows by family. A sample that the station did not hear has zeros."""


@dataclass(frozen=True)
class LocalDissimilarity:
    """The local dissimilarity is Σ weight · d for ``paper`` and Σ weight · √d for ``auto``, over families."""

    settings: Settings
    reference_power: float
    weights: dict[str, float]
    bases: dict[str, np.ndarray] = field(default_factory=dict)
    """(feature, component) for each family whose rows are compressed."""

    def features(self, station: StationData, samples: np.ndarray | None = None) -> FeatureRows:
        """The features of these samples, in ascending order, or of all."""
        samples = np.arange(station.samples) if samples is None else samples
        families = offered(self.settings)
        found: FeatureRows = {}
        for places, moments in heard_chunks(station, samples, self.reference_power):
            for name in self.weights:
                rows = families[name].features(moments)
                if name in self.bases:
                    rows = rows @ self.bases[name].astype(np.float64)
                if name not in found:
                    found[name] = np.zeros((len(samples), rows.shape[1]), np.float32)
                found[name][places] = rows
        return found

    def distances(
        self, name: str, queries: FeatureRows, references: FeatureRows, candidates: np.ndarray | None = None
    ) -> np.ndarray:
        """One family's term, before its weight: to all references, or to (query, candidate) of them."""
        norm = offered(self.settings)[name].norm
        if candidates is not None:
            found = paired(queries[name], references[name], candidates, norm=norm)
        else:
            found = pairwise(queries[name], None if queries is references else references[name], norm=norm)
        # The root lets one family or station be badly wrong about a pair without deciding it.
        return np.sqrt(found, out=found) if self.settings.method == "auto" else found

    def dissimilarity(
        self,
        queries: FeatureRows,
        references: FeatureRows,
        shape: tuple[int, ...],
        candidates: np.ndarray | None = None,
    ) -> np.ndarray:
        """The local dissimilarity. Fusion disregards it for a pair that the station did not hear."""
        total = np.zeros(shape, np.float32)
        for name in sorted(queries.keys() & references.keys()):
            term = self.distances(name, queries, references, candidates)
            total += np.multiply(term, np.float32(self.weights[name]), out=term)
        return total

    def to_block(self, features: FeatureRows) -> Block:
        arrays = {f"rows-{name}": rows for name, rows in features.items()}
        arrays |= {f"basis-{name}": basis for name, basis in self.bases.items()}
        return Block(arrays, {"reference_power": self.reference_power, "weights": self.weights})

    @classmethod
    def from_block(cls, block: Block, settings: Settings) -> tuple[Self, FeatureRows]:
        metric = cls(settings, block.notes["reference_power"], block.notes["weights"], block.under("basis-"))
        return metric, block.under("rows-")
