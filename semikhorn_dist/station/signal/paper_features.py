"""The paper's features: second moments, scaled so that they grow with range, in beamspace."""

from typing import Literal

import numpy as np
from scipy import fft

from semikhorn_dist.errors import InputError

# Keeps the squares of single-precision features finite when one sample is absurdly weak.
_LARGEST_RANGE = 1e12


def second_moments(csi: np.ndarray) -> np.ndarray:
    """The first step of the paper's features: R = E[h hᴴ], averaged over the snapshots.

    Parameters
    ----------
    csi : complex (..., antenna, snapshot)
        In any unit.

    Returns
    -------
    complex (..., antenna, antenna)

    Examples
    --------
    >>> import numpy as np
    >>> import semikhorn_dist as sk
    >>> sk.second_moments(np.ones((100, 4, 8), complex)).shape
    (100, 4, 4)
    """
    return csi @ csi.conj().swapaxes(-1, -2) / csi.shape[-1]


def scale_moments(moments: np.ndarray, path_loss_exponent: float = 1.0) -> np.ndarray:
    """The second step: scale R so that its norm is proportional to the range.

    The result is N^(β-1) R / ‖R‖^β with β = 1 + 1/(2σ), for N antennas. An unheard sample's zeros stay zeros.

    Parameters
    ----------
    moments : complex (..., antenna, antenna)
        From :func:`second_moments`.
    path_loss_exponent : float
        The exponent σ with which the amplitude falls with range. It is 1 in free space.

    Returns
    -------
    complex (..., antenna, antenna)

    Examples
    --------
    A user who is twice as far away has a quarter of the power:

    >>> import numpy as np
    >>> import semikhorn_dist as sk
    >>> near, far = sk.scale_moments(np.array([np.eye(4), np.eye(4) / 4]))
    >>> round(float(np.linalg.norm(far) / np.linalg.norm(near)), 3)
    2.0
    """
    norms = np.linalg.norm(moments, axis=(-2, -1), keepdims=True)
    norms[norms == 0] = 1
    ranges = (moments.shape[-1] / norms) ** (0.5 / path_loss_exponent)
    return moments * (np.minimum(ranges, _LARGEST_RANGE) / norms)


def beamspace(moments: np.ndarray, array_rows: int = 1) -> np.ndarray:
    """The third step: Q R Qᴴ for the unitary Fourier matrix Q, whose diagonal is the power in each beam.

    Parameters
    ----------
    moments : complex (..., antenna, antenna)
        From :func:`scale_moments`.
    array_rows : int
        The rows of a planar array, for which Q is two-dimensional.

    Returns
    -------
    complex (..., beam, beam)

    Examples
    --------
    A wave from the front reaches all antennas in phase, and fills one beam:

    >>> import numpy as np
    >>> import semikhorn_dist as sk
    >>> np.abs(sk.beamspace(np.ones((4, 4), complex))).diagonal().round(3)
    array([4., 0., 0., 0.])
    """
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
    """One station's distances between the features of all its samples.

    Parameters
    ----------
    features : complex (sample, antenna, antenna)
        Hermitian matrices, as :func:`beamspace` gives them.
    norm : {"l1", "l2"}
        Whether to add up the moduli of the differences, or to take the Frobenius norm.

    Returns
    -------
    (sample, sample)
        In the unit of the features.

    Examples
    --------
    >>> import semikhorn_dist as sk
    >>> csi = sk.simulate(sk.Scenario(users=50, antennas=8)).stations[0].values[:]
    >>> sk.local_dissimilarity(sk.beamspace(sk.scale_moments(sk.second_moments(csi)))).shape
    (50, 50)
    """
    from semikhorn_dist.numerics.distances import pairwise  # Numba is slow to import, and checks need none.

    if norm not in ("l1", "l2"):
        raise InputError(f"The norm is {norm!r}, but must be 'l1' or 'l2'.")
    # The kernels work in single precision, whose squares would overflow or vanish in some units.
    unit = float(np.abs(np.einsum("kaa->ka", features)).max()) or 1.0
    if norm == "l1":
        return pairwise(pack_for_l1(features, unit), norm="modulus") * np.float64(unit)
    return pairwise(pack_for_l2(features / unit), norm="l2") * np.float64(unit)
