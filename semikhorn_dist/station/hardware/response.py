"""What a station's hardware does to every channel beyond each antenna's phase and gain: filters and coupling.

    measured[antenna, tone] = filters[antenna, tone] · (coupling @ channel)[antenna, tone]

Both are learned by expectation-maximisation: paths are fitted to some links, and then the filters and coupling that
best turn those paths into the CSI. The first rounds fit few paths, since more would absorb the hardware's own echoes. A
common gain, delay or shift of direction cannot be told from a path, and is left out.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft

from semikhorn_dist.numerics.compression import balanced
from semikhorn_dist.station.options import STATION
from semikhorn_dist.station.paths.delays import Resolved, resolve
from semikhorn_dist.station.paths.path_fit import DELAY, DIRECTIONS
from semikhorn_dist.station.signal.aperture import Aperture
from semikhorn_dist.station.signal.tones import Band

_ALIKE = 8
"""The bins in each resolution cell. Links whose direction and echo delay fall into the same bins count as repeats."""


@dataclass(frozen=True)
class Response:
    filters: np.ndarray
    """The (antenna, tone) frequency response of each antenna's chain."""
    coupling: np.ndarray
    """The (antenna, antenna) mutual coupling matrix."""

    @property
    def ripple_db(self) -> float:
        """The deviation of the antennas' gains over the band."""
        return float(np.sqrt((20 * np.log10(np.abs(self.filters))).var(axis=1).mean()))

    @property
    def coupling_db(self) -> float | None:
        """The strongest coupling between two antennas, in dB. None for a single antenna."""
        leaks = np.abs(self.coupling)[~np.eye(len(self.coupling), dtype=bool)]
        return float(20 * np.log10(leaks.max() + 1e-9)) if len(leaks) else None

    def undone(self, csi: np.ndarray) -> np.ndarray:
        """Remove the filters and the coupling from (sample, antenna, tone) CSI."""
        return np.linalg.inv(self.coupling) @ (csi / self.filters)

    @classmethod
    def learn(cls, csi: np.ndarray, aperture: Aperture, band: Band) -> Self | None:
        """Learn from (link, antenna, tone) CSI. Returns None unless held-out links fit significantly better."""
        taught, tested = np.delete(csi, np.s_[::4], axis=0), csi[::4]
        # Down-weight the links of a stationary device, which repeat the same direction and the same echo.
        paths = resolve(taught, aperture, band, 2).paths
        echoes = np.abs(paths[:, 1, DELAY] - paths[:, 0, DELAY]) % band.cells
        kinds = np.rint(_ALIKE * np.column_stack([echoes, paths[:, 0, DIRECTIONS:] / aperture.resolutions]))
        counts = balanced(kinds)
        found = flawless = cls(np.ones(csi.shape[1:], complex), np.eye(csi.shape[1], dtype=complex))
        for most in STATION.response_paths:
            found = found._improved(taught, counts, aperture, band, most)
        gains = flawless._misfits(tested, aperture, band) - found._misfits(tested, aperture, band)
        # A constant echo cannot be told from a filter, so all links from one direction count as one observation.
        witnesses = min(len(gains), len(np.unique(kinds[:, 1:] if len(aperture.axes) else kinds, axis=0)))
        return found if gains.mean() > STATION.significant * gains.std() / np.sqrt(witnesses) else None

    def _misfits(self, csi: np.ndarray, aperture: Aperture, band: Band) -> np.ndarray:
        """Return each link's log residual power after fitting paths, in terms of the CSI as it was measured.

        Each path is penalised by its detection threshold. Otherwise a filter could gain by colouring noise into paths.
        """
        channel, size = self.undone(csi), csi[0].size
        resolved = resolve(channel, aperture, band, STATION.response_paths[-1])
        left, cost = self.filters * (self.coupling @ resolved.left), (np.log(size) + STATION.false_alarm) / size
        powers = np.square(np.abs([left, channel])).sum(axis=(2, 3)).prod(axis=0)
        return np.log(powers) + cost * (resolved.shares > 0).sum(axis=1)

    def _improved(self, csi: np.ndarray, counts: np.ndarray, aperture: Aperture, band: Band, most: int) -> Self:
        channel = self.undone(csi)
        channel /= np.linalg.norm(channel, axis=(1, 2), keepdims=True)
        resolved = resolve(channel, aperture, band, most)
        # Weight links by how well the paths fit them, with a cap so that no few links dominate.
        misfits = np.square(np.abs(resolved.left)).sum(axis=(1, 2))
        weights = counts / (misfits + np.quantile(misfits, 0.1))
        left, fitted = self.coupling @ resolved.left, self.coupling @ (channel - resolved.left)
        ripple = _ripple(left, fitted, weights, np.argsort(band.offsets))
        left = np.linalg.inv(self.coupling) @ (left - ripple * fitted)
        leaks = _leaks(replace(resolved, left=left), weights, aperture, band) if most > 1 else 0
        ripple -= 1j * _plane(ripple.imag, aperture, band)
        return type(self)(self.filters * (1 + ripple), self.coupling @ (np.eye(len(self.coupling)) + leaks))


def _plane(phases: np.ndarray, aperture: Aperture, band: Band) -> np.ndarray:
    """The part of (antenna, tone) phases that is a common delay and a common shift of direction."""
    across = aperture.places @ np.linalg.pinv(aperture.places) @ phases.mean(axis=1, keepdims=True)
    return across + band.offsets * (phases.mean(axis=0) @ band.offsets) / (band.offsets @ band.offsets)


def _ripple(left: np.ndarray, fitted: np.ndarray, weights: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return the (antenna, tone) regression of ``left`` on ``fitted``, keeping only its significant DCT terms."""
    weighted = weights[:, None, None] * fitted.conj()
    terms = fft.dct((left * weighted / (fitted * weighted).real.sum(axis=0))[..., order], norm="ortho")
    sums, variances = terms.sum(axis=0), len(terms) * terms.var(axis=0)
    # Shrink by the non-negative garrote. The real and imaginary parts each hold half of the variance.
    kept = (1 - STATION.significant**2 / 2 * variances / (np.square(np.abs(sums)) + 1e-30)).clip(0)
    return fft.idct(kept * sums, norm="ortho")[:, np.argsort(order)]


def _leaks(resolved: Resolved, weights: np.ndarray, aperture: Aperture, band: Band) -> np.ndarray:
    """Return the (antenna, antenna) update of the coupling, by ridge regression on each path's residual.

    Antenna pairs with the same offset share a coefficient. Without that, coupling could not be told from a warp of all
    directions. The effect of changing a path's own gain or direction is projected out first.
    """
    link, slot = np.nonzero(resolved.shares)
    paths, patterns = resolved.paths[link, slot], _patterns(aperture)
    waves = aperture.steering(paths[:, DIRECTIONS:])
    left = (resolved.left @ np.exp(2j * np.pi * resolved.paths[:, None, :, DELAY] * band.offsets[:, None]))[
        link, :, slot
    ]
    own = np.linalg.qr(np.column_stack([np.ones(len(aperture.places)), aperture.places]))[0]
    # Slopes and residuals are taken relative to their path's steering vector, so that one projection serves all.
    slopes = (patterns @ waves.T).T * (waves.conj() * (paths[:, :1] + 1j * paths[:, 1:2]))[..., None]
    roots = np.sqrt(weights[link])[:, None]
    slopes = (roots[..., None] * (slopes - own @ (own.T @ slopes))).reshape(-1, len(patterns))
    left = (roots * left * waves.conj() / len(band.offsets)).ravel()
    ridge = np.square(np.abs(left)).mean() / STATION.leak**2 * np.eye(len(patterns))
    return np.tensordot(np.linalg.solve(slopes.conj().T @ slopes + ridge, slopes.conj().T @ left), patterns, 1)


def _patterns(aperture: Aperture) -> np.ndarray:
    """Return (pattern, antenna, antenna) coupling bases: each antenna alone, and each offset up to a wavelength."""
    points = aperture.places * np.nan_to_num(aperture.steps, nan=1)
    offsets = np.round(points[:, None] - points, 1) + 0.0
    apart = np.linalg.norm(offsets, axis=2)
    near = np.unique(offsets[(apart > 0) & (apart <= STATION.leak_reach)], axis=0)
    alone = np.eye(len(points))
    return np.concatenate([alone[:, None] * alone[..., None], (offsets == near[:, None, None]).all(axis=-1)])
