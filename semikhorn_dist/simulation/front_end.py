"""What a station's radio does to the channel: coupling, filters, and a clock of its own."""

import numpy as np

from semikhorn_dist.simulation.realism import Flaws

_TERMS = 3
"""The number of cosines over the band that make up each antenna's ripple."""
_EDGE_ORDER = 3
"""The order of the Butterworth filter that makes the band's edges droop and lag."""
_WAVES = 16
_DRIFT_S = 60.0
"""The time in which a clock drifts by about its standard deviation."""


def coupling(offsets: np.ndarray, flaws: Flaws) -> np.ndarray:
    """Return the (antenna, antenna) mutual coupling, from (antenna, 3) offsets in radians of the carrier.

    It spreads like a spherical wave, falling with distance from half a wavelength on.
    """
    apart = np.linalg.norm(offsets[:, None] - offsets, axis=2)
    leaks = 10 ** (-flaws.isolation_db / 20) * np.exp(-1j * apart) * np.pi / apart.clip(np.pi)
    return np.where(np.eye(len(offsets), dtype=bool), 1, leaks)


def filters(antennas: int, tones_hz: np.ndarray, flaws: Flaws, rng: np.random.Generator) -> np.ndarray:
    """Return each antenna's (antenna, tone) frequency response: ripple, delay and the roll-off at the edges."""
    offsets = tones_hz - tones_hz.mean()
    edge = offsets / (np.abs(offsets).max() or 1)
    waves = np.exp(1j * np.pi * np.arange(1, _TERMS + 1)[:, None] * -edge)
    ripple = rng.normal(size=(antennas, _TERMS, 2)) @ [1, 1j] @ waves * flaws.ripple_db / 8.686 / np.sqrt(_TERMS)
    delays = 1e-9 * flaws.antenna_delay_ns * rng.normal(size=(antennas, 1))
    poles = 1j * np.exp(1j * np.pi * (np.arange(_EDGE_ORDER) + 0.5) / _EDGE_ORDER)
    reach = (10 ** (flaws.rolloff_db / 10) - 1) ** (0.5 / _EDGE_ORDER)
    low_pass = np.prod(poles / (poles - 1j * reach * edge[:, None]), axis=1)
    return np.exp(ripple - 2j * np.pi * delays * offsets) * low_pass


def drift_ns(seconds: np.ndarray, flaws: Flaws, rng: np.random.Generator) -> np.ndarray:
    """Return a clock's drift at these times: a Gaussian process, drawn as a sum of random cosines."""
    rates, phases = rng.normal(size=_WAVES) / _DRIFT_S, rng.uniform(0, 2 * np.pi, _WAVES)
    return flaws.clock_drift_ns * np.sqrt(2 / _WAVES) * np.cos(seconds[:, None] * rates + phases).sum(axis=1)
