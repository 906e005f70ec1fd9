import numpy as np
import pytest

from semikhorn_dist import InputError, simulate
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.readings import TABLES
from tests.support import room

EXACT = {"range_error_m": 0, "angle_error_deg": 0, "rssi_error_db": 0}


def test_in_line_of_sight_the_reports_are_the_geometry():
    site = room(users=50, reflections=0, reports=TABLES, hardware=EXACT)
    dataset = simulate(site)
    offsets = np.pad(dataset.positions, ((0, 0), (0, 1)))[:, None] - dataset.station_positions
    ranges = np.linalg.norm(offsets, axis=2)
    turned = np.exp(1j * np.radians(dataset.azimuths_deg + dataset.station_azimuths_deg - 90))
    assert not dataset.has_channels and len(dataset.walls) == 4
    np.testing.assert_allclose(dataset.ranges_m, ranges)
    np.testing.assert_allclose(LIGHT_M_PER_S * dataset.arrival_times_s, ranges - ranges.min(axis=1)[:, None], atol=1e-6)
    np.testing.assert_allclose(np.angle(turned / (offsets[..., :2] @ [1, 1j])), 0, atol=1e-9)
    np.testing.assert_allclose(np.sin(np.radians(dataset.elevations_deg)), -2 / ranges)
    assert np.corrcoef(dataset.rssi_dbm.ravel(), -np.log(ranges.ravel()))[0, 1] > 0.8


def test_a_wall_makes_ranges_late_and_never_early():
    keys = {"users": 200, "reports": "ranges_m", "hardware": EXACT | {"sensitivity_db": -50}, "wall_loss_db": 40}
    late = simulate(room(walls=[[[15, 4], [15, 16]]], **keys))
    excess = late.ranges_m - np.linalg.norm(
        np.pad(late.positions, ((0, 0), (0, 1)))[:, None] - late.station_positions, axis=2
    )
    assert np.nanmin(excess) > -1e-9 and 0.05 < np.mean(excess > 1) < 0.5


def test_impulse_responses_hold_the_same_channels_as_csi():
    tones, taps = (simulate(room(users=5, reports=[kind, "ranges_m"])) for kind in ("csi", "cir"))
    np.testing.assert_allclose(taps.stations[1].values[:], tones.stations[1].values[:], atol=1e-4)
    np.testing.assert_array_equal(taps.ranges_m, tones.ranges_m)


@pytest.mark.parametrize("reports", [[], ["ranges"], ["csi", "cir"]])
def test_bad_reports_are_refused(reports):
    with pytest.raises(InputError, match="reports"):
        simulate(room(reports=reports))


def test_differences_have_the_same_clocks_as_times_of_arrival():
    keys = {"users": 50, "tracks": 1, "reflections": 0, "reports": ["arrival_times_s", "range_differences_m"]}
    steady, drifting = (simulate(room(hardware=EXACT | {"clock_drift_ns": ns}, **keys)) for ns in (0, 10))
    np.testing.assert_allclose(drifting.range_differences_m, LIGHT_M_PER_S * drifting.arrival_times_s, atol=1e-6)
    assert np.abs(drifting.range_differences_m - steady.range_differences_m).mean() > 0.1
