import numpy as np
import pytest
from scipy.spatial import KDTree

from semikhorn_dist import InputError, Scenario, open_dataset, simulate
from semikhorn_dist.cli import main


def power_db(**options):
    dataset = simulate(Scenario(users=1500, stations=1, antennas=4, snr_db=90, **options))
    return 10 * np.log10(np.mean(np.abs(dataset.stations[0].values[:]) ** 2, axis=(1, 2))), dataset.positions


def test_line_of_sight_follows_the_steering_vector_and_free_space_loss():
    dataset = simulate(Scenario(users=50, snr_db=100))
    offsets = np.column_stack([dataset.positions, np.zeros(50)]) - dataset.station_positions[2]
    ranges, azimuth = np.linalg.norm(offsets, axis=1), np.radians(dataset.station_azimuths_deg[2])
    cosines = offsets[:, :2] @ [np.cos(azimuth), np.sin(azimuth)] / ranges
    csi = dataset.stations[2].values[:][:, :, 0]
    np.testing.assert_allclose(csi / csi[:, :1], np.exp(-1j * np.pi * np.outer(cosines, np.arange(32))), atol=1e-3)
    np.testing.assert_allclose(np.abs(csi[:, 0]), 1e5 * 120 / ranges, rtol=1e-3)
    assert np.linalg.norm(dataset.positions, axis=1).max() <= 100


def test_noise_has_unit_power_and_pilots_are_missed():
    csi = simulate(Scenario(users=600, snr_db=-60, sensitivity_db=-99, missed_pilots=0.25)).stations[0].values[:]
    heard = csi.any(axis=(1, 2))
    assert heard.mean() == pytest.approx(0.75, abs=0.05)
    assert np.mean(np.abs(csi[heard]) ** 2) == pytest.approx(1, rel=0.02)
    assert not simulate(Scenario(users=9, snr_db=-60)).stations[0].values[:].any()


@pytest.mark.parametrize("option", [{"shadowing_db": 6}, {"walls": 6}])
def test_shadowing_and_blockage_are_consistent_in_space(option):
    (plain, positions), (shaded, _) = power_db(), power_db(**option)
    loss, neighbour = plain - shaded, KDTree(positions).query(positions, [2])[1][:, 0]
    assert loss.std() > 3 and np.corrcoef(loss, loss[neighbour])[0, 1] > 0.85


def test_scatterers_add_paths():
    plain, rich = (simulate(Scenario(users=20, snr_db=80, scatterers=count)).stations[0].values[:] for count in (0, 5))
    assert [np.linalg.matrix_rank(csi, rtol=1e-3).max() for csi in (plain, rich)] == [1, 6]


def test_the_command_writes_the_seeded_scene_however_it_is_read(tmp_path):
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "simulate",
                str(tmp_path / "a.zarr"),
                "--users",
                "700",
                "--stations",
                "2",
                "--antennas",
                "4",
                "--seed",
                "5",
            ]
        )
    stored = open_dataset(tmp_path / "a.zarr")
    same, other = (simulate(Scenario(users=700, stations=2, antennas=4, seed=seed)) for seed in (5, 6))
    assert (stored.stations[1].values[:][250:520] == same.stations[1].values[250:520]).all()
    assert (stored.positions == same.positions).all() and (stored.positions != other.positions).all()
    with pytest.raises(InputError, match="users = 0"):
        Scenario.checked(users=0)
