import numpy as np
import pytest

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.inputs import read_inputs
from semikhorn_dist.io.options import JobOptions, SourceOptions
from tests.io.channels import noise

POSITIONS = np.random.default_rng(0).uniform(0, 50, (20, 3))
DEGREES = "sample,lat,lon\n0,48.1371,11.5761\n1,48.1379,11.5751\n2,48.1361,11.5771\n"


@pytest.fixture
def read(tmp_path):
    def read(positions="positions", **options):
        np.savez(tmp_path / "d.npz", csi=noise(20, 1, 2, 1), positions=POSITIONS)
        for name in options.keys() & {"anchors", "truth", "stations", "config"}:
            (tmp_path / name).write_text(options[name])
            options[name] = tmp_path / name
        return read_inputs(tmp_path / "d.npz", SourceOptions(positions=positions), JobOptions(**options))

    return read


def table(samples, first=0):
    return "sample,x,y\n" + "".join(f"{k + first},{POSITIONS[k, 0]},{POSITIONS[k, 1]}\n" for k in samples)


def test_positions_in_the_data_are_truth_and_never_anchors(read):
    inputs = read()
    assert len(inputs.anchors) == 0
    np.testing.assert_array_equal(inputs.truth, POSITIONS[:, :2])


def test_flags_take_precedence_over_the_config(read):
    settings = read(config="seed = 4\nperplexity = 9", seed=0).settings
    assert (settings.seed, settings.perplexity) == (0, 9)


def test_anchors_are_drawn_only_where_the_truth_is_known(read):
    inputs = read(truth=table(range(10)), anchor_fraction=0.5)
    assert len(inputs.anchors) == 5
    np.testing.assert_array_equal(inputs.anchors.positions, POSITIONS[inputs.anchors.samples, :2])
    assert np.isnan(inputs.truth[10:]).all() and inputs.anchors.samples.max() < 10


def test_numbering_from_1_shows_against_the_truth(read):
    anchors = table([2, 5, 11, 14], first=1)
    with pytest.raises(InputError, match=r"count samples from 1.*give --one-based"):
        read(anchors=anchors)
    assert read(anchors=anchors, one_based=True).anchors.samples.tolist() == [2, 5, 11, 14]


def test_truth_in_degrees_shares_the_map_of_the_anchors(read):
    inputs = read(anchors=DEGREES, truth=DEGREES + "3,48.2,11.6\n")
    np.testing.assert_array_equal(inputs.truth[:3], inputs.anchors.positions)


def test_the_datas_own_positions_are_not_scored_against_degrees(read):
    inputs = read(anchors=DEGREES)
    assert inputs.truth is None and inputs.projection is not None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"anchors": table(range(3)), "anchor_fraction": 0.1}, "Choose one"),
        ({"anchor_fraction": 0.1, "positions": "none"}, "Give --truth"),
        ({"anchors": DEGREES, "truth": table(range(20))}, "anchors gives latitude"),
        ({"method": "best"}, "'auto', 'paper', 'pca'"),
    ],
)
def test_contradictions_are_refused(read, options, message):
    with pytest.raises(InputError, match=message):
        read(**options)


def test_poses_stand_with_or_without_anchors(read):
    for anchors in ({}, {"anchors": "sample,x,y\n"}, {"anchors": table(range(3))}):
        inputs = read(stations="Station;X;Y;Z;facing_deg\n0;1,5;2;;270°\n", **anchors)
        np.testing.assert_array_equal(inputs.poses.positions, [[1.5, 2, np.nan]])
        assert (inputs.poses.stations.tolist(), inputs.poses.facing_deg.tolist()) == ([0], [270])
    with pytest.raises(InputError, match="no row with a position"):
        read(anchors="sample,x,y\n")


def test_poses_in_degrees_share_the_map_of_the_anchors_or_make_it(read):
    stations = "station,lat,lon\nStation 0,48.1379,11.5751\n"
    both = read(stations=stations, anchors=DEGREES)
    np.testing.assert_allclose(both.poses.positions[0, :2], both.anchors.positions[1])
    assert read(stations=stations).projection.latitude == 48.1379
    with pytest.raises(InputError, match=r"stations gives latitude and longitude, but .*anchors x and y"):
        read(stations=stations, anchors=table(range(3)))


@pytest.mark.parametrize(
    ("rows", "message"),
    [("1,0,0,0", "station 1 is out of range.*--one-based"), ("0,0,0,0\n0,0,0,9", "twice"), ("door,0,0,0", "a name in")],
)
def test_bad_poses_name_their_line(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(stations=f"station,x,y,facing_deg\n{rows}\n")
