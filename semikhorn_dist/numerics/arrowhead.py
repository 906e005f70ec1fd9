"""Normal equations whose matrix is a band with a dense border: each node's own unknowns, and those that all share.

Along a track, the band's Cholesky factor is the information filter, and substituting back is the smoother. The Schur
complement then gives the shared unknowns.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from semikhorn_dist.numerics.kernels import kernel

_FLOOR = 1e-8
"""A small precision that is added to every unknown, so that an unconstrained one stays where it is."""
_ROUNDING = 1e-12
"""The fraction by which the diagonal is raised, which is more than rounding can take from it."""


class Arrowhead:
    """Normal equations in ``own`` unknowns, whose band is ``reach`` wide, followed by ``shared`` ones.

    Columns beyond those belong to unknowns that are held fixed, and are ignored.
    """

    def __init__(self, own: int, reach: int, shared: int) -> None:
        self._band, self._border = np.zeros((own, reach)), np.zeros((own, shared))
        self._corner, self._gradient = np.zeros((shared, shared)), np.zeros(own + shared)

    def add(self, columns: np.ndarray, slopes: np.ndarray, weights: np.ndarray, errors: np.ndarray) -> None:
        """Accumulate rows with (row, entry) columns and slopes, and (row,) weights and errors."""
        _add(columns, slopes, weights, errors, self._band, self._border, self._corner, self._gradient)

    def hold(self, columns: np.ndarray) -> None:
        """Keep these own unknowns where they are."""
        self._band[columns, 0] += 1 / _FLOOR**2

    @cached_property
    def _factor(self) -> np.ndarray:
        self._band[:, 0] += _FLOOR + _ROUNDING * self._band[:, 0]
        _factorise(self._band)
        _substitute(self._band, self._border, False)
        return self._band

    @cached_property
    def shared_covariance(self) -> np.ndarray:
        corner = self._corner + np.diag(_FLOOR + _ROUNDING * self._corner.diagonal())
        if not (len(self._factor) and len(corner)):
            return corner
        factor = linalg.cho_factor(corner - self._border.T @ self._border, check_finite=False)
        return linalg.cho_solve(factor, np.eye(len(corner)), check_finite=False)

    @cached_property
    def step(self) -> np.ndarray:
        own, shared = np.split(self._gradient.copy()[:, None], [len(self._band)])
        _substitute(self._factor, own, False)
        shared = self.shared_covariance @ (shared - self._border.T @ own)
        own -= self._border @ shared
        _substitute(self._factor, own, True)
        return np.vstack([own, shared])[:, 0]

    def solved(self, pulls: np.ndarray) -> np.ndarray:
        """Solve for the own unknowns under other (unknown, case) right-hand sides, with the shared ones held fixed."""
        steps = np.array(pulls, np.float64, order="C")
        for backwards in (False, True):
            _substitute(self._factor, steps, backwards)
        return steps

    @cached_property
    def own_covariance(self) -> np.ndarray:
        """The band of the own unknowns' covariance, given the shared ones. Entry (i, k) is that of i with i + k."""
        return _inverse_band(self._factor)

    def roots(self, columns: np.ndarray) -> np.ndarray:
        """Return the square-root information matrix R (RᵀR is the precision) of each track's last node.

        ``columns`` are the (track, unknown) indices of those nodes.
        """
        offsets = columns[:, None] - columns[..., None]
        return self._factor[columns[..., None], offsets.clip(0)] * (offsets >= 0)

    def variances(self, columns: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the variance of each row's prediction. For a row with own unknowns, it is given the shared ones."""
        return _variances(columns, slopes, self.own_covariance, self.shared_covariance)


@kernel(error_model="numpy")
def _add(
    columns: np.ndarray,
    slopes: np.ndarray,
    weights: np.ndarray,
    errors: np.ndarray,
    band: np.ndarray,
    border: np.ndarray,
    corner: np.ndarray,
    gradient: np.ndarray,
) -> None:
    own = len(band)
    for row in range(len(columns)):
        for a in range(columns.shape[1]):
            i, weighted = columns[row, a], weights[row] * slopes[row, a]
            if i >= len(gradient) or weighted == 0:
                continue
            gradient[i] += weighted * errors[row]
            for b in range(columns.shape[1]):
                j = columns[row, b]
                if j >= len(gradient):
                    continue
                if i >= own and j >= own:
                    corner[i - own, j - own] += weighted * slopes[row, b]
                elif j >= own:
                    border[i, j - own] += weighted * slopes[row, b]
                elif j >= i:
                    band[i, j - i] += weighted * slopes[row, b]


@kernel(error_model="numpy")
def _factorise(band: np.ndarray) -> None:
    """Overwrite the band with its upper Cholesky factor."""
    count, reach = band.shape
    for i in range(count):
        band[i, 0] = root = np.sqrt(max(band[i, 0], _FLOOR))
        for k in range(1, reach):
            band[i, k] /= root
        for k in range(1, min(reach, count - i)):
            for m in range(k, reach):
                band[i + k, m - k] -= band[i, k] * band[i, m]


@kernel(error_model="numpy")
def _substitute(factor: np.ndarray, values: np.ndarray, backwards: bool) -> None:
    """Solve for (unknown, case) values in place: with the factor's transpose, or ``backwards`` with the factor."""
    count, reach = factor.shape
    for step in range(count):
        i = count - 1 - step if backwards else step
        row = values[i]
        for k in range(1, min(reach, step + 1)):
            other, weight = (values[i + k], factor[i, k]) if backwards else (values[i - k], factor[i - k, k])
            if weight != 0:
                for case in range(len(row)):
                    row[case] -= weight * other[case]
        for case in range(len(row)):
            row[case] *= 1 / factor[i, 0]


@kernel(error_model="numpy")
def _inverse_band(factor: np.ndarray) -> np.ndarray:
    """The inverse of the factorised matrix within the band, by Takahashi's recursion."""
    count, reach = factor.shape
    found = np.zeros((count, reach))
    for i in range(count - 1, -1, -1):
        last = min(reach, count - i)
        for m in range(last - 1, -1, -1):
            total = 1 / factor[i, 0] if m == 0 else 0.0
            for k in range(1, last):
                total -= factor[i, k] * found[i + min(k, m), abs(k - m)]
            found[i, m] = total / factor[i, 0]
    return found


@kernel(error_model="numpy")
def _variances(columns: np.ndarray, slopes: np.ndarray, band: np.ndarray, corner: np.ndarray) -> np.ndarray:
    own, found = len(band), np.zeros(len(columns))
    for row in range(len(columns)):
        is_shared = columns[row].min() >= own
        for a in range(columns.shape[1]):
            i = columns[row, a]
            if i >= own + is_shared * len(corner):
                continue
            for b in range(columns.shape[1]):
                j = columns[row, b]
                if j < own + is_shared * len(corner):
                    covariance = corner[i - own, j - own] if is_shared else band[min(i, j), abs(i - j)]
                    found[row] += slopes[row, a] * slopes[row, b] * covariance
    return found
