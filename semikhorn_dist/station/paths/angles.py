"""The directions from which a sample's strongest paths reach a station, finer than a beam."""

from functools import cache

import numpy as np

from semikhorn_dist.station.options import STATION
from semikhorn_dist.station.signal.moments import Moments

PATHS = 6
"""The most paths of a link. Stored runs depend on this value."""


def find_angles(moments: Moments) -> dict[str, np.ndarray]:
    """``directions`` and power ``shares`` by unitary ESPRIT, each (sample, path), strongest first.

    A direction is the phase step from one antenna to the next over π: at half-wavelength spacing, the
    cosine of the angle to the array. Slots without a path hold NaN.
    """
    line = moments.line
    directions, shares = np.full((2, len(line), PATHS), np.nan, np.float32)
    antennas = line.shape[1]
    # Averaging over sub-arrays separates paths that are coherent, as all are in a single snapshot.
    size = antennas - antennas // 4
    smoothed = sum(line[:, i : i + size, i : i + size] for i in range(antennas - size + 1))
    unitary = _real_transform(size)
    values, vectors = np.linalg.eigh((unitary.conj().T @ smoothed @ unitary).real)
    floor = np.maximum(
        np.finfo(np.float32).eps * values[:, -1], STATION.noise_margin * values[:, max(0, size // 2 - 2)]
    )
    counts = (values > floor[:, None]).sum(axis=1).clip(1, min(PATHS, size // 2))
    for count in np.unique(counts):
        rows = counts == count
        found = _rotation(vectors[rows, :, -count:])
        share = _shares(line[rows], found)
        order = np.argsort(-share, axis=1)
        directions[rows, :count] = np.take_along_axis(found, order, axis=1)
        shares[rows, :count] = np.take_along_axis(share, order, axis=1)
    return {"directions": directions, "shares": shares}


@cache
def _real_transform(size: int) -> np.ndarray:
    """The unitary matrix that makes a forward-backward averaged covariance real."""
    half = np.arange(size // 2)
    matrix = np.zeros((size, size), complex)
    matrix[half, half] = matrix[size - 1 - half, half] = np.sqrt(0.5)
    matrix[half, size - len(half) + half] = 1j * np.sqrt(0.5)
    matrix[size - 1 - half, size - len(half) + half] = -1j * np.sqrt(0.5)
    if size % 2:
        matrix[len(half), len(half)] = 1
    return matrix


def _rotation(subspace: np.ndarray) -> np.ndarray:
    """The phase steps that turn the signal subspace into itself shifted by one antenna."""
    signal = _real_transform(subspace.shape[1]) @ subspace
    first = signal[:, :-1].conj().swapaxes(1, 2)
    gram = first @ signal[:, :-1] + 1e-12 * np.eye(subspace.shape[2])
    return np.angle(np.linalg.eigvals(np.linalg.solve(gram, first @ signal[:, 1:]))) / np.pi


def _shares(line: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The power of each path by least squares, damped for paths that all but coincide."""
    antennas = line.shape[1]
    beams = np.exp(-1j * np.pi * directions[:, :, None] * np.arange(antennas)) / np.sqrt(antennas)
    gram = beams @ beams.conj().swapaxes(1, 2) + 1e-6 * np.eye(directions.shape[1])
    filters = np.linalg.solve(gram, beams)
    return np.einsum("kpa,kpa->kp", filters @ line, filters.conj()).real.clip(1e-12)
