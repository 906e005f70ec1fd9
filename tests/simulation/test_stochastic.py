"""The scenarios of TR 38.901, on the real Sionna."""

import logging
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import semikhorn_dist as sk
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.io.tables.sites import format_site
from semikhorn_dist.planning.bound import Bound
from semikhorn_dist.planning.case import Case, Survey
from semikhorn_dist.reports.sites.drawing import _snr_db
from semikhorn_dist.simulation import drops
from semikhorn_dist.simulation.environments import ENVIRONMENTS, MOST_SAMPLES
from semikhorn_dist.simulation.radio import Radio
from semikhorn_dist.simulation.realism import is_ideal

EXAMPLE = Path(__file__).parents[2] / "examples/dense_factory.toml"
OMNI = {"z": 6.5, "antennas": 1, "front_to_back_db": 0}
HALL = sk.Site.checked(
    channel="InF-DH",
    area=[[0, 0], [120, 0], [120, 60], [0, 60]],
    stations=[{"x": 30, "y": 20, **OMNI}, {"x": 90, "y": 40, **OMNI}],
    users=60,
    tones=64,
    snr_db=70,
    hardware={"clock_error_ns": 0},
)
MAST = np.array([30, 20, 6.5])


def clusters(site, users, seed=0):
    return Radio(site).tracer.clusters(MAST, users, np.zeros(len(users)), slice(None), seed)


def distances(data, station=0):
    return np.linalg.norm(np.pad(data.positions, [(0, 0), (0, 1)]) - data.station_positions[station], axis=1)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("InF-SH", {"factory_scenario": "SH", "hall_dimensions": (120, 60, 10)}),
        ("InF-DH", {"factory_scenario": "DH", "hall_dimensions": (120, 60, 10)}),
        ("InH-Mixed", {"indoor_scenario": "mixed"}),
        ("UMi", {"o2i_model": "low"}),
    ],
)
def test_an_array_gets_the_channel_that_sionna_itself_computes_from_the_same_draw(name, options):
    tr38901, environment = drops._sionna(), ENVIRONMENTS[name]
    offsets = np.unique(np.random.default_rng(0).integers([-30, -20], [90, 40], (40, 2)), axis=0)
    panel, single = (tr38901.PanelArray(*grid, "single", "V", "omni", 3.5e9) for grid in ((2, 3), (1, 1)))
    model = getattr(tr38901, environment.family)(
        3.5e9, ut_array=single, bs_array=panel, direction="uplink", enable_spatial_consistency=True, **options
    )
    users = torch.tensor(np.insert(offsets.astype(np.float32), 2, 1.5, axis=1))[None]
    mast, inside = torch.tensor([[[0, 0, 8.0]]]), torch.full((1, len(offsets)), environment.is_indoors)
    with drops._seeded(5):
        model.set_topology(
            users, mast, 0 * users, 0 * mast, 0 * users, inside, spatial_consistency_track_ids=0 * inside.long()
        )
        gains, delays = model(1, 1.0)
    tones, wavenumber = np.linspace(-50e6, 50e6, 21), 2 * np.pi * 3.5e9 / LIGHT_M_PER_S
    turns = np.exp(-2j * np.pi * delays[0, 0].numpy()[..., None] * tones)
    theirs = 2 * wavenumber * gains[0, 0, :, :, 0, :, 0].numpy().swapaxes(0, 1) @ turns

    own = clusters(HALL.but(channel=name), MAST[:2] + offsets, seed=5)
    # Sionna counts each link's delays from its first cluster.
    turns = own.length_m[..., None] * 3.5e9 + (own.length_m - own.length_m[:, 1:2])[..., None] * tones
    steering = own.steering(wavenumber * panel.ant_pos.numpy(), lambda towards: np.ones(towards.shape[:-1]))
    ours = steering @ (own.gain[..., None] * np.exp(-2j * np.pi * turns / LIGHT_M_PER_S))
    assert (np.linalg.norm(ours - theirs, axis=(1, 2)) < 0.01 * np.linalg.norm(theirs, axis=(1, 2))).all()
    assert name == "InF-DH" or 0 < (own.gain[:, 0] != 0).mean() < 1


def test_the_csi_of_a_line_of_sight_has_its_time_of_flight_and_its_phases_over_a_turned_array():
    mount = {"x": 30, "y": 20, "z": 6.5, "antennas": "2x4", "facing_deg": 40, "tilt_deg": 20, "front_to_back_db": 0}
    radio = Radio(HALL.but(channel="InF-HH", stations=[mount], tones=128))
    data, array = radio.dataset(), radio.arrays[0]
    csi, far = data.stations[0].values[:], distances(data)
    lengths = np.arange(0, 150, 0.1)
    profile = (np.abs(csi @ np.exp(2j * np.pi * radio.tones_hz[:, None] * lengths / LIGHT_M_PER_S)) ** 2).sum(axis=1)
    assert np.median(np.abs(lengths[profile.argmax(axis=1)] - far)) < 0.15
    first = np.einsum("uat,ut->ua", csi, np.exp(2j * np.pi * radio.tones_hz * far[:, None] / LIGHT_M_PER_S))
    towards = (np.pad(data.positions, [(0, 0), (0, 1)]) - array.place) / far[:, None]
    match = np.abs((first * np.exp(-1j * towards @ array.offsets.T)).mean(axis=1)) ** 2
    assert np.median(match / (np.abs(first) ** 2).mean(axis=1)) > 0.9


def test_without_a_line_of_sight_the_first_cluster_is_late_as_clause_7_6_9_says():
    users = np.random.default_rng(0).uniform([0, 0], [120, 60], (150, 2))
    drawn = [clusters(HALL, users, seed) for seed in range(6)]
    late = np.concatenate([(own.length_m[:, 1] - own.length_m[:, 0])[own.gain[:, 0] == 0] for own in drawn])
    assert len(late) > 0.95 * 6 * len(users) and 0 < late.min() < late.max() <= 240.001
    logs = np.log10(late / LIGHT_M_PER_S)
    assert logs.mean() == pytest.approx(-7.5, abs=0.1) and logs.std() == pytest.approx(0.4, abs=0.06)


def test_the_excess_delay_and_the_shadowing_change_with_the_distance_as_their_correlations_say():
    spots, steps_m = np.random.default_rng(0).uniform([0, 0], [115, 60], (150, 2)), (0, 0.05, 2)
    own = clusters(HALL, np.vstack([spots, *(spots + np.array([step, 0]) for step in steps_m)]))
    late, power = own.length_m[:, 1] - own.length_m[:, 0], (np.abs(own.gain) ** 2).sum(axis=1)
    # Both have a deviation of 0.4 decades. Half of all Gaussian values lie within 0.6745 deviations.
    for values, correlation_m in ((late.clip(1e-9), 11), (power, 10)):
        here, *others = np.log10(values).reshape(-1, len(spots))
        expected = 0.6745 * 0.4 * np.sqrt(2 - 2 * np.exp(-np.array(steps_m) / correlation_m))
        np.testing.assert_allclose(np.median(np.abs(others - here), axis=1), expected, rtol=0.25)


def test_a_delay_profile_is_most_like_that_of_the_place_beside_it():
    spots = np.random.default_rng(0).uniform([0, 0], [120, 60], (40, 2))
    own = clusters(HALL, np.vstack([spots, spots + 0.02]))
    turns = np.exp(-2j * np.pi * own.length_m[..., None] * Radio(HALL).tones_hz / LIGHT_M_PER_S)
    steering = own.steering(np.pi * np.outer(range(4), [0, 1, 0]), lambda towards: np.ones(towards.shape[:-1]))
    profiles = np.abs(np.fft.ifft(steering @ (own.gain[..., None] * turns))).reshape(2, len(spots), -1)
    here, beside = profiles / np.linalg.norm(profiles, axis=2, keepdims=True)
    assert ((here @ beside.T).argmax(axis=1) == np.arange(len(spots))).mean() > 0.75  # By chance, 1 in 40.


@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_each_scenario_gives_finite_csi_with_typical_flaws_at_about_its_mean_power(name):
    radio = Radio(HALL.but(channel=name, realism="typical", blocked_share=0, tones=16))
    csi = radio.dataset().stations[0].values[:]
    over = 10 * np.log10((np.abs(csi) ** 2).mean(axis=(1, 2))) - _snr_db(radio, radio.arrays[0], radio.users.positions)
    assert np.isfinite(csi).all() and abs(10 * np.log10((10 ** (over / 10)).mean())) < 8 and over.std() > 1


def test_a_seed_gives_the_same_data_however_it_is_read_and_each_station_draws_only_its_own_links_once():
    site = HALL.but(realism="typical", users=300, tracks=3, tones=8, seed=3)
    whole = sk.simulate(site).stations[1].values[:]
    drops._drop.cache_clear()
    threads, state = torch.get_num_threads(), torch.get_rng_state()
    torch.set_num_threads(threads + 1)
    try:
        sent = pickle.loads(pickle.dumps(sk.simulate(site).stations[1].values))
        late, early = sent[270:], sent[:270]
        assert torch.get_num_threads() == threads + 1 and (torch.get_rng_state() == state).all()
    finally:
        torch.set_num_threads(threads)
    assert (np.concatenate([early, late]) == whole).all() and drops._drop.cache_info().misses == 1
    assert not np.allclose(sk.simulate(site.but(seed=4)).stations[1].values[:], whole)


def test_the_place_of_the_origin_does_not_matter_and_sectors_of_one_mast_share_their_clusters():
    users, shift = np.random.default_rng(0).uniform([0, 0], [120, 60], (20, 2)), np.array([5e5, 5e6, 0])
    moved = HALL.but(area=(HALL.area + shift[:2]).tolist(), stations=[{"x": 500_030, "y": 5_000_020, **OMNI}])
    there = Radio(moved).tracer.clusters(MAST + shift, users + shift[:2], np.zeros(20), slice(None), 0)
    np.testing.assert_allclose(there.length_m, clusters(HALL, users).length_m, atol=1e-4)
    one, other = (each.values[:] for each in sk.simulate(HALL.but(stations=[HALL.stations[0]] * 2)).stations)
    assert np.linalg.norm(np.abs(one) - np.abs(other)) < 0.01 * np.linalg.norm(one)


def test_reported_ranges_are_true_with_a_line_of_sight_and_long_without_and_a_cable_adds_to_them():
    site = HALL.but(reports="ranges_m+azimuths_deg+rssi_dbm", hardware={"range_error_m": 0})
    clear, dense = (sk.simulate(site.but(channel=name)) for name in ("InF-HH", "InF-DH"))
    assert np.median(np.abs(clear.ranges_m[:, 0] - distances(clear))) < 1e-3
    assert np.median(dense.ranges_m[:, 0] - distances(dense)) > 3
    late = sk.simulate(site.but(hardware={"range_error_m": 0, "cable_error_ns": 30})).ranges_m - dense.ranges_m
    assert np.ptp(late, axis=0).max() < 1e-3 < np.abs(late).min()


def test_a_body_and_the_clutter_and_the_hall_change_the_channel():
    def power(site):
        return (np.abs(sk.simulate(site).stations[0].values[:]) ** 2).mean()

    assert power(HALL.but(blocked_share=1)) == pytest.approx(power(HALL) * 10**-1.2, rel=0.01)
    users = Radio(HALL).users.positions
    low = HALL.but(clutter_density=0.4, clutter_height_m=2)
    assert (clusters(HALL, users).gain[:, 0] != 0).mean() < 0.1 < 0.2 < (clusters(low, users).gain[:, 0] != 0).mean()
    spreads = [np.ptp(clusters(HALL.but(ceiling_m=height), users).length_m, axis=1).mean() for height in (10, 25)]
    assert spreads[1] > 1.3 * spreads[0]


def test_the_bound_needs_no_draw_and_a_site_with_a_channel_does_not_count_as_ideal():
    points, misses = np.array([[50.0, 30], [30, 20]]), drops._drop.cache_info().misses
    site = HALL.but(snr_db=10, stations=[{"x": 30, "y": 20, "z": 6.5}, {"x": 90, "y": 40, "z": 6.5}])
    weak, strong = (Bound(site.but(snr_db=snr), points).of_site() for snr in (10, 30))
    assert weak[0] == pytest.approx(10 * strong[0], rel=0.05) and np.isfinite(weak).all()
    assert drops._drop.cache_info().misses == misses and not is_ideal(HALL)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"channel": "InF-HD"}, "no such scenario .* Did you mean 'InF-.*They are InF-SL, "),
        ({"channel": 3}, "no such scenario"),
        ({"users": MOST_SAMPLES + 1}, f"the limit is {MOST_SAMPLES} samples"),
        ({"walls": [[[5, 0], [5, 9]]]}, "both a channel and walls"),
        ({"scene": "munich"}, "both a channel and scene"),
        ({"scattered_share": 0.3}, "both a channel and scattered_share"),
        ({"channel": "RMa", "carrier_ghz": 60}, "RMa holds from 0.5 to 30"),
        ({"channel": "InH", "area": [[0, 0], [200, 0], [200, 60], [0, 60]]}, "209 m across, .* up to 150 m"),
        ({"channel": "UMi", "user_height_m": 0.5}, "needs more than 1 m"),
        ({"stations": [{"x": 1, "y": 1, "z": 0}]}, "Station 0 is 1.5 m above the floor"),
        ({"stations": [{"x": -5, "y": 1}]}, "outside the area"),
        ({"ceiling_m": 7}, "ceiling_m is 7, but the stations and users reach 8 m"),
        ({"clutter_height_m": 1}, "must lie between the users' devices"),
    ],
)
def test_a_site_that_the_scenario_does_not_suit_is_refused(keys, message):
    with pytest.raises(sk.InputError, match=message):
        sk.simulate(HALL.but(**keys))


def test_a_sweep_refuses_too_many_samples_before_it_runs():
    with pytest.raises(sk.InputError, match="the limit is"):
        Case(HALL, sk.Settings(), Survey()).with_values({"users": 100_000})


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ('"InF-DH"', '" inf_dh"', None),
        ("z = 6.5", "z = 2", "station 0 is 3.5 m above the floor, but those of InF-DH are above the clutter"),
        ('"InF-DH"', '"InF-DL"', "are within the clutter"),
        ('"InF-DH"', '"UMa"', "are at about 25 m"),
        ('"InF-DH"', '"InH"\nclutter_density = 0.4', "clutter_density changes nothing"),
    ],
)
def test_the_example_is_read_in_any_spelling_and_what_the_standard_did_not_mean_is_doubted(
    old, new, warning, tmp_path, caplog
):
    (path := tmp_path / "site.toml").write_text(EXAMPLE.read_text().replace(old, new))
    with caplog.at_level(logging.WARNING):
        site = sk.read_site(path)
    if warning:
        assert len(caplog.messages) == 1 and warning in caplog.text
    else:
        path.write_text(format_site(site))
        assert not caplog.messages and site == sk.read_site(EXAMPLE) == sk.read_site(path)


def test_reading_a_site_loads_no_pytorch_and_names_the_extra_if_sionna_is_missing():
    program = f"""import sys, semikhorn_dist as sk
sk.read_site({str(EXAMPLE)!r})
assert "torch" not in sys.modules
sys.modules["sionna"] = None
sk.read_site({str(EXAMPLE)!r})"""
    said = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr.splitlines()[-1]
    assert "InputError" in said and 'pip install ".[3gpp]"' in said
