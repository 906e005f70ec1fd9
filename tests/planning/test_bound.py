"""The Cramér-Rao bound against closed forms. ρ is the SNR per antenna and tone."""

import numpy as np
import pytest

from semikhorn_dist.planning.bound import Bound
from semikhorn_dist.simulation.channel import LIGHT_M_PER_S
from tests.support import small_site

RANGE, SNR, MIDDLE = 50, 1000, np.zeros((1, 2))
RAYLEIGH = np.sqrt(np.pi / 2)


def bound_in_a_ring(angles, antennas, **keys):
    """For a user in the middle of stations at the floor's typical range."""
    mounts = [{"x": RANGE * np.cos(a), "y": RANGE * np.sin(a), "z": 0, "antennas": antennas} for a in angles]
    area = RANGE * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    site = small_site(area=area.tolist(), walls=[], outer_walls=False, stations=mounts, snr_db=30, **keys)
    return Bound(site, MIDDLE).of_site()[0]


def test_two_bearings_at_right_angles():
    """A line of M antennas, over T tones, has var(θ) = 6 / (ρ T π² M (M² − 1)) at broadside."""
    deviation = RANGE * np.sqrt(6 / (SNR * 8 * np.pi**2 * 6 * 35))
    found = bound_in_a_ring([0, np.pi / 2], 6, hardware={"synchronised": False, "clock_error_ns": 1e6})
    assert found == pytest.approx(RAYLEIGH * deviation, rel=1e-4)


@pytest.mark.parametrize("clock_error_ns", [0, 1e6])
def test_delays_at_a_regular_polygon_of_single_antennas(clock_error_ns):
    """A range has var = c² / (8 π² ρ T β²) for the RMS bandwidth β. N of them give 2 / N of it, clock known or not."""
    beta = 100e6 * np.sqrt((8**2 - 1) / 12) / 8
    deviation = LIGHT_M_PER_S / np.sqrt(8 * np.pi**2 * SNR * 8 * beta**2) * np.sqrt(2 / 5)
    found = bound_in_a_ring(2 * np.pi * np.arange(5) / 5, 1, hardware={"clock_error_ns": clock_error_ns})
    assert found == pytest.approx(RAYLEIGH * deviation, rel=1e-4)


def test_where_nothing_can_be_known_the_bound_is_that_of_a_guess():
    found = bound_in_a_ring([0, 2, 4], 1, hardware={"synchronised": False, "clock_error_ns": 1e6})
    assert found == pytest.approx(RAYLEIGH * RANGE / np.sqrt(3), rel=1e-4)


def test_any_geometry_against_finite_differences_of_its_channel():
    mounts = [{"x": 1, "y": 13, "z": 3, "antennas": "2x3", "tilt_deg": 25, "facing_deg": 300}, {"x": 19, "y": 1}]
    site, user = small_site(stations=mounts, hardware={"clock_error_ns": 1}), np.array([[3.0, 2.0]])
    bound = Bound(site, user)
    radio = bound.radio

    def channels(x, y, clock_m, *gains):
        found = []
        for array, gain in zip(radio.arrays, np.array(gains).view(complex), strict=True):
            path = radio.tracer.paths(array.place, user + np.array([x, y]))
            delay = 2 * np.pi * (radio.tones_hz - 3.5e9) * (path.length_m[0, 0] + clock_m) / LIGHT_M_PER_S
            phases = (array.offsets @ path.direction[0, 0])[:, None] - delay
            found += [*((1 + gain) * radio.gains(array, path)[0, 0] * np.exp(1j * phases)).ravel()]
        return np.array(found)

    slopes = np.array([channels(*step) - channels(*-step) for step in 1e-5 * np.eye(7)]) / 2e-5
    prior = np.diag([3 / 55, 3 / 55, (1e-9 * LIGHT_M_PER_S) ** -2, 0, 0, 0, 0])
    covariance = np.linalg.inv(2 * (slopes @ slopes.conj().T).real + prior)[:2, :2]
    errors = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 200_000)
    assert bound.of_site()[0] == pytest.approx(np.linalg.norm(errors, axis=1).mean(), rel=5e-3)
