"""How one station turns CSI into features, and features into its local dissimilarity."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from semikhorn_dist.data import StationData
from semikhorn_dist.errors import PartError
from semikhorn_dist.jobs.job import Block
from semikhorn_dist.numerics.compression import principal_axes
from semikhorn_dist.numerics.threads import threaded
from semikhorn_dist.parts.method import Method
from semikhorn_dist.station.families import Family, offered, own_family
from semikhorn_dist.station.features.distance import Distance, Term
from semikhorn_dist.station.options import STATION
from semikhorn_dist.station.signal.moments import Moments, heard_chunks, scattered

WIDEST_FAMILY = 96
"""The number of principal components to which a wider family is compressed."""
_MOST_VALUES = 2**23
"""The most values (samples × features) of one family at one station, which bounds the memory."""
FeatureRows = dict[str, np.ndarray]
"""(sample, feature) rows by family. A sample that the station did not hear has zeros."""


@dataclass(frozen=True)
class LocalDissimilarity:
    """The local dissimilarity is Σ weight · d^exponent, over families."""

    method: Method
    station: int
    """The station's number in the dataset."""
    reference_power: float
    weights: dict[str, float]
    response: np.ndarray | None = None
    """The antennas' calibration."""
    bases: dict[str, np.ndarray] = field(default_factory=dict)
    """(feature, component) for each family whose rows are compressed."""
    typical: float = 1.0
    """The local dissimilarity of a typical pair."""
    is_complex: bool = False
    """Whether the user's features are complex. Their rows then interleave real and imaginary parts."""

    @cached_property
    def families(self) -> dict[str, Family]:
        return offered(self.method)

    @property
    def own(self) -> str:
        """The name of the ``features`` part's family if this station uses it, and otherwise empty."""
        return name if (name := own_family(self.method)) in self.weights else ""

    def affords(self, name: str, rows: np.ndarray, samples: int) -> bool:
        """Whether a family is small enough to use. A wide built-in one must be compressed, which needs an L2 norm."""
        is_narrow = rows.shape[1] <= WIDEST_FAMILY or samples * rows.shape[1] <= _MOST_VALUES / 4
        return is_narrow or self.families[name].norm == "l2" or name == self.own

    def fitted(self, probe: FeatureRows, samples: int, is_row: bool, affordable: float) -> Self:
        """Return a copy with the compression bases and the typical dissimilarity learned from the ``probe`` rows.

        A family that would lose much variance stays uncompressed, unless the array is a uniform row, whose spectra make
        up for the loss, or the family has more features than are ``affordable``.
        """
        if not probe:
            return self
        some = {name: rows[np.lexsort(rows.T[:3])[::6]] for name, rows in probe.items()}
        typical = sum(self.weights[name] * np.median(self.distances(name, some)) for name in some)
        bases = {}
        for name, rows in probe.items():
            if rows.shape[1] > WIDEST_FAMILY and self.families[name].norm == "l2" and name != self.own:
                axes = principal_axes(rows, WIDEST_FAMILY)
                is_kept = (rows @ axes).var(axis=0).sum() > STATION.kept_variance * rows.var(axis=0).sum()
                if is_kept or is_row or rows.shape[1] > min(affordable, _MOST_VALUES / samples):
                    bases[name] = axes
        # Round to a power of two, so that rounding noise in the input does not move every quantiser threshold.
        return replace(self, bases=bases, typical=float(2 ** np.round(np.log2(typical or 1.0))))

    def features(self, station: StationData, samples: np.ndarray | None = None) -> FeatureRows:
        """Return the features of these ``samples``, which must ascend, or of all."""
        samples = np.arange(station.samples) if samples is None else samples

        def of_chunk(chunk: tuple[np.ndarray, Moments]) -> tuple[np.ndarray, FeatureRows]:
            return chunk[0], self.compressed({name: self.families[name].features(chunk[1]) for name in self.weights})

        chunks = heard_chunks(station, samples, self.reference_power, self.response, self.station)
        # A user's function need not be safe for threads.
        found = self._of_one_width(map(of_chunk, chunks)) if self.own else threaded(of_chunk, chunks)
        return scattered(found, len(samples), 0)

    def probed(self, station: StationData) -> Self:
        """Return a copy with ``is_complex`` set, by running the ``features`` part on the first chunk."""
        chunks = heard_chunks(station, number=self.station) if self.own else ()
        first = next((self.families[self.own].features(moments) for _, moments in chunks), None)
        return replace(self, is_complex=first is not None and first.dtype.kind == "c")

    def as_given(self, name: str, rows: np.ndarray) -> np.ndarray:
        """A copy of a family's rows for a user's part, complex again if they were."""
        single = np.array(rows, np.float32, order="C")
        return single.view(np.complex64) if self.is_complex and name == self.own else single

    def _of_one_width(
        self, chunks: Iterable[tuple[np.ndarray, FeatureRows]]
    ) -> Iterator[tuple[np.ndarray, FeatureRows]]:
        widths = set()
        for chunk in chunks:
            widths.add(chunk[1][self.own].shape[1])
            if len(widths) > 1:
                raise PartError(
                    f"{self.method.parts['features'].code.title}, at station {self.station}, returned rows of another "
                    "length for one batch than for the one before. Every sample needs the same features."
                )
            yield chunk

    def compressed(self, rows: Mapping[str, np.ndarray | None]) -> FeatureRows:
        """Select the families that this station uses, and project those that have a basis onto it."""
        found = {name: own for name in self.weights if (own := rows[name]) is not None}
        if self.own:
            found[self.own] = found[self.own].view(np.float32)
        return found | {name: found[name] @ basis for name, basis in self._exact_bases.items() if name in found}

    @cached_property
    def _exact_bases(self) -> dict[str, np.ndarray]:
        """The bases in double precision. In single precision, a product's rounding would depend on the batch size."""
        return {name: basis.astype(np.float64) for name, basis in self.bases.items()}

    def distances(self, name: str, features: FeatureRows) -> np.ndarray:
        """Return one family's unweighted term, d^exponent, for all pairs of its rows."""
        return replace(self, weights={name: 1.0}).distance({name: features[name]}).pairwise(features[name])

    def distance(self, features: FeatureRows) -> Distance:
        """Return the distance that gives the local dissimilarity of these features, joined by :func:`side_by_side`."""
        terms = []
        for name, rows in sorted(features.items()):
            family, as_given = self.families[name], partial(self.as_given, name)
            terms.append(Term(rows.shape[1], family.norm, family.exponent, self.weights[name], as_given))
        return Distance(terms, self.station)

    def to_block(self, features: FeatureRows) -> Block:
        # The range of the built-in families is known, and learned weights make up for half precision.
        halved = features.keys() - {self.own} if self.method.learns_weights else ()
        features = {k: rows.clip(-6e4, 6e4).astype(np.float16) if k in halved else rows for k, rows in features.items()}
        arrays = {f"rows-{name}": rows for name, rows in features.items()}
        arrays |= {f"basis-{name}": basis for name, basis in self.bases.items()}
        arrays |= {} if self.response is None else {"response": self.response}
        return Block(arrays, self.notes)

    @property
    def notes(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("reference_power", "weights", "typical", "is_complex")}

    @classmethod
    def from_block(cls, block: Block, method: Method, station: int) -> tuple[Self, FeatureRows]:
        """Read back the dissimilarity and its features. The rows keep the precision in which they were stored."""
        metric = cls(method, station, **block.notes, response=block.arrays.get("response"), bases=block.under("basis-"))
        return metric, block.under("rows-")


def side_by_side(features: FeatureRows, samples: int) -> np.ndarray:
    """Concatenate all families' features, in the order of their names, into one row for each sample."""
    return np.hstack([np.empty((samples, 0)), *(features[name] for name in sorted(features))], dtype=np.float32)
