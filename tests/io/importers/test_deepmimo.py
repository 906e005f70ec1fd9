import numpy as np
import pytest
import scipy.io

from semikhorn_dist.errors import InputError
from tests.io.channels import cell, opened, stacked

# Phase 90°, delay 250 ns, 20 dB below what was sent, leaving at azimuth 30° and zenith 90° or 60°.
LEVEL = np.array([[90, 250e-9, -10, 0, 0, 30, 90, 1]]).T
RISING = np.array([[90, 250e-9, -10, 0, 0, 30, 60, 1]]).T


@pytest.fixture
def scenario(tmp_path):
    """One station and four users in two files. No ray reaches user 1, and two reach user 3."""
    params = {"num_BS": 1, "transmit_power": 10.0, "user_grids": [[1, 2, 2]]}
    scipy.io.savemat(tmp_path / "params.mat", params)
    for start, users in ((0, [LEVEL, np.empty((8, 0))]), (2, [RISING, np.hstack([LEVEL, LEVEL])])):
        places = [[start + k, 0, 2, 0, 0] for k in range(2)]
        variables = {
            "channels": cell(*({"p": rays} for rays in users)),
            "rx_locs": places,
            "tx_loc": [5, 6, 7],
        }
        scipy.io.savemat(tmp_path / f"BS1_UE_{start}-{start + 2}.mat", variables)
    return tmp_path


def test_a_ray_at_30_degrees_turns_a_quarter_from_antenna_to_antenna(scenario, caplog):
    dataset = opened(scenario, antennas="3", tones=2, bandwidth_mhz=2)
    csi = stacked(dataset)[:, 0]
    np.testing.assert_allclose(csi[0], 0.1j * np.outer([1, 1j, -1], [1, -1j]), atol=1e-7)
    np.testing.assert_allclose(csi[2], 2 * csi[0])
    assert dataset.positions[:, 0].tolist() == [0, 2, 3]
    assert dataset.station_positions.tolist() == [[5, 6, 7]]
    assert dataset.frequencies_hz.tolist() == [0, 1e6]
    assert "Left out 1 of 4 users" in caplog.text


def test_a_panel_that_faces_the_ray_turns_only_from_row_to_row(scenario):
    dataset = opened(scenario, antennas="2x3", array_azimuth="120", tones=1, keep_unheard=True)
    (station,) = dataset.stations
    assert station.array_rows == 2
    np.testing.assert_allclose(station.values[2:3].ravel(), 0.1j * np.repeat([1, 1j], 3), atol=1e-7)
    assert not station.values[1:2].any()


def test_a_missing_file_is_named(scenario):
    (scenario / "BS1_UE_2-4.mat").unlink()
    with pytest.raises(InputError, match="lacks BS1_UE_2-"):
        opened(scenario)


@pytest.mark.parametrize(
    "options",
    [{"antennas": "0"}, {"antennas": "2x2x2"}, {"array_azimuth": "north"}, {"tones": 0}, {"axes": "sample"}],
)
def test_bad_options_name_their_flag(scenario, options):
    with pytest.raises(InputError, match=f"--{next(iter(options)).replace('_', '-')}"):
        opened(scenario, **options)


def test_counts_in_narrow_integers_lose_no_users_and_an_older_dual_polar_layout_is_read(tmp_path, caplog):
    params = {"num_BS": np.uint8(1), "transmit_power": np.uint8(10), "user_grids": np.uint8([[1, 20, 30]])}
    scipy.io.savemat(tmp_path / "params.mat", params)
    scipy.io.savemat(tmp_path / "BS1_BS.mat", {"rx_locs": [[5, 6, 7, 0, 0]]})
    for start in (0, 200, 400):
        rays = {f"channels_{pair}": cell(*[{"p": each}] * 200) for pair, each in (("HH", RISING), ("VV", LEVEL))}
        scipy.io.savemat(tmp_path / f"BS1_UE_{start}-{start + 200}.mat", rays | {"rx_locs": np.zeros((200, 5))})
    dataset = opened(tmp_path, antennas="3", tones=1)
    np.testing.assert_allclose(stacked(dataset)[:, 0, :, 0], [[0.1j, -0.1, -0.1j]] * 600, atol=1e-7)
    assert dataset.station_positions.tolist() == [[5, 6, 7]] and "Only the vertical one" in caplog.text


def test_users_that_the_parameters_do_not_list_are_not_dropped(scenario):
    scipy.io.savemat(scenario / "params.mat", {"num_BS": 1, "transmit_power": 0, "user_grids": [[1, 1, 2]]})
    with pytest.raises(InputError, match=r"hold 4 users, but params\.mat lists 2"):
        opened(scenario)
