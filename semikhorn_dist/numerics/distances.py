"""Compiled distances between rows of single-precision features.

``l2`` is not squared. ``modulus`` is the L1 distance of complex numbers whose real parts fill the first
half of a row and whose imaginary parts fill the second. Differences are taken directly, so equal rows
give exactly 0, and a pair's value does not depend on the other rows.
"""

from collections.abc import Iterable
from typing import Literal

import numba
import numpy as np

from semikhorn_dist.numerics.kernels import kernel

Norm = Literal["l1", "l2", "modulus"]

_L1, _L2, _MODULUS = range(3)
_CODES = {"l1": _L1, "l2": _L2, "modulus": _MODULUS}
_TERM = np.dtype([("start", "u8"), ("width", "u8"), ("code", "i8"), ("exponent", "f4"), ("weight", "f4")])
_TILE = 64


def sum_of(parts: Iterable[tuple[int, Norm, float, float]]) -> np.ndarray:
    """The distance Σ weight · d^exponent over parts that lie side by side: each a width, norm, exponent and weight."""
    terms = np.array([(0, width, _CODES[norm], *rest) for width, norm, *rest in parts], _TERM)
    terms["start"] = terms["width"].cumsum() - terms["width"]
    return terms


def pairwise(a: np.ndarray, b: np.ndarray | None = None, *, norm: Norm | np.ndarray) -> np.ndarray:
    """The distances (row of a, row of b), under a norm or a :func:`sum_of` them.

    Without ``b``, those among ``a``, at half the cost.
    """
    left = np.ascontiguousarray(a, np.float32)
    right = left if b is None else np.ascontiguousarray(b, np.float32)
    across = -(-len(right) // _TILE)
    rows, columns = (_TILE * tiles for tiles in np.divmod(np.arange(-(-len(left) // _TILE) * across), across))
    if b is None:
        rows, columns = rows[columns >= rows], columns[columns >= rows]
    found = np.zeros((len(left), len(right)), np.float32)
    _tiled(left, right, rows, columns, _terms(norm, left), b is None, found)
    return found


def paired(a: np.ndarray, b: np.ndarray, candidates: np.ndarray, *, norm: Norm | np.ndarray) -> np.ndarray:
    """The distances (row of a, candidate) from ``a[i]`` to each of ``b[candidates[i]]``."""
    left, right = np.ascontiguousarray(a, np.float32), np.ascontiguousarray(b, np.float32)
    found = np.zeros(candidates.shape, np.float32)
    _listed(left, right, np.ascontiguousarray(candidates, np.int32), _terms(norm, left), found)
    return found


def _terms(norm: Norm | np.ndarray, rows: np.ndarray) -> np.ndarray:
    return sum_of([(rows.shape[1], norm, 1, 1)]) if isinstance(norm, str) else norm


@kernel(parallel=True)
def _tiled(
    a: np.ndarray,
    b: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    terms: np.ndarray,
    mirror: bool,
    out: np.ndarray,
) -> None:
    for tile in numba.prange(len(rows)):
        others, spare = (
            np.empty(min(_TILE, len(b) - columns[tile]), np.int32),
            np.empty((len(terms), _TILE), np.float32),
        )
        for k in range(len(others)):
            others[k] = columns[tile] + k
        for i in range(rows[tile], min(rows[tile] + _TILE, len(a))):
            _add_terms(a[i], b, others, terms, spare, out[i, columns[tile] :])
            if mirror and columns[tile] > rows[tile]:
                for j in others:
                    out[j, i] = out[i, j]


@kernel(parallel=True)
def _listed(a: np.ndarray, b: np.ndarray, candidates: np.ndarray, terms: np.ndarray, out: np.ndarray) -> None:
    for i in numba.prange(len(a)):
        spare = np.empty((len(terms), _TILE), np.float32)
        for k in range(0, candidates.shape[1], _TILE):
            _add_terms(a[i], b, candidates[i, k : k + _TILE], terms, spare, out[i, k:])


@kernel(error_model="numpy")
def _add_terms(
    x: np.ndarray, b: np.ndarray, others: np.ndarray, terms: np.ndarray, spare: np.ndarray, out: np.ndarray
) -> None:
    _sums(x, b, others, terms, spare)
    for t, term in enumerate(terms):
        exponent, weight = term.exponent / (2 if term.code == _L2 else 1), term.weight
        # One loop for each exponent in use, so that each is vectorised.
        if exponent == 0.25:
            for k in range(len(others)):
                out[k] += weight * np.sqrt(np.sqrt(spare[t, k]))
        elif exponent == 0.5:
            for k in range(len(others)):
                out[k] += weight * np.sqrt(spare[t, k])
        elif exponent in (1.0, 2.0):
            for k in range(len(others)):
                out[k] += weight * spare[t, k] * (spare[t, k] if exponent == 2 else np.float32(1))
        else:
            for k in range(len(others)):
                out[k] += weight * spare[t, k] ** exponent


@kernel(fastmath=True)
def _sums(x: np.ndarray, b: np.ndarray, others: np.ndarray, terms: np.ndarray, out: np.ndarray) -> None:
    """Fill ``out`` with (term, other) norms, ``l2`` still squared. Four rows of ``b`` share each load of ``x``."""
    last = len(others) - 1
    for k in range(0, len(others), 4):
        p, q, r, s = others[k], others[min(k + 1, last)], others[min(k + 2, last)], others[min(k + 3, last)]
        for t in range(len(terms)):
            code, start, width = terms[t].code, terms[t].start, terms[t].width
            tp = tq = tr = ts = np.float32(0)
            if code == _L1:
                for f in range(start, start + width):
                    tp, tq = tp + abs(x[f] - b[p, f]), tq + abs(x[f] - b[q, f])
                    tr, ts = tr + abs(x[f] - b[r, f]), ts + abs(x[f] - b[s, f])
            elif code == _L2:
                for f in range(start, start + width):
                    tp, tq = tp + np.square(x[f] - b[p, f]), tq + np.square(x[f] - b[q, f])
                    tr, ts = tr + np.square(x[f] - b[r, f]), ts + np.square(x[f] - b[s, f])
            else:
                half = width // np.uint64(2)
                for f in range(start, start + half):
                    g = f + half
                    tp += np.sqrt(np.square(x[f] - b[p, f]) + np.square(x[g] - b[p, g]))
                    tq += np.sqrt(np.square(x[f] - b[q, f]) + np.square(x[g] - b[q, g]))
                    tr += np.sqrt(np.square(x[f] - b[r, f]) + np.square(x[g] - b[r, g]))
                    ts += np.sqrt(np.square(x[f] - b[s, f]) + np.square(x[g] - b[s, g]))
            out[t, k], out[t, k + 1], out[t, k + 2], out[t, k + 3] = tp, tq, tr, ts
