"""How one station turns CSI into features, and features into its local dissimilarity."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.jobs.job import Block
from semikhorn_dist.numerics.compression import principal_axes
from semikhorn_dist.numerics.distances import pairwise, sum_of
from semikhorn_dist.numerics.threads import threaded
from semikhorn_dist.settings import Settings
from semikhorn_dist.station.families import offered
from semikhorn_dist.station.moments import Moments, heard_chunks, scattered
from semikhorn_dist.station.options import STATION

WIDEST_FAMILY = 96
"""Features. A wider family is compressed to so many."""
_MOST_VALUES = 2**23
"""Of one family at one station, which bounds the memory."""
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

    def fitted(self, probe: FeatureRows, samples: int, is_row: bool) -> Self:
        """With the bases and the typical value that suit these rows.

        Rows that would lose much stay whole, unless the antennas are a row, whose spectra make up for the loss.
        """
        if not probe:
            return self
        families = offered(self.settings)
        some = {name: rows[np.lexsort(rows.T[:3])[::6]] for name, rows in probe.items()}
        typical = sum(self.weights[name] * np.median(self.distances(name, some)) for name in some)
        bases = {}
        for name, rows in probe.items():
            if rows.shape[1] > WIDEST_FAMILY and families[name].norm == "l2":
                axes = principal_axes(rows, WIDEST_FAMILY)
                is_kept = (rows @ axes).var(axis=0).sum() > STATION.kept_variance * rows.var(axis=0).sum()
                if is_kept or is_row or samples * rows.shape[1] > _MOST_VALUES:
                    bases[name] = axes
        # A power of two, so that the rounding of the input does not move every code's limits.
        return replace(self, bases=bases, typical=float(2 ** np.round(np.log2(typical or 1.0))))

    def features(self, station: StationData, samples: np.ndarray | None = None) -> FeatureRows:
        """The features of these samples, in ascending order, or of all."""
        samples = np.arange(station.samples) if samples is None else samples
        families = offered(self.settings)

        def of_chunk(chunk: tuple[np.ndarray, Moments]) -> tuple[np.ndarray, FeatureRows]:
            return chunk[0], self.compressed({name: families[name].features(chunk[1]) for name in self.weights})

        chunks = heard_chunks(station, samples, self.reference_power, self.response)
        return scattered(threaded(of_chunk, chunks), len(samples), 0)

    def compressed(self, rows: Mapping[str, np.ndarray | None]) -> FeatureRows:
        """Of these families' rows, those that this station uses, in their bases."""
        found = {name: own for name in self.weights if (own := rows[name]) is not None}
        return found | {name: found[name] @ basis for name, basis in self._exact_bases.items() if name in found}

    @cached_property
    def _exact_bases(self) -> dict[str, np.ndarray]:
        """In single precision, a product's rounding would depend on the size of the batch."""
        return {name: basis.astype(np.float64) for name, basis in self.bases.items()}

    def distances(self, name: str, features: FeatureRows) -> np.ndarray:
        """One family's term among all these rows, before its weight."""
        return pairwise(features[name], norm=replace(self, weights={name: 1.0}).norm({name: features[name]}))

    def norm(self, features: FeatureRows) -> np.ndarray:
        """The local dissimilarity, as a norm of such rows :func:`side_by_side`."""
        families = offered(self.settings)
        return sum_of(
            (rows.shape[1], families[name].norm, families[name].exponent, self.weights[name])
            for name, rows in sorted(features.items())
        )

    def to_block(self, features: FeatureRows) -> Block:
        if self.settings.method == "auto":
            features = {name: rows.clip(-6e4, 6e4).astype(np.float16) for name, rows in features.items()}
        arrays = {f"rows-{name}": rows for name, rows in features.items()}
        arrays |= {f"basis-{name}": basis for name, basis in self.bases.items()}
        arrays |= {} if self.response is None else {"response": self.response}
        return Block(arrays, {name: getattr(self, name) for name in ("reference_power", "weights", "typical")})

    @classmethod
    def from_block(cls, block: Block, settings: Settings) -> tuple[Self, FeatureRows]:
        """The rows stay in the precision in which they were stored."""
        metric = cls(settings, **block.notes, response=block.arrays.get("response"), bases=block.under("basis-"))
        return metric, block.under("rows-")


def side_by_side(features: FeatureRows, samples: int) -> np.ndarray:
    """All families' rows as one."""
    return np.hstack([np.empty((samples, 0)), *(features[name] for name in sorted(features))], dtype=np.float32)
