"""A large floor is cut into regions, which other nodes can solve."""

import pickle

import numpy as np
import pytest
from ray import cloudpickle

from semikhorn_dist import Anchors, SemiKhorn, simulate
from semikhorn_dist.data import samples_of
from semikhorn_dist.numerics.sharing import in_turn, shared_out, sharing
from semikhorn_dist.solver import parts
from tests.support import errors_of, room


def on_copies(pieces):
    return (pickle.loads(cloudpickle.dumps(pickle.loads(cloudpickle.dumps(piece))(on_copies))) for piece in pieces)


def test_pieces_are_done_only_when_asked_for_and_their_time_is_not_the_tasks_own():
    done = []

    def piece(size):
        done.append(size)
        return sum(shared_out(lambda n: sum(range(n)), [size, size]))

    with sharing(in_turn) as spent:
        results = shared_out(piece, [10**6, 10, 20])
        assert next(results) == 10**6 * (10**6 - 1) and done == [10**6]
    ((first,),) = spent.batches
    assert [len(batch) for batch in first.batches] == [2] and spent.own + first.own < first.batches[0][0].own


def test_regions_have_equally_many_places_and_are_compact():
    places = np.mgrid[:12, :4].reshape(2, -1).T
    assert parts._cut(places, 3).tolist() == (places[:, 0] // 4).tolist()


@pytest.mark.filterwarnings("error::UserWarning")
def test_each_region_has_its_own_map_and_stations_wherever_it_is_solved(tmp_path):
    hung = [{"x": x + dx, "y": y, "antennas": 6} for dx in (0, 20) for x, y in ((1, 1), (19, 2), (9, 14))]
    walls = {"walls": [[[20, 0], [20, 14.5]]], "wall_loss_db": 60, "area": [[0, 0], [40, 0], [40, 15], [0, 15]]}
    whole = simulate(room(stations=hung, users=560, tones=32, **walls))
    dataset, new, truth = samples_of(whole, np.arange(500)), samples_of(whole, np.arange(500, 560)), whole.positions
    anchors = Anchors.draw(truth[:500], 0.12)
    params = {"mapping_region_stations": 3, "mapping_region_anchors": 20}
    with sharing(on_copies) as spent:
        fitted = SemiKhorn(params=params).fit(dataset, anchors)
    np.testing.assert_array_equal(fitted.positions_, SemiKhorn(params=params).fit_predict(dataset, anchors))
    assert [len(batch) for batch in spent.batches] == [2] and errors_of(fitted.positions_, truth[:500]).mean() < 0.1
    learned = [[line["pose"]["x"], line["pose"]["y"]] for line in fitted.summary_["stations"]]
    assert errors_of(np.array(learned), [[each["x"], each["y"]] for each in hung]).max() < 0.5
    fitted.save(tmp_path)
    loaded = SemiKhorn.load(tmp_path)
    assert min(len(model.stations) for model in loaded._fitted.model.placer.stored) < 6
    assert errors_of(loaded.predict(new), truth[500:]).mean() < 0.15
