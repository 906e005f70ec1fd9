import numpy as np
import pytest

from semikhorn_dist import Anchors, Dataset, InputError, SemiKhorn
from semikhorn_dist.solver.estimate.floors import decided
from semikhorn_dist.solver.model.tracks import Tracks
from tests.support import building

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_floors_are_learned_and_predicted_for_a_walker_who_takes_the_lift(tmp_path):
    """With powers. tests/actors has the same with ranges, and so with a map for each floor."""
    kind, limit = "rssi_dbm", 2.0
    (dataset, truth, floors), surveyed = building(kind), np.arange(0, 400, 9)
    fitted = SemiKhorn().fit(dataset, Anchors(surveyed, truth[surveyed], floors=floors[surveyed]))
    assert np.mean(fitted.floors_ == floors) > 0.98 and np.linalg.norm(fitted.positions_ - truth, axis=1).mean() < limit
    assert [(floor["name"], floor["anchors"]) for floor in fitted.summary_["floors"]] == [("attic", 22), ("ground", 23)]
    fitted.save(tmp_path / "run")
    loaded, (new, truth, floors) = SemiKhorn.load(tmp_path / "run"), building(kind, seed=1)
    assert np.mean(loaded.predict_floors(new) == floors) > 0.98
    assert np.linalg.norm(loaded.predict(new) - truth, axis=1).mean() < 1.3 * limit


def test_a_floor_with_one_anchor_is_still_told_apart():
    (dataset, truth, floors), surveyed = building("rssi_dbm"), np.array([*range(0, 200, 9), 300])
    with pytest.warns(UserWarning, match="beyond what the survey can vouch for"):
        fitted = SemiKhorn().fit(dataset, Anchors(surveyed, truth[surveyed], floors=floors[surveyed]))
    assert np.mean(fitted.floors_ == floors) > 0.9


def test_a_track_changes_floor_for_a_stretch_but_not_for_a_sample():
    truth = np.repeat([0, 1, 0], 20)
    chances = np.eye(2)[np.where(np.isin(np.arange(60), [5, 30]), 1 - truth, truth)]
    tracks = Tracks(np.arange(60), np.ones(59), np.zeros(59, bool), np.arange(60))
    assert decided([chances], tracks).tolist() == truth.tolist() != decided([chances], None).tolist()


def test_floors_must_be_whole_numbers_or_names():
    with pytest.raises(InputError, match="whole numbers or names"):
        anchors = Anchors(np.arange(3), np.eye(3, 2), floors=np.array([0, 1, np.nan]))
        SemiKhorn().fit(Dataset.from_array(np.full((9, 2), -50.0), "rssi_dbm"), anchors)
