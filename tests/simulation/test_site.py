"""Sites, against what can be worked out by hand."""

from itertools import product

import numpy as np
import pytest
import shapely

from semikhorn_dist import InputError, simulate
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.simulation.mirrors import Mirrors
from tests.support import small_site

ROOM = [[0, 0], [12, 0], [12, 7], [0, 7]]
OPEN = {"area": ROOM, "walls": [], "outer_walls": False, "snr_db": 120}
TWINS = [{"x": -3, "y": 2, "antennas": 64}] * 2


def csi_of(site):
    return np.stack([station.values[:] for station in simulate(site).stations], axis=1)


def test_line_of_sight_is_the_field_at_each_antenna_of_a_tilted_panel():
    mount = {"x": -300, "y": 40, "z": 90, "facing_deg": 20, "tilt_deg": 30, "antennas": "2x3", "front_to_back_db": 0}
    dataset = simulate(small_site(**OPEN, stations=[mount], bandwidth_mhz=1, hardware={"clock_error_ns": 0}))
    turn, tilt = np.radians([20, 30])
    left = np.array([-np.sin(turn), np.cos(turn), 0])
    up = np.array([np.cos(turn) * np.sin(tilt), np.sin(turn) * np.sin(tilt), np.cos(tilt)])
    grid = np.array([row * up + column * left for row, column in product((-0.5, 0.5), (-1, 0, 1))])
    antennas = [-300, 40, 90] + LIGHT_M_PER_S / 7e9 * grid
    ranges = np.linalg.norm(np.pad(dataset.positions, [(0, 0), (0, 1)])[:, None] - antennas, axis=2)[..., None]
    field = 1e6 * np.sqrt(84) / 2 / ranges * np.exp(-2j * np.pi * ranges * dataset.frequencies_hz / LIGHT_M_PER_S)
    ratio = dataset.stations[0].values[:] / field
    np.testing.assert_allclose(ratio, np.broadcast_to(np.sign(ratio[:, :1, :1]), ratio.shape), atol=5e-3)
    assert dataset.stations[0].array_rows == 2 and dataset.station_azimuths_deg[0] == 110
    assert dataset.frequencies_hz[4] == 3.5e9 and np.diff(dataset.frequencies_hz) == pytest.approx(125e3)


def test_an_array_hears_less_from_behind():
    mounts = [{"x": -1e4, "y": 0, "facing_deg": facing} for facing in (0, 90, 180)]
    power_db = 10 * np.log10(
        (np.abs(csi_of(small_site(**OPEN | {"snr_db": 160}, stations=mounts))) ** 2).mean((0, 2, 3))
    )
    assert power_db - power_db[0] == pytest.approx([0, -5, -20], abs=0.02)


@pytest.mark.parametrize("reflections", [0, 1, 2, 3])
def test_a_rectangle_gives_its_lattice_of_images(reflections):
    site = small_site(area=ROOM, walls=[], stations=[{"x": 2, "y": 3}], reflections=reflections)
    paths = Mirrors(site).paths(np.array([2, 3, 1.5]), np.array([[9.1, 5.3]]), np.zeros(1))
    expected = []
    for i, j in product(range(-3, 4), repeat=2):
        if (order := abs(i) + abs(j)) <= reflections:
            offset = np.array([12 * i + (2.9 if i % 2 else 9.1) - 2, 7 * j + (1.7 if j % 2 else 5.3) - 3, -1.5])
            length = np.linalg.norm(offset)
            expected.append([length, (-(10**-0.3)) ** order / length, *offset / length])
    found = np.column_stack([paths.length_m[0], paths.gain[0].real, paths.direction[0]])
    np.testing.assert_allclose(sorted(found.tolist()), sorted(expected), atol=1e-9)


def test_each_wall_in_the_way_costs_its_loss_once_however_often_it_is_drawn():
    walls = [[[4, 0], [4, 5]], [[4, 1], [4, 5]], [[8, 0], [8, 5]]]
    site = small_site(area=ROOM, walls=walls, stations=[{"x": 0, "y": 3}], reflections=0, wall_loss_db=10)
    paths = Mirrors(site).paths(np.array([0, 3, 0]), np.array([[3, 3], [6, 3], [10, 3], [5, 6.5]]), np.zeros(4))
    assert 20 * np.log10(paths.gain.real * paths.length_m)[:, 0] == pytest.approx([0, -10, -20, 0], abs=1e-9)


def test_walkers_keep_their_pace_and_go_round_walls_and_obstacles():
    obstacle = [[2, 7], [7, 7], [7, 10], [2, 10]]
    site = small_site(users=3001, tracks=3, obstacles=[obstacle], speed_m_s=1.5, interval_s=0.1)
    dataset = simulate(site)
    same = np.diff(dataset.tracks) == 0
    steps = shapely.linestrings(np.stack([dataset.positions[:-1], dataset.positions[1:]], axis=1)[same])
    barriers = shapely.union_all(
        [shapely.LinearRing(site.area), shapely.LineString(site.walls[0]), shapely.Polygon(obstacle)]
    )
    assert not shapely.intersects(steps, barriers).any()
    assert np.bincount(dataset.tracks).tolist() == [1001, 1000, 1000]
    assert np.diff(dataset.timestamps)[same] == pytest.approx(0.1)
    assert 0.13 < shapely.length(steps).mean() < 0.16 and shapely.length(steps).max() <= 0.18
    assert (np.ptp(dataset.positions, axis=0) > [16, 11]).all()


def test_scattered_users_fill_the_area_evenly_and_a_closed_room_keeps_its_walkers():
    dataset = simulate(small_site(users=4000, walls=[]))
    assert (
        dataset.timestamps is None and shapely.contains_xy(shapely.Polygon(small_site().area), dataset.positions).all()
    )
    assert (dataset.positions[:, 1] > 8).mean() == pytest.approx(60 / 220, abs=0.025)
    shut = simulate(small_site(users=2000, tracks=10, walls=[[[10, 0], [10, 8]]]))
    east = (shut.positions[:, 0] > 10).reshape(10, -1).mean(axis=1)
    assert set(east) == {0, 1}


def test_antenna_faults_are_fixed_and_as_large_as_asked():
    clean, faulty = (
        csi_of(small_site(**OPEN, stations=TWINS, hardware=hardware))
        for hardware in ({}, {"phase_error_deg": 20, "gain_error_db": 2})
    )
    ratio = faulty / clean
    np.testing.assert_allclose(ratio, np.broadcast_to(ratio[:1, :, :, :1], ratio.shape), atol=1e-3)
    assert np.angle(ratio, deg=True).std() == pytest.approx(20, rel=0.2)
    assert (20 * np.log10(np.abs(ratio))).std() == pytest.approx(2, rel=0.2)


def test_clocks_cables_and_transmit_power():
    def against_perfect(**hardware):
        sites = (
            small_site(**OPEN, stations=TWINS, tracks=50, tones=32, hardware={"clock_error_ns": 0} | h)
            for h in (hardware, {})
        )
        ratio = np.divide(*map(csi_of, sites))[:, :, 0]
        return -1e9 * np.angle(ratio[..., 1] / ratio[..., 0]) / (2 * np.pi * 100e6 / 32), 20 * np.log10(
            abs(ratio[..., 0])
        )

    shared, own = (against_perfect(clock_error_ns=10, synchronised=flag)[0] for flag in (True, False))
    assert shared.std() == pytest.approx(10, rel=0.2) and np.diff(shared).std() < 0.01
    assert np.diff(own).std() == pytest.approx(14, rel=0.2)
    cables = against_perfect(cable_error_ns=10)[0]
    assert cables.std(axis=0).max() < 0.01 and np.ptp(cables) > 1
    power = against_perfect(power_error_db=4)[1].reshape(50, -1)
    assert power.std(axis=1).max() < 0.01 and power.std() == pytest.approx(4, rel=0.3)


def test_a_seed_gives_the_same_users_and_channels_however_they_are_read_and_whatever_other_stations_hang():
    site = small_site(users=600, tracks=2)
    whole, fewer, other = simulate(site), simulate(site.but(stations=site.stations[:2])), simulate(site.but(seed=1))
    assert (whole.stations[1].values[:][250:520] == fewer.stations[1].values[250:520]).all()
    assert (whole.positions == fewer.positions).all() and (whole.positions != other.positions).any()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"area": [[0, 0], [20, 14], [20, 0], [0, 14]]}, "The area crosses itself"),
        ({"area": [[0, 0], [1, 1], [2, 2]]}, "not on one line"),
        ({"stations": [{"x": 15, "y": 12}]}, r"Station 0 at \(15, 12\) is outside the area"),
        ({"obstacles": [[[18, 0], [20, 0], [20, 2], [18, 2]]]}, "Station 1 .* inside an obstacle"),
        ({"walls": [[[3, 3], [3, 3]]]}, "Wall 0 has no length"),
        ({"walls": [[[30, 3], [33, 3]]]}, "Wall 0 lies outside"),
        ({"obstacles": [small_site().area], "stations": [{"x": 0, "y": 0}]}, "no room for users"),
        ({"walls": [[[x, 1], [x, 2]] for x in range(1, 9)], "reflections": 6}, "14 walls allow at most 5"),
        ({"tracks": 151}, "only 150 samples"),
        ({"carrier_ghz": 0.05}, "more than the carrier"),
    ],
)
def test_an_impossible_site_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        simulate(small_site(**keys))
