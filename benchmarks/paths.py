"""The stations' compiled fit of paths, beside plain NumPy and the machine's peak."""

import numpy as np

from benchmarks.common import compare, cost_here, print_row
from semikhorn_dist.numerics.threads import using_threads
from semikhorn_dist.station.paths.path_fit import RIDGE, refine

_LINKS, _PATHS, _ANTENNAS, _TONES = 500, 10, 8, 64
_PLACES, _OFFSETS = np.arange(_ANTENNAS) - (_ANTENNAS - 1) / 2, (np.arange(_TONES) - (_TONES - 1) / 2) / _TONES


def waves(paths: np.ndarray) -> np.ndarray:
    """(link, path, antenna, tone), without the gains."""
    along, over = np.exp(1j * np.pi * paths[..., 3:] * _PLACES), np.exp(-2j * np.pi * paths[..., 2:3] * _OFFSETS)
    return along[..., None] * over[:, :, None]


def channels(paths: np.ndarray) -> np.ndarray:
    return np.einsum("lp,lpat->lat", paths[..., :2] @ [1, 1j], waves(paths))


def step_in_numpy(csi: np.ndarray, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The paths after one step of Levenberg-Marquardt, and what they leave."""
    plain, gains = waves(paths), (paths[..., :2] @ [1, 1j])[..., None, None]
    slopes = [plain, 1j * plain, -2j * np.pi * _OFFSETS * gains * plain, 1j * np.pi * _PLACES[:, None] * gains * plain]
    jacobian = np.stack(slopes, axis=2).reshape(len(csi), 4 * _PATHS, -1).view(float)
    left, ridge = (csi - (gains * plain).sum(axis=1)).reshape(len(csi), -1).view(float), RIDGE * csi[0].size
    ridges = np.tile([ridge, ridge, 0, 0], _PATHS)
    normal = (jacobian @ jacobian.swapaxes(1, 2) + np.diag(ridges)) * (1 + 1e-3 * np.eye(4 * _PATHS))
    gradient = jacobian @ left[..., None] - (ridges * paths.reshape(len(csi), -1))[..., None]
    moved = paths + np.linalg.solve(normal, gradient).reshape(paths.shape)
    return moved, csi - channels(moved)


def step_in_kernel(csi: np.ndarray, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    moved, left, links = paths.copy(), np.empty(csi.shape, np.complex64), np.arange(len(csi))
    given = csi.real.copy(), csi.imag.copy(), _PLACES[:, None].copy(), _OFFSETS
    refine(*given, links, np.full(len(csi), _PATHS), 1, 0.0, moved, left, np.empty((len(csi), 0, 0)))
    return moved, left


def against_numpy() -> None:
    """On one thread. The peak is what BLAS reaches in a large product of double precision."""
    rng, square = np.random.default_rng(0), np.ones((2000, 2000))
    paths = rng.uniform(-1, 1, (_LINKS, _PATHS, 4)) + np.outer(5 * np.arange(_PATHS), [0, 0, 1, 0])
    paths[..., :2] = (1 + paths[..., :2] / 2) / np.sqrt(2 * _PATHS * _ANTENNAS * _TONES)
    csi = channels(paths + 0.02 * rng.normal(size=paths.shape) * np.array([0, 0, 1, 1]))
    csi /= np.linalg.norm(csi, axis=(1, 2), keepdims=True)
    with using_threads(1):
        ours, plain = cost_here(lambda: step_in_kernel(csi, paths), 5), cost_here(lambda: step_in_numpy(csi, paths), 3)
        peak = 2 * len(square) ** 3 / cost_here(lambda: square @ square, 3).seconds
    np.testing.assert_allclose(ours.result[0], plain.result[0], atol=1e-6)
    compare(f"One step of fitting {_PATHS} paths to {_LINKS} links, against NumPy", ours, plain)
    # Two linearisations, one factorisation, and what is left. Only the sums over tones are counted of the first.
    sums = _PATHS * _ANTENNAS + _PATHS * (_PATHS + 1) / 2
    operations = _LINKS * (2 * 17 * sums * _TONES + (4 * _PATHS) ** 3 / 3 + 8 * _PATHS * _ANTENNAS * _TONES)
    rates = (f"{rate / 1e9:.1f} GFLOP/s" for rate in (operations / ours.seconds, peak))
    print_row("That kernel, against a core's peak", *rates, f"{100 * operations / ours.seconds / peak:.0f} %")
