"""What a station measures: paths, its own calibration, and features that no clock moves."""

import tracemalloc

import numpy as np
import pytest

from semikhorn_dist import StationData
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.station.families import FAMILIES
from semikhorn_dist.station.observing.measurements import calibrate, measure_paths
from semikhorn_dist.station.signal.moments import Moments

EVEN = 3.5e9 + 1.5e6 * np.arange(64)
BANDS = {
    "even": EVEN,
    "with gaps": np.delete(EVEN, [0, 9, 30, 31, 32, 50]),
    "uneven and shuffled": np.random.default_rng(0).permutation(EVEN + np.random.default_rng(1).uniform(0, 4e5, 64)),
    "two far bands": np.append(EVEN, 2 * EVEN[0] + EVEN[:20]),
}


def channel(tones, directions, lengths, gains, antennas=8):
    """(sample, antenna, tone) from (sample, path) values."""
    steering = np.exp(1j * np.pi * np.asarray(directions)[:, None] * np.arange(antennas)[:, None])
    return (steering * np.asarray(gains)[:, None]) @ np.exp(
        -2j * np.pi * np.asarray(lengths)[..., None] * tones / LIGHT_M_PER_S
    )


def random_channels(tones, samples=200, antennas=8):
    rng = np.random.default_rng(2)
    directions, lengths = rng.uniform(-1, 1, (samples, 2)), rng.uniform(10, 40, (samples, 2))
    return channel(tones, directions, lengths, np.tile([1, 0.2], (samples, 1)), antennas), directions


@pytest.mark.parametrize("tones", BANDS.values(), ids=BANDS)
@pytest.mark.parametrize("antennas", [1, 8])
def test_paths_closer_than_the_band_resolves_are_told_apart(tones, antennas):
    station = StationData(
        "a", channel(tones, [[0.3, 0.4, -0.7]], [[20, 22.5, 47]], [[1, 0.6j, 0.3]], antennas), frequencies_hz=tones
    )
    found = measure_paths(station, calibrate(station))
    np.testing.assert_allclose(found["lengths"][0, :3], [20, 22.5, 47], atol=0.02)
    assert found["shares"][0, 1] / found["shares"][0, 0] == pytest.approx(0.36, rel=0.03)
    if antennas > 1:
        np.testing.assert_allclose(found["directions"][0, :3], [0.3, 0.4, -0.7], atol=1e-3)
    assert ("directions" in found) == (antennas > 1)


def test_tones_that_were_measured_twice_with_another_phase_give_the_same_paths():
    once = channel(EVEN, [[0.3, -0.7]], [[20, 47]], [[1, 0.5]])
    station = StationData("a", np.concatenate([once, -once], axis=2), frequencies_hz=np.tile(EVEN, 2))
    np.testing.assert_allclose(measure_paths(station, calibrate(station))["lengths"][0, :2], [20, 47], atol=0.02)


def test_the_stated_errors_are_those_that_noise_causes():
    noise = np.random.default_rng(0).normal(size=(400, 8, 64, 2)) @ [0.3, 0.3j]
    station = StationData("a", channel(EVEN, [[0.3]], [[20]], [[1]]) + noise, frequencies_hz=EVEN)
    found = measure_paths(station, calibrate(station))
    for name in ("direction", "length"):
        assert found[f"{name}s"][:, 0].std() == pytest.approx(found[f"{name}_errors"][:, 0].mean(), rel=0.15)
    assert np.isfinite(found["shares"][:, 1]).mean() < 0.05


def test_an_array_learns_its_phases_and_gains_up_to_a_shift_of_all_directions():
    csi, directions = random_channels(EVEN)
    rng = np.random.default_rng(3)
    response = np.exp(2j * np.pi * rng.random(8)) * rng.uniform(0.7, 1.3, 8)
    station = StationData("a", csi * response[:, None], frequencies_hz=EVEN)
    calibration = calibrate(station)
    left = response / calibration.response
    assert np.ptp(np.abs(left)) < 0.02 and np.abs(np.angle(left[2:] * left[:-2] / left[1:-1] ** 2)).max() < 0.01
    shifts = np.exp(1j * np.pi * (measure_paths(station, calibration)["directions"][:, 0] - directions[:, 0]))
    assert abs(shifts.mean()) > 0.9999


def test_a_sound_array_is_left_alone_and_swapped_antennas_show():
    csi, _ = random_channels(EVEN)
    sound, swapped = (calibrate(StationData("a", values)) for values in (csi, csi[:, [0, 1, 5, 3, 4, 2, 6, 7]]))
    assert (sound.response == 1).all() and sound.is_row
    assert not swapped.is_row and not swapped.is_sound


@pytest.mark.parametrize("name", ["delay_profile", "angle_delay", "tone_gains"])
def test_a_clocks_offset_moves_features_far_less_than_another_channel_does(name):
    csi, _ = random_channels(EVEN, 20)
    late = csi * np.exp(-2j * np.pi * EVEN * 37.3e-9)
    before, after = (FAMILIES[name].features(Moments(StationData("a", v, frequencies_hz=EVEN), v)) for v in (csi, late))
    assert np.linalg.norm(after - before) < 0.1 * np.linalg.norm(before - before[::-1])


def test_sixteen_times_the_tones_take_about_the_same_memory():
    peaks = []
    for count in (64, 1024):
        tones = 3.5e9 + 96e6 / count * np.arange(count)
        csi = np.broadcast_to(random_channels(tones, 1)[0], (2**21 // (8 * count), 8, count))
        station = StationData("a", csi, frequencies_hz=tones)
        measure_paths(StationData("a", csi[:1], frequencies_hz=tones), calibration := calibrate(station))
        tracemalloc.start()
        measure_paths(station, calibration)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0] < 300e6


def test_an_early_path_on_tones_off_the_lattice_has_no_ghosts():
    tones = 5e9 + 312_500 * np.r_[-122:-1, 2:123][::4]
    station = StationData("a", channel(tones, [[0.3]], [[-9.0]], [[1.0]]), frequencies_hz=tones)
    shares = measure_paths(station, calibrate(station))["shares"]
    assert shares[0, 0] == pytest.approx(1, abs=0.01) and np.isnan(shares[0, 1:]).all()
