"""How one station turns CSI into features, and features into its local dissimilarity."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.jobs.job import Block
from semikhorn_dist.numerics.compression import principal_axes
from semikhorn_dist.numerics.distances import paired, pairwise
from semikhorn_dist.settings import Settings
from semikhorn_dist.station.families import offered
from semikhorn_dist.station.moments import heard_chunks

WIDEST_FAMILY = 96
_KEPT_VARIANCE = 0.8
_MOST_VALUES = 2**23
FeatureRows = dict[str, np.ndarray]
"""(sample, feature) rows by family. A sample that the station did not hear has zeros."""


@dataclass(frozen=True)
class LocalDissimilarity:
    """The local dissimilarity is Σ weight · d for ``paper`` and Σ weight · d^exponent for ``auto``, over families."""

    settings: Settings
    reference_power: float
    weights: dict[str, float]
    response: np.ndarray | None = None
    """The antennas' calibration."""
    bases: dict[str, np.ndarray] = field(default_factory=dict)
    """(feature, component) for each family whose rows are compressed."""
    typical: float = 1.0
    """The local dissimilarity of a typical pair."""

    def affords(self, name: str, rows: np.ndarray, samples: int) -> bool:
        """Wide rows are compressed, which keeps only Euclidean distances."""
        is_narrow = rows.shape[1] <= WIDEST_FAMILY or samples * rows.shape[1] <= _MOST_VALUES / 4
        return is_narrow or offered(self.settings)[name].norm == "l2"

    def fitted(self, probe: FeatureRows, samples: int) -> Self:
        """With the bases and the typical value that suit these rows. Those that would lose much stay whole."""
        if not probe:
            return self
        families = offered(self.settings)
        some = {name: rows[np.argsort(np.square(rows).sum(axis=1))[::6]] for name, rows in probe.items()}
        typical = sum(self.weights[name] * np.median(self.distances(name, some, some)) for name in some)
        bases = {}
        for name, rows in probe.items():
            if rows.shape[1] > WIDEST_FAMILY and families[name].norm == "l2":
                axes = principal_axes(rows, WIDEST_FAMILY)
                if (rows @ axes).var(axis=0).sum() > _KEPT_VARIANCE * rows.var(axis=0).sum() or not _is_small(
                    rows, samples
                ):
                    bases[name] = axes
        return replace(self, bases=bases, typical=float(typical) or 1.0)

    def features(self, station: StationData, samples: np.ndarray | None = None) -> FeatureRows:
        """The features of these samples, in ascending order, or of all."""
        samples = np.arange(station.samples) if samples is None else samples
        families = offered(self.settings)
        found: FeatureRows = {}
        for places, moments in heard_chunks(station, samples, self.reference_power, self.response):
            for name in self.weights:
                rows = families[name].features(moments)
                if rows is None:
                    continue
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
        family = offered(self.settings)[name]
        if candidates is not None:
            found = paired(queries[name], references[name], candidates, norm=family.norm)
        else:
            found = pairwise(queries[name], None if queries is references else references[name], norm=family.norm)
        if self.settings.method == "auto":
            found **= family.exponent
        return found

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
        if self.settings.method == "auto":
            features = {name: rows.clip(-6e4, 6e4).astype(np.float16) for name, rows in features.items()}
        arrays = {f"rows-{name}": rows for name, rows in features.items()}
        arrays |= {f"basis-{name}": basis for name, basis in self.bases.items()}
        arrays |= {} if self.response is None else {"response": self.response}
        return Block(arrays, {name: getattr(self, name) for name in ("reference_power", "weights", "typical")})

    @classmethod
    def from_block(cls, block: Block, settings: Settings) -> tuple[Self, FeatureRows]:
        metric = cls(settings, **block.notes, response=block.arrays.get("response"), bases=block.under("basis-"))
        return metric, {name: rows.astype(np.float32, copy=False) for name, rows in block.under("rows-").items()}


def _is_small(rows: np.ndarray, samples: int) -> bool:
    return samples * rows.shape[1] <= _MOST_VALUES
