"""A floor plan as evidence."""

import numpy as np
import pytest
import shapely

from semikhorn_dist import Anchors, SemiKhorn, simulate
from semikhorn_dist.io.tables.sites import read_site

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
AREA, BLOCK = [[0, 0], [30, 0], [30, 20], [0, 20]], [[4, 4], [26, 4], [26, 16], [4, 16]]
STATIONS = "".join(f"[[stations]]\nx = {x}\ny = {y}\nantennas = 1\n" for x, y in ((1, 1), (29, 2), (28, 19), (2, 18)))
GROUND = shapely.Polygon(AREA, [BLOCK])


def plan(path, shift=0):
    area, block = (np.add(corners, [shift, 0]).tolist() for corners in (AREA, BLOCK))
    stations = f"[[stations]]\nx = {shift + 1}\ny = 1\n[[stations]]\nx = {shift + 29}\ny = 1\n" if shift else STATIONS
    path.write_text(f'area = {area}\nobstacles = [{block}]\nusers = 400\ntracks = 2\nreports = "rssi_dbm"\n{stations}')
    return path


@pytest.fixture(scope="module")
def corridor(tmp_path_factory):
    path = plan(tmp_path_factory.mktemp("plan") / "site.toml")
    dataset = simulate(read_site(path))
    anchors = Anchors.draw(dataset.positions, 0.05)
    return path, dataset, anchors, SemiKhorn().fit(dataset, anchors).positions_


def off_the_ground(positions):
    return 1 - shapely.contains_xy(GROUND, *positions.T).mean()


def test_positions_keep_to_the_corridor_and_are_no_worse_and_so_do_new_ones(corridor, tmp_path):
    path, dataset, anchors, free = corridor
    fitted = SemiKhorn().fit(dataset, anchors, floor_plan=path)
    before, after = (np.linalg.norm(each - dataset.positions, axis=1).mean() for each in (free, fitted.positions_))
    assert off_the_ground(fitted.positions_) < 0.01 < off_the_ground(free) and after <= before
    fitted.save(tmp_path / "run")
    assert off_the_ground(SemiKhorn.load(tmp_path / "run").predict(dataset)) < 0.01


def test_a_plan_of_another_place_is_named_and_moves_nothing(corridor, tmp_path):
    _, dataset, anchors, free = corridor
    with pytest.warns(UserWarning, match="off the floor plan's ground"):
        fitted = SemiKhorn().fit(dataset, anchors, floor_plan=plan(tmp_path / "other.toml", 500))
    np.testing.assert_array_equal(fitted.positions_, free)
