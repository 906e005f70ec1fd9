"""The flaws of real rooms and radios, each against what its key says."""

from pathlib import Path

import numpy as np
import pytest
import shapely

import semikhorn_dist as sk
from semikhorn_dist.evidence.kind import LIGHT_M_PER_S
from semikhorn_dist.planning.bound import Bound
from semikhorn_dist.planning.case import Case, Survey
from semikhorn_dist.simulation.front_end import coupling, drift_ns, filters
from semikhorn_dist.simulation.radio import Radio
from semikhorn_dist.simulation.realism import Flaws, is_ideal
from semikhorn_dist.simulation.scattering import behind_bodies, with_scattering

SITE = sk.Site.checked(
    area=[[0, 0], [20, 0], [20, 12], [0, 12]],
    walls=[[[10, 0], [10, 7]]],
    stations=[{"x": 1, "y": 11}, {"x": 19, "y": 11}],
    users=400,
)
OPEN = SITE.but(walls=[], reflections=0)
MAST, USERS = np.array([1, 11, 2.0]), np.random.default_rng(0).uniform(2, 10, (300, 2))


def paths(site, users=USERS, height=0.0):
    return Radio(site).tracer.paths(MAST, users, np.full(len(users), height))


def test_typical_sets_each_flaw_that_the_file_does_not_and_the_examples_are_typical():
    typical = Flaws.of(SITE.but(realism="typical"))
    assert all(value != vars(Flaws())[name] for name, value in vars(typical).items()) and is_ideal(SITE)
    assert Flaws.of(SITE.but(realism="typical", scattered_share=0)).scattered_share == 0
    examples = (Path(__file__).parents[2] / "examples").glob("*.toml")
    assert {'realism = "typical"' in path.read_text() for path in examples} == {True}


@pytest.mark.parametrize("name", vars(Flaws()))
def test_a_sweep_can_vary_each_flaw_and_each_changes_the_csi(name):
    case = Case(SITE.but(users=200, tracks=1), sk.Settings(), Survey())
    varied = case.with_values({name: vars(Flaws.of(SITE.but(realism="typical")))[name]})
    before, after = (sk.simulate(each.site).stations[0].values[:] for each in (case, varied))
    assert varied.key != case.key and np.abs(after - before).max() > 0.1


def test_scattering_takes_its_share_comes_late_and_stays_with_the_place():
    def scattered(users):
        return with_scattering(paths(OPEN, users), users, OPEN, 0.4, np.random.default_rng(0))

    specular, found = paths(OPEN), scattered(USERS)
    powers = np.abs(found.gain) ** 2
    np.testing.assert_allclose(powers.sum(axis=1), specular.gain[:, 0] ** 2)
    np.testing.assert_allclose(powers[:, 1:].sum(axis=1) / powers.sum(axis=1), 0.4)
    late_ns = 1e9 * (found.length_m[:, 1:] - specular.length_m) / LIGHT_M_PER_S
    assert late_ns.min() > 0 and late_ns.mean() == pytest.approx(30, rel=0.1)
    np.testing.assert_allclose(scattered(USERS[7:9]).gain, found.gain[7:9])


def test_the_floor_and_the_ceiling_give_the_images_of_the_device():
    found = paths(OPEN.but(floor_loss_db=6, ceiling_m=6), np.array([[9.0, 5]]), 0.3)
    np.testing.assert_allclose(found.length_m[0], np.hypot(10, [3.5 - 1.8, 3.5 + 1.8, 12 - 3.5 - 1.8]))
    np.testing.assert_allclose(np.abs(found.gain * found.length_m)[0], [1, 0.501, 0.501], atol=1e-3)
    with pytest.raises(sk.InputError, match=r"ceiling_m is 3, but .* 3\.5 m"):
        Radio(OPEN.but(floor_loss_db=6, ceiling_m=3))


def test_a_body_blocks_the_paths_that_leave_through_it():
    direct = paths(OPEN, np.array([[9.0, 11], [9.0, 11]]))
    np.testing.assert_allclose(behind_bodies(direct, np.array([np.pi, 0]), 0.25, 20).gain / direct.gain, [[0.1], [1]])


def test_walkers_pause_and_sway_but_keep_off_the_walls_and_each_has_one_height():
    radio = Radio(SITE.but(realism="typical", users=4000, tracks=4, paused_share=0.3))
    walks = radio.dataset().positions.reshape(4, 1000, 3)
    steps = np.diff(walks[..., :2] @ [1, 1j])
    assert (steps == 0).mean() == pytest.approx(0.3, abs=0.1)
    assert np.median(np.abs(np.angle(steps[:, 1:] * steps[:, :-1].conj()))) > 0.005
    assert shapely.contains_xy(radio.floor.ground.buffer(1e-3), walks[..., 0], walks[..., 1]).all()
    assert not np.ptp(walks[..., 2], axis=1).any() and np.ptp(walks[..., 2]) > 0.1


def test_the_sizes_of_coupling_ripple_rolloff_and_drift():
    rng, tones = np.random.default_rng(0), np.linspace(3e9, 3.1e9, 65)
    leaks = coupling(np.pi * np.arange(3)[:, None] * [0, 1, 0], Flaws(isolation_db=20))
    np.testing.assert_allclose(np.abs(leaks[0]), [1, 0.1, 0.05])
    assert 20 * np.log10(np.abs(filters(500, tones, Flaws(ripple_db=1), rng))).std() == pytest.approx(1, rel=0.1)
    gains_db = 20 * np.log10(np.abs(filters(1, tones, Flaws(rolloff_db=3), rng)))
    np.testing.assert_allclose(gains_db[0, [0, 32, 64]], [-3, 0, -3], atol=1e-6)
    drift = drift_ns(np.arange(1e5), Flaws(clock_drift_ns=4), rng)
    assert drift.std() == pytest.approx(4, rel=0.1) and np.diff(drift).std() < 0.15


def test_an_array_of_any_shape_is_declared_in_the_dataset_with_its_tilt():
    places = [[0, 0, 0], [0, 0.05, 0], [0, 0, 0.04]]
    station = sk.simulate(
        SITE.but(stations=[{"x": 1, "y": 1, "tilt_deg": 90, "antenna_positions_m": places}])
    ).stations[0]
    np.testing.assert_allclose(
        np.diff(station.antenna_positions_m, axis=0), [[0, 0.05, 0], [0.04, -0.05, 0]], atol=1e-12
    )


def test_the_bound_counts_the_scattering():
    bounds = [Bound(SITE.but(scattered_share=share), USERS).of_site().mean() for share in (0, 1e-9, 0.1, 0.5)]
    assert bounds[1] == pytest.approx(bounds[0], rel=1e-3) and 2 * bounds[0] < bounds[2] < bounds[3] / 2
