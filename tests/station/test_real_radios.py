"""Dense multipath, filters, coupling, and arrays of any shape."""

import numpy as np
import pytest
from scipy.stats import median_abs_deviation

from semikhorn_dist import InputError, StationData
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.station.observing.measurements import calibrate, measure_paths
from semikhorn_dist.station.paths import path_fit
from semikhorn_dist.station.signal.aperture import Aperture
from semikhorn_dist.station.signal.checks import check_station
from tests.solver.scenes import differences

TONES = 3.5e9 + 1.5e6 * (np.arange(64) - 31.5)
WAVELENGTH = LIGHT_M_PER_S / 3.5e9
_N = np.arange(8)
ARRAYS = {
    "row": np.column_stack([0 * _N, 0.5 * _N, 0 * _N]),
    "panel": np.column_stack([0 * _N, 0.6 * (_N % 4), 0.6 * (_N // 4)]),
    "circle": 0.6 * np.column_stack([np.cos(_N * np.pi / 4), np.sin(_N * np.pi / 4), 0 * _N]),
    "sparse row": np.column_stack([0 * _N, [0, 0.4, 0.95, 1.3, 2.05, 2.5, 3.2, 3.55], 0 * _N]),
}
"""In wavelengths."""


def channels(array, gains=(1, 0.3), samples=400):
    """The CSI, and each path's unit vector and length."""
    rng, shape = np.random.default_rng(0), (samples, len(gains))
    azimuths, elevations = rng.uniform(-1.2, 1.2, shape), rng.uniform(-0.4, 0, shape)
    towards = np.stack([np.cos(azimuths), np.sin(azimuths), np.tan(elevations)], -1) * np.cos(elevations)[..., None]
    lengths = 10 + rng.uniform(5, 25, shape).cumsum(axis=1)
    steering = np.exp(2j * np.pi * towards @ array.T) * np.array(gains)[:, None]
    csi = steering.swapaxes(1, 2) @ np.exp(-2j * np.pi * lengths[..., None] * TONES / LIGHT_M_PER_S)
    return csi + rng.normal(size=(*csi.shape, 2)) @ [0.02, 0.02j], towards, lengths


def measured(csi, array=None, tones=TONES):
    places = None if array is None else array * WAVELENGTH
    station = StationData("a", csi, frequencies_hz=tones, antenna_positions_m=places, carrier_hz=3.5e9)
    calibration = calibrate(station)
    return measure_paths(station, calibration), calibration


def scatter(found, true):
    """The typical difference of directions, whatever their common shift."""
    turns = np.exp(1j * np.pi * (found - true))
    return np.median(np.abs(np.angle(turns / turns.mean()))) / np.pi


def test_the_gradient_of_the_fit_on_a_panel():
    places, rng = ARRAYS["panel"][:, 1:] - [0.9, 0.3], np.random.default_rng(0)
    csi, offsets = rng.normal(size=(2, 8, 16)) / 16, np.linspace(-0.5, 0.5, 16)
    paths = rng.normal(size=(2, 5)) * [0.05, 0.05, 3, 0.5, 0.5]
    gradient = differences(lambda each: path_fit.linearise(*csi, places, offsets, each)[0], paths)
    np.testing.assert_allclose(path_fit.linearise(*csi, places, offsets, paths)[2], -gradient / 2, atol=1e-6)


@pytest.mark.parametrize("tones", [TONES, None], ids=["tones", "snapshots"])
@pytest.mark.parametrize("name", ARRAYS)
def test_a_declared_array_of_any_shape_calibrates_itself_and_gives_directions(name, tones):
    csi, towards, _ = channels(ARRAYS[name], (1, 0.1))
    found, calibration = measured(csi * np.exp(7j * _N**2)[:, None], ARRAYS[name], tones)
    step = 1.2 if name == "panel" else 1
    assert calibration.is_row and scatter(found["directions"][:, 0], step * towards[:, 0, 1]) < 0.01
    assert ("elevations" in found) == (name == "panel")
    if name == "panel":
        assert scatter(found["elevations"][:, 0], step * towards[:, 0, 2]) < 0.02


def test_a_circle_shows_as_no_row_unless_declared_and_is_left_alone_if_sound():
    csi = channels(ARRAYS["circle"])[0]
    assert not measured(csi)[1].is_row and measured(csi, ARRAYS["circle"])[1].is_sound


def test_the_axes_of_an_array_are_those_along_which_it_spreads():
    def aperture(array):
        values = np.ones((1, len(array), 1))
        return Aperture.of(StationData("a", values, antenna_positions_m=array, carrier_hz=LIGHT_M_PER_S))

    assert aperture(ARRAYS["panel"]).notes() == pytest.approx({"beam": 0.5, "spacing": 1.2, "turn": 0, "all_round": 0})
    assert aperture(ARRAYS["row"][:, [1, 0, 2]]).notes()["turn"] == pytest.approx(-np.pi / 2)
    assert not aperture(ARRAYS["row"][:, [0, 2, 1]]).is_level
    assert not aperture(1000 * ARRAYS["circle"]).is_declared


def test_antennas_positions_need_the_carrier_and_a_row_for_each_antenna():
    values = np.ones((3, 8, 64))
    with pytest.raises(InputError, match="need the carrier"):
        check_station(StationData("a", values, frequencies_hz=TONES - 3.5e9, antenna_positions_m=ARRAYS["row"]))
    with pytest.raises(InputError, match="each of the 8 antennas"):
        StationData("a", values, antenna_positions_m=ARRAYS["row"][:7])


@pytest.mark.parametrize("gains", [(1,), (1, 0.3)], ids=["noise", "an echo"])
def test_a_device_that_stands_still_teaches_no_flaw(gains):
    still = channels(ARRAYS["row"], gains, samples=1)[0]
    assert measured(still + np.random.default_rng(1).normal(size=(300, 8, 64, 2)) @ [0.2, 0.2j])[1].beyond is None


def test_filters_and_coupling_are_learned_and_leave_no_ghosts():
    csi, towards, lengths = channels(ARRAYS["row"])
    edge, leaks = np.linspace(-1, 1, 64), np.eye(8) + 0.15j * (np.abs(_N[:, None] - _N) == 1)
    filters = (1 + 0.15 * np.exp(1j * (5 * edge + _N[:, None] ** 2))) * np.exp(-0.5 * edge**6 - 0.7j * edge**3)
    found, calibration = measured(filters * (leaks @ csi))
    assert calibration.beyond.coupling_db == pytest.approx(-16.5, abs=2) and 1 < calibration.beyond.ripple_db < 2
    assert np.median(np.nansum(found["shares"][:, 2:], axis=1)) < 0.002
    assert np.median(np.abs(np.diff(found["lengths"][:, :2] - lengths))) < 0.01
    assert scatter(found["directions"][:, 0], towards[:, 0, 1]) < 0.002


def test_the_stated_errors_hold_in_dense_multipath_and_a_late_path_is_the_sharper():
    rng, shape = np.random.default_rng(0), (300, 300)
    lengths = np.hstack([np.tile([20.0, 110], (300, 1)), 20 + rng.exponential(10, shape)])
    directions = np.hstack([np.tile([0.3, -0.5], (300, 1)), rng.uniform(-1, 1, shape)])
    gains = np.hstack([np.tile([1, 0.3], (300, 1)), np.exp(2j * np.pi * rng.random(shape)) / np.sqrt(300)])
    steering = np.exp(1j * np.pi * directions[:, None] * _N[:, None]) * gains[:, None]
    csi = steering @ np.exp(-2j * np.pi * lengths[..., None] * TONES / LIGHT_M_PER_S)
    found = measured(csi + rng.normal(size=(*csi.shape, 2)) @ [0.05, 0.05j])[0]
    for name in ("direction", "length"):
        assert (
            0.67
            < median_abs_deviation(found[f"{name}s"][:, 0], scale="normal") / np.median(found[f"{name}_errors"][:, 0])
            < 1.5
        )
    late = np.abs(found["lengths"] - 110) < 1
    assert np.median(found["length_errors"][late]) < np.median(found["length_errors"][:, 0]) / 2


def test_a_row_is_calibrated_among_strong_echoes_and_an_undeclared_panel_shows_as_no_row():
    csi, phases = channels(ARRAYS["row"], (1, 0.1))[0], np.exp(7j * _N**2)
    noisy = csi + np.random.default_rng(1).normal(size=(400, 8, 1, 2)) @ [0.5, 0.5j] * csi[:, :1]
    found = calibrate(StationData("a", noisy * phases[:, None]))
    steps = found.response[1:] / found.response[:-1] * phases[:-1] / phases[1:]
    assert found.is_row and found.uniformity < 0.75 and np.abs(np.angle(steps / steps.mean())).max() < 0.25
    assert not measured(channels(ARRAYS["panel"])[0])[1].is_row
