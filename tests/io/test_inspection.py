import numpy as np
import pytest

from semikhorn_dist.data import Anchors, Dataset
from semikhorn_dist.io.inspection import inspect_dataset
from semikhorn_dist.settings import Settings
from tests.io.channels import covariances, noise

SQUARE = Anchors(np.arange(4), np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]]))


def surveyed(values, anchors=SQUARE, kind="csi"):
    return inspect_dataset(Dataset.from_array(values, kind), anchors, Settings())


@pytest.mark.parametrize(("antennas", "snapshots", "kind"), [(16, 4, "csi"), (4, 64, "csi"), (16, 4, "covariance")])
@pytest.mark.parametrize("snr_db", [5, 25])
def test_the_snr_of_one_path_in_white_noise(antennas, snapshots, kind, snr_db):
    signal = np.exp(1j * np.angle(noise(100, 1, antennas, 1, seed=1) * noise(100, 1, 1, snapshots, seed=2)))
    csi = 1e-9 * (10 ** (snr_db / 20) * signal.astype(complex) + noise(100, 1, antennas, snapshots) / 2**0.5)
    (station,) = surveyed(csi if kind == "csi" else covariances(csi), kind=kind).stations
    assert station.snr_db == pytest.approx(snr_db, abs=1.5)


def test_one_snapshot_gives_no_snr_and_sound_data_no_warning():
    found = surveyed(noise(10, 2, 4, 1))
    assert (found.stations[0].snr_db, found.warnings) == (None, [])


def test_each_fault_draws_its_warning():
    csi = noise(12, 5, 4, 2)
    csi[:, 1], csi[:, 0, 3], csi[3], csi[:11, 4], csi[11, :4] = 0, 0, 0, 0, 0
    csi[[6, 8]], csi[:, 3] = csi[5], 0
    csi[:, 3] = csi[:, 2]
    line = Anchors(np.arange(4), 5e6 + np.array([[0, 0], [1, 2], [2, 4.001], [9, 0]]))
    expected = [
        "'station 0' has dead antennas, zero in every sample: 3.",
        "'station 3' duplicates 'station 2'",
        "'station 1' is dead",
        "no station heard get no position: 3.",
        "The largest group: 5, 6, 8.",
        "Anchors that no station heard are of no use: 3.",
        "ties to an anchor get no position: 11.",
        "lie on one line",
    ]
    for part, warning in zip(expected, surveyed(csi, line).warnings, strict=True):
        assert part in warning


def test_what_a_run_would_refuse_is_a_warning():
    (warning,) = surveyed(noise(10, 1, 2, 1), SQUARE[:2]).warnings
    assert "would be refused" in warning and "2 anchors" in warning
