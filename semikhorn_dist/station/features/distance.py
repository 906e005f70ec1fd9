"""The distance between a station's feature rows: compiled norms, a user's function, or a sum of both."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from semikhorn_dist.numerics.distances import Norm, paired, pairwise, sum_of
from semikhorn_dist.parts.part import Part

_MOST_DIFFERENCES = 2**24
"""The most rows × columns × features in one call of a user's distance, which may well allocate all differences."""


@dataclass(frozen=True)
class Term:
    """One family's term of the distance, weight · norm^exponent, over ``width`` columns of features."""

    width: int
    norm: Norm | Part
    exponent: float
    weight: float
    as_given: Callable[[np.ndarray], np.ndarray]


class Distance:
    """A sum of terms over feature rows.

    A user's function never sees the zero rows of unheard samples: the ``heard`` mask of :meth:`pairwise` keeps them
    out.
    """

    def __init__(self, terms: list[Term], station: int) -> None:
        self._where = f"at station {station}"
        starts = np.cumsum([0, *(term.width for term in terms)])
        self._own = [(term, start) for term, start in zip(terms, starts, strict=False) if isinstance(term.norm, Part)]
        norms = sum_of((t.width, "l1" if isinstance(t.norm, Part) else t.norm, t.exponent, t.weight) for t in terms)
        self._compiled = norms[np.array([not isinstance(term.norm, Part) for term in terms], bool)]

    def __bool__(self) -> bool:
        return bool(len(self._compiled) or self._own)

    @property
    def is_compiled(self) -> bool:
        return not self._own

    def pairwise(self, a: np.ndarray, b: np.ndarray | None = None, heard: np.ndarray | None = None) -> np.ndarray:
        """Return the (row of a, row of b) distances. Without ``b``, return those among the rows of ``a``."""
        found, b = pairwise(a, b, norm=self._compiled), a if b is None else b
        columns = slice(None) if heard is None else heard
        if self._own and len(others := b[columns]):
            step = max(1, _MOST_DIFFERENCES // others.size)
            for start in range(0, len(a), step):
                found[start : start + step, columns] += self._of_parts(a[start : start + step], others)
        return found

    def paired(self, a: np.ndarray, b: np.ndarray, candidates: np.ndarray, is_asked: np.ndarray) -> np.ndarray:
        """Return the (row, candidate) distances from ``a[i]`` to ``b[candidates[i]]``, valid where ``is_asked``."""
        found = paired(a, b, candidates, norm=self._compiled)
        for row, listed in enumerate(candidates if self._own else ()):
            if (known := is_asked[row]).any():
                found[row, known] += self._of_parts(a[[row]], b[listed[known]])[0]
        return found

    def _of_parts(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        total = np.zeros((len(a), len(b)), np.float32)
        for term, start in self._own:
            assert isinstance(term.norm, Part)
            rows, columns = (term.as_given(side[:, start : start + term.width]) for side in (a, b))
            values = term.norm.dissimilarities(term.norm(rows, columns, where=self._where), total.shape, self._where)
            total += term.weight * values**term.exponent
        return total
