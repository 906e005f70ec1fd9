"""CSI features from the channel-charting literature. Neither depends on a link's phase or on its clock."""

import numpy as np

from semikhorn_dist.errors import Inapplicable
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.parts.links import Links
from semikhorn_dist.station.signal.paper_features import beamspace, pack_for_l2
from semikhorn_dist.station.signal.tones import Band

_MOST_FEATURES = 1024
"""The most features of a link. Beyond that, only some pairs of antennas are taken, which roughly keeps distances."""
_BEFORE = 0.4
"""The share of the taps that lie before a link's mean delay. Echoes trail, so more come after it."""


def beams(links: Links, range_exponent: float = 0.0625) -> np.ndarray:
    """The magnitudes of the scaled second moments in beamspace.

    Their norm is the power to the minus ``range_exponent``, which is 1 / (2σ) in the paper, so it grows with range.

    Studer, Medjkouh, Gönültaş, Goldstein and Tirkkonen, "Channel charting: locating users within the radio
    environment using channel state information", IEEE Access, 2018.
    """
    if links.data.antennas < 2:
        raise Inapplicable("The features 'beams' need arrays. For other data, give --features families.")
    norms = np.linalg.norm(links.covariance, axis=(1, 2), keepdims=True)
    magnitudes = np.abs(beamspace(links.covariance / norms ** (1 + range_exponent), links.data.array_rows))
    rows, columns = np.triu_indices(links.data.antennas)
    return magnitudes[:, rows, columns] * np.where(rows == columns, 1, np.sqrt(2))


def taps(links: Links, taps: int = 13, floor: float = 0.02) -> np.ndarray:
    """For each tap of the impulse response, the projector onto its vector of antennas.

    Half the squared distance of two links is then the dissimilarity of their angle-delay profiles: the mean over the
    taps of 1 - cos². A tap with under ``floor`` of the strongest's power fades out, since it holds mostly noise. The
    taps count from the link's mean delay, as the time of sending is unknown. Without tones there is one tap.

    Stephan, Euchner and ten Brink, "Angle-delay profile-based and timestamp-aided dissimilarity metrics for channel
    charting", IEEE Transactions on Communications, 2024.
    """
    band, csi = Band.of(links.data), links.csi
    if band is None or csi is None:
        if links.data.antennas < 2:
            raise Inapplicable("The features 'taps' need arrays or tones. For other data, give --features families.")
        return pack_for_l2(links.covariance / np.linalg.norm(links.covariance, axis=(1, 2), keepdims=True))
    responses = _around_the_mean_delay(csi[..., band.snapshots], band, min(taps, band.cells))
    power = np.square(np.abs(responses)).sum(axis=1, keepdims=True)
    vectors = responses / np.sqrt(power + floor * power.max(axis=2, keepdims=True) + 1e-300)
    antennas, count = vectors.shape[1:]
    first, second = np.divmod(spread_evenly(np.arange(antennas**2), _MOST_FEATURES // count + 1), antennas)
    products = vectors[:, first] * vectors[:, second].conj()
    rows = (products.real + products.imag).reshape(len(links), -1)
    # At unit length, a link with few strong taps does not resemble all others.
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-30)


def _around_the_mean_delay(csi: np.ndarray, band: Band, count: int) -> np.ndarray:
    """(sample, antenna, tap): the impulse responses, a resolution cell apart."""
    profile = np.square(np.abs(band.impulse_response(csi / np.abs(csi).max(axis=(1, 2), keepdims=True)))).sum(axis=1)
    # Delays repeat, so their mean is taken on a circle, to which even noise adds nothing.
    turns = np.exp(2j * np.pi * np.arange(profile.shape[1]) / profile.shape[1])
    mean_cells = np.angle(profile @ turns) / (2 * np.pi) * band.cells
    centred = csi * np.exp(2j * np.pi * mean_cells[:, None, None] * band.offsets)
    return centred @ np.exp(2j * np.pi * np.outer(band.offsets, np.arange(count) - round(_BEFORE * (count - 1))))
