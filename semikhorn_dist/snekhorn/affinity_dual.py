"""The dual of P3 on a graph, solved by row-wise Newton sweeps and global Newton steps in turn.

With a price u and a bandwidth v > 0 for each row, G = exp(x), where xᵢⱼ = (uᵢ + uⱼ - 2 Dᵢⱼ) / (vᵢ + vⱼ), and

    F(u, v) = Σᵢⱼ (vᵢ + vⱼ) Gᵢⱼ / 2 - Σ u - (1 + ln perplexity) Σ v

is convex. Its gradient holds the errors of the row sums and of the row entropies. Sweeps work at each row's
own scale and never raise F, so they are safe from any start; global steps then remove the slow modes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg

from semikhorn_dist.numerics.kernels import kernel

_SWEEPS = 4
_RUNAWAY = 1e3
_LARGEST_EXPONENT = 40.0


@dataclass
class Dual:
    """The dual problem. ``costs`` is symmetric and stores its whole diagonal. No bandwidth goes under its ``floor``."""

    costs: csr_array
    prices: np.ndarray
    bandwidths: np.ndarray
    floor: np.ndarray
    entropy: float

    def solve(self, tolerance: float, max_rounds: int) -> tuple[int, bool]:
        """Improve the variables in place, and return the rounds taken and whether they met the tolerance."""
        # On a graph that holds no feasible matrix, bandwidths grow without end.
        ceiling = _RUNAWAY * max(self.costs.data.max(), self.bandwidths.max())
        for number in range(1, max_rounds + 1):
            for _ in range(_SWEEPS if number == 1 or not self._newton_step() else 1):
                error = _sweep(*self._graph(), self.prices, self.bandwidths, self.floor, self.entropy)
            if error < tolerance or self.bandwidths.max() > ceiling:
                break
        return number, error < tolerance

    def exponents(self) -> np.ndarray:
        return _exponents(*self._graph(), self.prices, self.bandwidths)[0]

    def on_graph(self, values: np.ndarray) -> csr_array:
        return csr_array((values, self.costs.indices, self.costs.indptr), self.costs.shape)

    def _graph(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return (
            self.costs.indptr.astype(np.int64),
            self.costs.indices.astype(np.int32, copy=False),
            self.costs.data,
        )

    def _rows(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.costs.indptr[:-1])

    def _newton_step(self) -> bool:
        """Try a projected Newton step, and say whether most of it could be taken."""
        graph, count = self._graph(), len(self.prices)
        x, widths = _exponents(*graph, self.prices, self.bandwidths)
        affinity = np.exp(x)
        sums = self._rows(affinity)
        gradient = np.column_stack([sums - 1, sums - 1 - self._rows(affinity * x) - self.entropy])
        free = (self.bandwidths > self.floor) | (gradient[:, 1] < 0)
        # The Hessian sums G / (vᵢ + vⱼ) times the square of (duᵢ + duⱼ) - x (dvᵢ + dvⱼ). Centring x in each
        # row and scaling turns its diagonal blocks into identities.
        curvature = affinity / widths
        mass = self._rows(curvature) + 1e-300
        centre = self._rows(curvature * x) / mass
        spread = (self._rows(curvature * x * x) - mass * centre**2).clip(0) + 1e-9 * mass
        scales = np.column_stack([mass**-0.5, free * spread**-0.5])

        def expand(step: np.ndarray) -> np.ndarray:
            moves = step.reshape(count, 2) * scales
            moves[:, 0] += centre * moves[:, 1]
            return moves

        def reduce(pull: np.ndarray) -> np.ndarray:
            return (np.column_stack([pull[:, 0], pull[:, 1] + centre * pull[:, 0]]) * scales).ravel()

        def hessian(step: np.ndarray) -> np.ndarray:
            return reduce(_hessian_times(*graph[:2], curvature, x, expand(step))) + 1e-7 * step

        operator = LinearOperator((2 * count, 2 * count), hessian, dtype=float)
        moves = expand(cg(operator, -reduce(gradient), rtol=0.01, maxiter=100)[0])
        before = self._rows(affinity * widths) / 2
        for length in 0.4 ** np.arange(8):
            bandwidths = np.maximum(self.bandwidths + length * moves[:, 1], self.floor.clip(self.bandwidths / 10))
            widening = bandwidths - self.bandwidths
            raising = length * moves[:, 0] + centre * (widening - length * moves[:, 1])
            x, widths = _exponents(*graph, self.prices + raising, bandwidths)
            change = self._rows(np.exp(x) * widths) / 2 - before - raising - (1 + self.entropy) * widening
            if change.sum() <= 1e-15 * before.sum():
                self.prices, self.bandwidths = self.prices + raising, bandwidths
                return bool(length > 0.3)
        return False


@kernel(error_model="numpy")
def _exponents(
    starts: np.ndarray, others: np.ndarray, costs: np.ndarray, prices: np.ndarray, bandwidths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    x, widths = np.empty(len(costs)), np.empty(len(costs))
    for i in range(len(prices)):
        for edge in range(starts[i], starts[i + 1]):
            widths[edge] = bandwidths[i] + bandwidths[others[edge]]
            exponent = (prices[i] + prices[others[edge]] - 2 * costs[edge]) / widths[edge]
            x[edge] = max(-300.0, min(exponent, _LARGEST_EXPONENT))
    return x, widths


@kernel(fastmath=True)
def _hessian_times(
    starts: np.ndarray, others: np.ndarray, curvature: np.ndarray, x: np.ndarray, moves: np.ndarray
) -> np.ndarray:
    out = np.empty_like(moves)
    for i in range(len(moves)):
        by_price = by_bandwidth = 0.0
        for edge in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            j = np.uint32(others[edge])
            term = curvature[edge] * (moves[i, 0] + moves[j, 0] - x[edge] * (moves[i, 1] + moves[j, 1]))
            by_price, by_bandwidth = by_price + term, by_bandwidth - x[edge] * term
        out[i, 0], out[i, 1] = by_price, by_bandwidth
    return out


@kernel(error_model="numpy")
def _sweep(
    starts: np.ndarray,
    others: np.ndarray,
    costs: np.ndarray,
    prices: np.ndarray,
    bandwidths: np.ndarray,
    floor: np.ndarray,
    entropy: float,
) -> float:
    """One damped Newton step in each row's two variables. Returns the largest error that it met."""
    worst = 0.0
    for i in range(len(prices)):
        row = (i, others[starts[i] : starts[i + 1]], costs[starts[i] : starts[i + 1]], prices, bandwidths)
        price, bandwidth = prices[i], bandwidths[i]
        value, total, mean, mass, first, second = _row_sums(*row, price, bandwidth)
        by_price, by_bandwidth = total - 1, total - 1 - mean - entropy
        slack = bandwidth <= floor[i] and by_bandwidth > 0
        error = max(abs(by_price), 0.0 if slack else abs(by_bandwidth))
        worst = max(worst, error)
        centre = first / mass
        widening = -(by_bandwidth + centre * by_price) / (max(second - first * centre, 0) + 1e-12 * mass)
        widening = min(max(widening, floor[i] - bandwidth, -0.8 * bandwidth), 3 * bandwidth)
        raising = centre * widening - min(by_price, total * np.log(total) + 1 if total > 3 else by_price) / mass
        raising = min(raising, centre * widening + 3 * total / mass)
        for _ in range(30):
            if error < 0.02 and abs(widening) < 0.02 * bandwidth and abs(raising) < 0.1 * bandwidth:
                break
            tried = _row_sums(*row, price + raising, bandwidth + widening)[0]
            if tried - value - raising - (1 + entropy) * widening <= 1e-14 * value:
                break
            raising, widening = raising / 2, widening / 2
        prices[i], bandwidths[i] = price + raising, max(bandwidth + widening, floor[i])
    return worst


@kernel(fastmath=True, error_model="numpy", forceinline=True)
def _row_sums(
    i: int,
    others: np.ndarray,
    costs: np.ndarray,
    prices: np.ndarray,
    bandwidths: np.ndarray,
    price: float,
    bandwidth: float,
) -> tuple[float, float, float, float, float, float]:
    """Row i's part of F, Σ G, Σ G x, and Σ G xᵏ / (vᵢ + vⱼ) for k = 0, 1, 2, at trial values of its variables."""
    value = total = mean = mass = first = second = 0.0
    for edge in range(len(others)):
        j = others[edge]
        if j == i:
            width, x = bandwidth, (price - costs[edge]) / bandwidth
        else:
            width = bandwidth + bandwidths[j]
            x = (price + prices[j] - 2 * costs[edge]) / width
        if x < -40 and j != i:
            continue
        affinity = np.exp(max(-200.0, min(x, 200.0)))
        curvature = affinity / width
        value, total, mean = value + affinity * width, total + affinity, mean + affinity * x
        mass, first, second = mass + curvature, first + curvature * x, second + curvature * x * x
    return value, total, mean, mass, first, second
