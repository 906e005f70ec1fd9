"""The paper's features: second moments, scaled so that they grow with range, in beamspace."""

from typing import Literal

import numpy as np
from scipy import fft

from semikhorn_dist.errors import InputError

# Keeps the squares of single-precision features finite when one sample is absurdly weak.
_LARGEST_RANGE = 1e12


def second_moments(csi: np.ndarray) -> np.ndarray:
    """R = E[h hᴴ] over the snapshots: (..., antenna, snapshot) to (..., antenna, antenna)."""
    return csi @ csi.conj().swapaxes(-1, -2) / csi.shape[-1]


def scale_moments(moments: np.ndarray, path_loss_exponent: float = 1.0) -> np.ndarray:
    """N^(β-1) R / ‖R‖^β with β = 1 + 1/(2σ), for N antennas and the amplitude exponent σ.

    The norm of the result is proportional to the range. Zeros, an unheard sample, stay zeros.
    """
    norms = np.linalg.norm(moments, axis=(-2, -1), keepdims=True)
    norms[norms == 0] = 1
    ranges = (moments.shape[-1] / norms) ** (0.5 / path_loss_exponent)
    return moments * (np.minimum(ranges, _LARGEST_RANGE) / norms)


def beamspace(moments: np.ndarray, array_rows: int = 1) -> np.ndarray:
    """Q R Qᴴ for the unitary Fourier matrix Q, which is two-dimensional for a planar array."""
    grid = (array_rows, moments.shape[-1] // array_rows)
    beams = fft.fftn(moments.reshape(*moments.shape[:-2], *grid, *grid), axes=(-4, -3), norm="ortho")
    return fft.ifftn(beams, axes=(-2, -1), norm="ortho", overwrite_x=True).reshape(moments.shape)


def pack_for_l1(matrices: np.ndarray, unit: float = 1.0) -> np.ndarray:
    """Hermitian matrices as rows whose ``modulus`` distance is the L1 distance of the matrices, in ``unit``."""
    size = matrices.shape[-1]
    rows, columns = np.triu_indices(size)
    upper = matrices.reshape(len(matrices), -1).take(rows * size + columns, axis=1)
    packed, counts = np.empty((len(matrices), 2, len(rows)), np.float32), np.where(rows == columns, 1, 2) / unit
    np.multiply(upper.real, counts, out=packed[:, 0])
    np.multiply(upper.imag, counts, out=packed[:, 1])
    return packed.reshape(len(matrices), -1)


def pack_for_l2(matrices: np.ndarray) -> np.ndarray:
    """Hermitian matrices as rows whose Euclidean distance is the Frobenius distance of the matrices."""
    # The real part is symmetric and the imaginary part antisymmetric, so their sum loses nothing.
    return np.add(matrices.real, matrices.imag, dtype=np.float32).reshape(len(matrices), -1)


def local_dissimilarity(features: np.ndarray, norm: Literal["l1", "l2"] = "l1") -> np.ndarray:
    """One station's (sample, sample) distances between Hermitian (sample, antenna, antenna) features."""
    from semikhorn_dist.numerics.distances import pairwise  # Numba is slow to import, and checks need none.

    if norm not in ("l1", "l2"):
        raise InputError(f"The norm is {norm!r}, but must be 'l1' or 'l2'.")
    # The kernels work in single precision, whose squares would overflow or vanish in some units.
    unit = float(np.abs(np.einsum("kaa->ka", features)).max()) or 1.0
    if norm == "l1":
        return pairwise(pack_for_l1(features, unit), norm="modulus") * np.float64(unit)
    return pairwise(pack_for_l2(features / unit), norm="l2") * np.float64(unit)
