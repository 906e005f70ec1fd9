"""The specular paths of a link, and the dense multipath around them, from CSI over antennas and tones.

Paths are added one at a time at the peak of the residual, and all are then refined together. The final residual is
dense multipath and noise. It is far from white: most of it comes soon after the first path, and from its side. So each
path's variance is its Cramér-Rao bound under the residual's level around it, in delay and direction.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from semikhorn_dist.numerics.threads import threaded
from semikhorn_dist.station.options import STATION
from semikhorn_dist.station.paths.path_fit import DELAY, DIRECTIONS, refine
from semikhorn_dist.station.signal.aperture import Aperture
from semikhorn_dist.station.signal.tones import Band

PATHS = 10
"""The most paths of a link. Stored runs depend on this value."""
_STEPS, _LAST_STEPS = 2, 5
"""The Levenberg-Marquardt steps after each new path, and at the end."""
_ROUGH = 0.1
"""The tolerance of the intermediate fits, as a fraction of the residual power. It suffices to reveal the next path. The
last fit goes down to the noise."""
_BATCH_VALUES = 2**17
"""The number of CSI values that are resolved at a time, so that their spectra stay in the processor's cache."""
_LEVEL_ROUNDS = 4
"""The rounds in which the paths that do not stand out from the dense multipath are added back to its level."""


@dataclass(frozen=True)
class Resolved:
    """The paths fitted to CSI that was scaled to unit total power, and the residual."""

    paths: np.ndarray
    """(sample, path, field of ``path_fit``), with zeros in empty slots."""
    bounds: np.ndarray
    """The Cramér-Rao bounds on the variances of ``paths``, under white noise of unit power."""
    left: np.ndarray
    """The (sample, antenna, tone) residual: the CSI minus the paths."""

    @property
    def shares(self) -> np.ndarray:
        """The (sample, path) fraction of the link's power in each path."""
        return np.square(self.paths[..., :DELAY]).sum(axis=2) * self.left[0].size


def resolve(csi: np.ndarray, aperture: Aperture, band: Band, most: int = PATHS) -> Resolved:
    """Fit at most ``most`` paths to each link of (sample, antenna, tone) CSI."""
    samples, size = len(csi), csi[0].size
    csi = csi / np.linalg.norm(csi, axis=(1, 2), keepdims=True)
    left, paths = csi.astype(np.complex64), np.zeros((samples, PATHS, DIRECTIONS + len(aperture.axes)))
    counts, active, bounds = np.zeros(samples, np.int64), np.arange(samples), np.zeros(paths.shape)
    given = np.ascontiguousarray(csi.real), np.ascontiguousarray(csi.imag), aperture.places.copy(), band.offsets
    for count in range(min(most, max(1, size // 6))):
        spectrum = np.abs(_spectrum(left[active], aperture, band)).reshape(len(active), -1)
        peak = spectrum.argmax(axis=1)
        height = np.square(spectrum[np.arange(len(active)), peak]) / size
        noise = np.square(np.abs(left[active])).mean(axis=(1, 2))
        real = (height > (np.log(size) + STATION.false_alarm) * noise) & (height > STATION.delay_range)
        active, peak = (values[real | (count == 0)] for values in (active, peak))
        if not len(active):
            break
        beam, delay = np.divmod(peak, 2 * band.cells)
        early = 0 if band.is_on_lattice else band.cells * (delay > band.cells)
        paths[active, count, DIRECTIONS:], paths[active, count, DELAY] = aperture.beams[beam], delay / 2 - early
        counts[active] = count + 1
        refine(*given, active, counts, _STEPS, _ROUGH, paths, left, np.empty((samples, 0, 0)))
    refine(*given, np.arange(samples), counts, _LAST_STEPS, 1 / size, paths, left, bounds)
    return Resolved(paths, bounds, left)


def resolve_paths(csi: np.ndarray, aperture: Aperture, band: Band) -> dict[str, np.ndarray]:
    """Fit paths to CSI, and return their fields by name: each (sample, path), strongest first, NaN in empty slots.

    ``directions`` are along the aperture's first axis, and ``elevations`` along an upright one. ``lengths`` are
    delays in metres, from the link's own clock.
    ``direction_errors`` and ``length_errors`` are standard deviations.
    """
    if len(batches := np.array_split(csi, min(len(csi), -(-csi.size // _BATCH_VALUES)) or 1)) > 1:
        parts = [*threaded(partial(resolve_paths, aperture=aperture, band=band), batches)]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    resolved = resolve(csi, aperture, band)
    paths, errors = resolved.paths, np.sqrt(resolved.bounds * dense_levels(resolved, aperture, band)[..., None])
    found = {
        "shares": resolved.shares,
        "lengths": paths[..., DELAY] % band.cells * band.cell_m,
        "length_errors": errors[..., DELAY] * band.cell_m,
    }
    if aperture.is_level:
        directions = aperture.wrapped(paths[..., DIRECTIONS:])[..., 0]
        found |= {"directions": directions, "direction_errors": errors[..., DIRECTIONS]}
    if len(aperture.axes) > 1 and abs(aperture.axes[-1, 2]) > np.sqrt(0.5):
        found["elevations"] = aperture.wrapped(paths[..., DIRECTIONS:])[..., -1]
    order = np.argsort(-found["shares"], axis=1, kind="stable")
    return {
        name: np.take_along_axis(np.where(found["shares"] > 0, values, np.nan), order, 1).astype(np.float32)
        for name, values in found.items()
    }


def dense_levels(resolved: Resolved, aperture: Aperture, band: Band) -> np.ndarray:
    """Return the (sample, path) level of dense multipath and noise: the residual power per cell near each path.

    The level is a mean under a Gaussian window, which is one resolution cell wide along each axis, or longer in delay
    if it would otherwise hold too few cells. The degrees of freedom that the fitted paths absorbed are subtracted.
    Other paths that hardly stand out are peaks of the dense multipath, so their power is added back.
    """
    delays, directions, left = resolved.paths[..., DELAY], resolved.paths[..., DIRECTIONS:], resolved.left

    def by_direction(others: np.ndarray) -> np.ndarray:
        apart = aperture.wrapped(directions[:, :, None] - others) / aperture.resolutions
        return np.exp(-np.square(apart, dtype=np.float32).sum(axis=-1) / 2)

    to_beams = by_direction(aperture.beams)
    beams = to_beams.sum(axis=2) * left.shape[1] / len(aperture.beams)
    reaches = (STATION.level_cells / np.sqrt(2 * np.pi) / beams).clip(1)[..., None]

    def by_delay(others: np.ndarray) -> np.ndarray:
        apart = (delays[..., None] - others + band.cells / 2) % band.cells - band.cells / 2
        return np.exp(-np.square(apart / reaches, dtype=np.float32).clip(max=50) / 2)

    to_cells, spectrum = by_delay(np.arange(band.cells)), np.square(np.abs(_spectrum(left, aperture, band)[..., ::2]))
    means = ((to_beams @ spectrum) * to_cells).sum(axis=2) / (
        to_beams.sum(axis=2) * to_cells.sum(axis=2) * left[0].size
    )
    near = by_direction(directions[:, None]) * by_delay(delays[:, None]) * (resolved.shares > 0)[:, None]
    cells, shares = beams * to_cells.sum(axis=2), resolved.shares[:, None]
    others, levels = near * (1 - np.eye(near.shape[1])), np.zeros(cells.shape)
    for _ in range(_LEVEL_ROUNDS):
        dense = others * (shares < STATION.stands_out * levels[..., None])
        free = np.maximum(cells - (near - dense).sum(axis=2) * resolved.paths.shape[2] / 2, cells / STATION.level_cells)
        levels = np.maximum(levels, (means * cells + (dense * shares).sum(axis=2)) / free)
    return levels


def _spectrum(csi: np.ndarray, aperture: Aperture, band: Band) -> np.ndarray:
    """Return the complex (sample, beam, delay) spectrum, at two delays a cell."""
    return aperture.beamformer @ band.impulse_response(csi)
