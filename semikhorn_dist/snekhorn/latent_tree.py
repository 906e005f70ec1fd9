"""The Student kernel's sums in O(n log n), Barnes-Hut style: on a balanced k-d tree, with far cells to second order.

Node 1 is the root, node k has the children 2k and 2k + 1, and each leaf holds an equal run of the points
in the tree's order.
"""

import numba
import numpy as np
from scipy.spatial import KDTree

from semikhorn_dist.numerics.kernels import kernel
from semikhorn_dist.snekhorn.latent import sum_over_points

_LEAF = 32
_OPENING = 0.45
"""A cell counts as far once its radius is under this share of its distance."""
_REBUILD_EVERY = 25


class TreeSums:
    """A fast approximation of ``exact_sums``. It reuses the tree's order for some calls, which costs no accuracy."""

    def __init__(self) -> None:
        self._calls = 0

    def __call__(self, positions: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if self._calls % _REBUILD_EVERY == 0:
            self._order = KDTree(positions, leafsize=_LEAF // 4, compact_nodes=False).indices
        self._calls += 1
        leaves = 2 ** max(0, int(np.ceil(np.log2(len(positions) / _LEAF))))
        bounds = np.array([0, len(positions)])
        while len(bounds) <= leaves:
            bounds = np.sort(np.concatenate([bounds, (bounds[:-1] + bounds[1:]) // 2]))
        points = np.vstack([positions[self._order].T, weights[self._order]])
        out = np.empty((len(positions), 3))
        out[self._order] = _sums(points, bounds, _cells(points, bounds), numba.get_num_threads())
        return out


@kernel()
def _cells(points: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Each node's centre of mass x, y, its mass, its second moments xx, xy, yy, and its radius."""
    leaves = len(bounds) - 1
    cells = np.zeros((2 * leaves, 7))
    first, span = 1, leaves
    for node in range(1, 2 * leaves):
        if node == 2 * first:
            first, span = node, span // 2
        run = range(bounds[(node - first) * span], bounds[(node - first + 1) * span])
        mass = x = y = xx = xy = yy = reach = 0.0
        for i in run:
            mass, x, y = mass + points[2, i], x + points[2, i] * points[0, i], y + points[2, i] * points[1, i]
        x, y = x / mass, y / mass
        for i in run:
            dx, dy, weight = points[0, i] - x, points[1, i] - y, points[2, i]
            xx, xy, yy = xx + weight * dx * dx, xy + weight * dx * dy, yy + weight * dy * dy
            reach = max(reach, dx * dx + dy * dy)
        cells[node] = x, y, mass, xx, xy, yy, np.sqrt(reach)
    return cells


@kernel(parallel=True)
def _sums(points: np.ndarray, bounds: np.ndarray, cells: np.ndarray, threads: int) -> np.ndarray:
    out = np.empty((points.shape[1], 3))
    for thread in numba.prange(threads):
        near, far = np.empty((3, points.shape[1]), np.float32), np.empty((6, len(cells)), np.float32)
        for leaf in range(thread, len(bounds) - 1, threads):
            _leaf_sums(leaf, points, bounds, cells, near, far, out)
    return out


@kernel(forceinline=True)
def _leaf_sums(
    leaf: int,
    points: np.ndarray,
    bounds: np.ndarray,
    cells: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    out: np.ndarray,
) -> None:
    """List the near points and far cells once for a leaf, relative to its centre, and sum for its points."""
    leaves = len(bounds) - 1
    x, y, reach = cells[leaves + leaf, 0], cells[leaves + leaf, 1], cells[leaves + leaf, 6]
    node, nears, fars = 1, 0, 0
    while node:
        dx, dy = cells[node, 0] - x, cells[node, 1] - y
        gap = max(0.0, np.sqrt(dx * dx + dy * dy) - reach)
        # The kernel is smooth within its own width, so even a close cell may count as far if it is small.
        if cells[node, 6] ** 2 < _OPENING**2 * (0.25 + gap * gap):
            far[0, fars], far[1, fars] = dx, dy
            for column in range(2, 6):
                far[column, fars] = cells[node, column]
            fars += 1
        elif node < leaves:
            node *= 2
            continue
        else:
            for j in range(bounds[node - leaves], bounds[node - leaves + 1]):
                near[0, nears], near[1, nears], near[2, nears] = (
                    points[0, j] - x,
                    points[1, j] - y,
                    points[2, j],
                )
                nears += 1
        while node & 1:
            node //= 2
        node += node > 0
    for i in range(bounds[leaf], bounds[leaf + 1]):
        x0, y0 = np.float32(points[0, i] - x), np.float32(points[1, i] - y)
        close = sum_over_points(x0, y0, near[0, :nears], near[1, :nears], near[2, :nears])
        distant = _sum_over_cells(x0, y0, far, fars)
        for column in range(3):
            out[i, column] = close[column] + distant[column]


@kernel(fastmath=True, error_model="numpy", forceinline=True)
def _sum_over_cells(x0: np.float32, y0: np.float32, far: np.ndarray, count: int) -> tuple[float, ...]:
    """The Taylor series of the kernel about each cell's centre of mass, and minus half its gradient."""
    one, two, four = np.float32(1), np.float32(2), np.float32(4)
    total = push_x = push_y = np.float32(0)
    for c in range(count):
        dx, dy, mass = x0 - far[0, c], y0 - far[1, c], far[2, c]
        kernel = one / (one + dx * dx + dy * dy)
        qx, qy = far[3, c] * dx + far[4, c] * dy, far[4, c] * dx + far[5, c] * dy
        trace, along = far[3, c] + far[5, c], four * kernel * (qx * dx + qy * dy)
        total += kernel * (mass + kernel * (along - trace))
        radial = mass + kernel * (np.float32(3) * along - two * trace)
        push_x += kernel * kernel * (radial * dx - four * kernel * qx)
        push_y += kernel * kernel * (radial * dy - four * kernel * qy)
    return float(total), float(push_x), float(push_y)
