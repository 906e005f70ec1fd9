import numpy as np
import pytest
import shapely

from semikhorn_dist import Settings, read_site
from semikhorn_dist.evaluation.outcome import Outcome
from semikhorn_dist.planning.bound import Bound
from semikhorn_dist.planning.case import Case, Survey
from semikhorn_dist.planning.geometry import Geometry
from semikhorn_dist.planning.layouts import along_walls, with_count
from semikhorn_dist.planning.outcome import FIGURES
from semikhorn_dist.planning.placement import Confirmed, Placement
from semikhorn_dist.reports.sites.plan import write_plan
from semikhorn_dist.simulation.radio import Radio
from semikhorn_dist.tuning.ledger import Ledger, Trial
from semikhorn_dist.tuning.study import StudyOptions
from tests.support import small_site

SQUARE = [[0, 0], [0, 10], [10, 10], [10, 0]]
HUDDLED = [{"x": 1, "y": y, "z": 3, "antennas": 4 + y} for y in range(1, 5)]


def poses(site):
    return np.array([[*array.place[:2], array.facing_deg % 360] for array in Radio(site).arrays])


def placement_of(site):
    return Placement(Case(site, Settings(), Survey()), StudyOptions(), 2)


def test_stations_along_the_walls_face_inwards_and_keep_their_hardware():
    site = small_site(area=SQUARE, walls=[], stations=HUDDLED)
    expected = [[0.2, 5, 0], [5, 0.2, 90], [5, 9.8, 270], [9.8, 5, 180]]
    np.testing.assert_allclose(sorted(poses(along_walls(site)).tolist()), expected)
    assert [(mount.z, mount.antennas) for mount in along_walls(site).stations] == [(3, str(n)) for n in range(5, 9)]
    added = with_count(site, 5).stations
    assert added[:4] == site.stations and added[4].x > 9 and added[4].y > 9 and added[4].antennas == "8"


def test_geometry_suggests_a_layout_with_a_far_lower_bound():
    site = small_site(stations=[{"x": 1, "y": y} for y in range(1, 4)])
    given, found = (
        Bound(each, Radio(site).users.positions).of_site().mean()
        for each in (site, *Geometry(site, Radio(site).floor).well_placed(1))
    )
    assert found < given / 4


def test_the_bound_turns_and_moves_a_proposal_a_little_and_for_the_better():
    given = along_walls(small_site(realism="typical", walls=[]))
    askew = given.but(stations=[mount.but(facing_deg=mount.facing_deg + 60) for mount in given.stations])
    polished, plain = Geometry(given, Radio(given).floor).polished(askew, 0.5), given.hardware.but(synchronised=False)
    before, after = (
        Bound(each.but(reflections=0, hardware=plain), Radio(given).users.positions).of_site().mean()
        for each in (askew, polished)
    )
    assert after < 0.9 * before and np.linalg.norm((poses(polished) - poses(askew))[:, :2], axis=1).max() < 0.51


def test_the_noise_of_a_trial_is_what_neither_layouts_nor_seeds_explain():
    placement, rng = placement_of(small_site()), np.random.default_rng(0)
    errors = np.exp(rng.normal(size=(40, 1)) + rng.normal(size=4) + rng.normal(0, 0.1, (40, 4)))
    errors[3, 1] = np.nan
    placement.narrow(placement.point(small_site()), errors)
    assert placement.noise == pytest.approx(0.1, rel=0.2)


def test_every_point_of_the_search_is_on_the_floor_and_names_its_layout():
    placement, rng = placement_of(small_site(obstacles=[[[2, 7], [7, 7], [7, 10], [2, 10]]])), np.random.default_rng(0)
    free = placement.floor.area - placement.floor.solid
    for _ in range(20):
        site = placement.case({name: rng.uniform(span.low, span.high) for name, span in placement.space.items()}).site
        assert shapely.contains_xy(free, poses(site)[:, :2]).all()
        np.testing.assert_allclose(poses(placement.case(placement.point(site)).site), poses(site), atol=2e-3)


def test_the_best_trials_play_off_on_seeds_that_neither_the_search_nor_the_check_has():
    placement = placement_of(small_site())
    entries = placement.play_off([Trial(number, {}, {}, error=error) for number, error in enumerate([5, 1, 4, 2, 3])])
    assert list(entries) == [1, 3, 4, 2]
    assert list(placement.play_off([Trial(n, {}, {}, error=n) for n in range(5)], [Trial(9, {}, {})])) == [9, 0, 1, 2]
    seeds = [case.site.seed for case in (placement.given, *placement.fresh(placement.given), *entries[1])]
    assert len(set(seeds)) == len(seeds) == 6


def test_a_winner_that_loses_on_fresh_seeds_is_not_advised(tmp_path):
    site = small_site()
    ledger, places = Ledger(tmp_path, placement_of(site)), [[1, 1, 1.0], [9, 9, 2.0]]
    for error in (2.0, 1.0):
        ledger.end(ledger.add({}), error)
    given, winner = (
        Confirmed(number, layout, [Outcome(dict.fromkeys(FIGURES, error), places), Outcome(reason="Lost.")])
        for number, layout, error in ((0, site, 2.0), (1, along_walls(site), 2.5))
    )
    warnings = []
    assert write_plan(tmp_path, "site.toml", ledger, given, winner, warnings)[0].startswith("Keep the given layout")
    assert read_site(tmp_path / "best.toml") == site and "2 runs on fresh seeds failed" in warnings[0]
    assert given.mean() == pytest.approx(2)
