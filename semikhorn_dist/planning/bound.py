"""The Cramér-Rao bound of a site's geometry, for a receiver that knows every pose and wall and tells all paths apart.

A path gives h = α exp(jφ) at each antenna and tone, in noise of unit power, with α unknown. Its information on
(x, y, clock) is J = 2|α|² Σ ∇φ ∇φᵀ, where φ is taken from its mean. The clock is counted in metres. Dense multipath
counts as noise, at its mean level in the path's own cell of delay and direction.
"""

import numpy as np
from scipy.special import ellipe

from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.simulation.paths import Paths
from semikhorn_dist.simulation.radio import Array, Radio
from semikhorn_dist.simulation.scattering import dense_levels
from semikhorn_dist.simulation.site import Site

_EXACT_CLOCK_M = 1e-6
_NEAREST_M = 0.1


class Bound:
    def __init__(self, site: Site, points: np.ndarray) -> None:
        self.radio, self._points = Radio(site), points
        self._clock = max(1e-9 * site.hardware.clock_error_ns * LIGHT_M_PER_S, _EXACT_CLOCK_M) ** -2

    def of_site(self) -> np.ndarray:
        """Return the (point,) :meth:`errors` with the site's own stations."""
        return self.errors(np.sum([self.link(array, self.trace(array)) for array in self.radio.arrays], axis=0))

    def errors(self, information: np.ndarray) -> np.ndarray:
        """Return the (..., point) mean error of an estimator that attains the bound, from a sum of :meth:`link`."""
        # A user whom nobody hears is still on the floor: this prior is the variance of a square of its area.
        plane = self._without_clock(information)[..., :2, :2] + 3 / self.radio.floor.typical_range_m**2 * np.eye(2)
        xx, xy, yy = plane[..., 0, 0], plane[..., 0, 1], plane[..., 1, 1]
        most = (xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)
        least = (xx + yy - most).clip(1e-15 * most)
        return np.sqrt(2 / np.pi / least) * ellipe(1 - least / most)

    def trace(self, array: Array) -> Paths:
        return self.radio.tracer.paths(array.place, self._points, np.zeros(len(self._points)))

    def link(self, array: Array, paths: Paths) -> np.ndarray:
        """Return one station's (point, 3, 3) Fisher information on x, y and the clock."""
        towards, ranges = paths.direction[..., None], paths.length_m[..., None, None].clip(_NEAREST_M)
        moving = np.pad(paths.mirror, [(0, 0), (0, 0), (0, 1), (0, 1)])
        receding = towards.mT @ moving
        turning, delaying = (moving - towards * receding) / ranges, receding + np.array([0, 0, 1])
        tones = 2 * np.pi * self.radio.tones_hz / LIGHT_M_PER_S
        by_angle = turning.mT @ (array.offsets.T @ array.offsets) @ turning
        by_delay = len(array.offsets) * tones.var() * delaying.mT * delaying
        site, share, snr = (
            self.radio.site,
            self.radio.flaws.scattered_share,
            np.abs(self.radio.gains(array, paths)) ** 2,
        )
        if share:
            dense = dense_levels(paths, snr, site, share, array.mount.grid[1])
            snr = (1 - share) * snr / (1 + dense * len(tones) * len(array.offsets))
        information = 2 * len(tones) * np.einsum("kp,kpij->kij", snr, by_angle + by_delay)
        if jitter := 1e-9 * self.radio.flaws.clock_jitter_ns * LIGHT_M_PER_S:
            information -= information[..., :, 2:] * information[..., 2:, :] / (information[..., 2:, 2:] + jitter**-2)
        return information if site.hardware.synchronised else self._without_clock(information)

    def _without_clock(self, information: np.ndarray) -> np.ndarray:
        """Marginalise the clock out of the information, with the hardware's clock error as its prior."""
        shared = information[..., :, 2:] * information[..., 2:, :] / (information[..., 2:, 2:] + self._clock)
        return (information - shared) * np.outer([1, 1, 0], [1, 1, 0])
