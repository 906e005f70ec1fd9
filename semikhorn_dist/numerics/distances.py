"""Compiled distances between rows of single-precision features.

``l2`` is not squared. ``modulus`` is the L1 distance of complex numbers whose real parts fill the first
half of a row and whose imaginary parts fill the second. Differences are taken directly, so equal rows
give exactly 0, and a pair's value does not depend on the other rows.
"""

from typing import Literal

import numba
import numpy as np

Norm = Literal["l1", "l2", "modulus"]

_L1, _L2, _MODULUS = range(3)
_CODES = {"l1": _L1, "l2": _L2, "modulus": _MODULUS}
_TILE = 48
_LANES_PAY_FROM = 24


def pairwise(a: np.ndarray, b: np.ndarray | None = None, *, norm: Norm) -> np.ndarray:
    """The distances (row of a, row of b). Without ``b``, those among ``a``, at half the cost."""
    left = np.ascontiguousarray(a, np.float32)
    right = left if b is None else np.ascontiguousarray(b, np.float32)
    if left.shape[1] < _LANES_PAY_FROM and norm != "modulus":
        return _narrow(left, np.ascontiguousarray(right.T), _CODES[norm])
    rows, columns = np.indices((-(-len(left) // _TILE), -(-len(right) // _TILE))).reshape(2, -1) * _TILE
    needed = (columns >= rows) | (b is not None)
    return _tiled(left, right, rows[needed], columns[needed], _CODES[norm], b is None)


def paired(a: np.ndarray, b: np.ndarray, candidates: np.ndarray, *, norm: Norm) -> np.ndarray:
    """The distances (row of a, candidate) from ``a[i]`` to each of ``b[candidates[i]]``."""
    left, right = np.ascontiguousarray(a, np.float32), np.ascontiguousarray(b, np.float32)
    return _listed(left, right, np.ascontiguousarray(candidates, np.int32), _CODES[norm])


@numba.njit(parallel=True, cache=True)
def _tiled(a: np.ndarray, b: np.ndarray, rows: np.ndarray, columns: np.ndarray, code: int, mirror: bool) -> np.ndarray:
    out = np.empty((len(a), len(b)), np.float32)
    for tile in numba.prange(len(rows)):
        others = np.arange(columns[tile], min(columns[tile] + _TILE, len(b))).astype(np.int32)
        for i in range(rows[tile], min(rows[tile] + _TILE, len(a))):
            _row(a[i], b, others, code, out[i, columns[tile] :])
            if mirror and columns[tile] > rows[tile]:
                for j in others:
                    out[j, i] = out[i, j]
    return out


@numba.njit(parallel=True, cache=True)
def _listed(a: np.ndarray, b: np.ndarray, candidates: np.ndarray, code: int) -> np.ndarray:
    out = np.empty(candidates.shape, np.float32)
    for i in numba.prange(len(a)):
        _row(a[i], b, candidates[i], code, out[i])
    return out


@numba.njit(cache=True, fastmath=True)
def _row(x: np.ndarray, b: np.ndarray, others: np.ndarray, code: int, out: np.ndarray) -> None:
    """Four rows of ``b`` at a time, which share each load of ``x``."""
    last, width, half = len(others) - 1, np.uint64(len(x)), np.uint64(len(x) // 2)
    for k in range(0, len(others), 4):
        p, q, r, s = others[k], others[min(k + 1, last)], others[min(k + 2, last)], others[min(k + 3, last)]
        tp = tq = tr = ts = np.float32(0)
        if code == _L1:
            for f in range(width):
                tp, tq = tp + abs(x[f] - b[p, f]), tq + abs(x[f] - b[q, f])
                tr, ts = tr + abs(x[f] - b[r, f]), ts + abs(x[f] - b[s, f])
        elif code == _L2:
            for f in range(width):
                tp, tq = tp + np.square(x[f] - b[p, f]), tq + np.square(x[f] - b[q, f])
                tr, ts = tr + np.square(x[f] - b[r, f]), ts + np.square(x[f] - b[s, f])
            tp, tq, tr, ts = np.sqrt(tp), np.sqrt(tq), np.sqrt(tr), np.sqrt(ts)
        else:
            for f in range(half):
                g = f + half
                tp += np.sqrt(np.square(x[f] - b[p, f]) + np.square(x[g] - b[p, g]))
                tq += np.sqrt(np.square(x[f] - b[q, f]) + np.square(x[g] - b[q, g]))
                tr += np.sqrt(np.square(x[f] - b[r, f]) + np.square(x[g] - b[r, g]))
                ts += np.sqrt(np.square(x[f] - b[s, f]) + np.square(x[g] - b[s, g]))
        out[min(k + 3, last)], out[min(k + 2, last)], out[min(k + 1, last)], out[k] = ts, tr, tq, tp


@numba.njit(cache=True)
def _narrow(a: np.ndarray, columns: np.ndarray, code: int) -> np.ndarray:
    """Rows too short to fill a vector register are compared across the samples instead."""
    out = np.zeros((len(a), columns.shape[1]), np.float32)
    for i in range(len(a)):
        total = out[i]
        for f in range(a.shape[1]):
            value, column = a[i, f], columns[f]
            for j in range(len(total)):
                total[j] += abs(value - column[j]) if code == _L1 else np.square(value - column[j])
    return np.sqrt(out) if code == _L2 else out
