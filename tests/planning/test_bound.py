"""The Cramér-Rao bound against closed forms. ρ is the SNR per antenna and tone."""

import numpy as np
import pytest

from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.planning.bound import Bound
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


def test_a_site_with_echoes_against_finite_differences_of_its_paths():
    mounts = [{"x": 1, "y": 13, "z": 3, "antennas": "2x3", "tilt_deg": 25, "facing_deg": 300}, {"x": 19, "y": 1}]
    site, user = small_site(stations=mounts, hardware={"clock_error_ns": 1}), np.array([[3.1, 2.3]])
    bound = Bound(site, user)
    radio = bound.radio

    def information(array, path):
        """Of one path, whose complex gain is unknown, on x, y and the clock."""

        def channel(x, y, clock_m, real, imaginary):
            paths = radio.tracer.paths(array.place, user + np.array([x, y]), np.zeros(1))
            delay = 2 * np.pi * (radio.tones_hz - 3.5e9) * (paths.length_m[0, path] + clock_m) / LIGHT_M_PER_S
            phases = (array.offsets @ paths.direction[0, path])[:, None] - delay
            return ((1 + real + 1j * imaginary) * radio.gains(array, paths)[0, path] * np.exp(1j * phases)).ravel()

        slopes = np.array([channel(*step) - channel(*-step) for step in 1e-6 * np.eye(5)]) / 2e-6
        whole = 2 * (slopes @ slopes.conj().T).real
        return whole[:3, :3] - whole[:3, 3:] @ np.linalg.solve(whole[3:, 3:], whole[3:, :3])

    total = np.diag([3 / 55, 3 / 55, (1e-9 * LIGHT_M_PER_S) ** -2])
    for array in radio.arrays:
        paths = bound.trace(array)
        link = sum(information(array, path) for path in range(paths.gain.size))
        assert paths.gain.size > 8 and bound.link(array, paths)[0] == pytest.approx(link, rel=1e-4)
        total += link
    errors = np.random.default_rng(0).multivariate_normal([0, 0], np.linalg.inv(total)[:2, :2], 200_000)
    assert bound.of_site()[0] == pytest.approx(np.linalg.norm(errors, axis=1).mean(), rel=5e-3)
