"""DataFrames, as scikit-learn takes them."""

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

from semikhorn_dist import Dataset, InputError, SemiKhorn
from semikhorn_dist.library.surveys import poses_of
from tests.support import STATIONS, distances


@pytest.fixture(scope="module")
def survey():
    truth = np.random.default_rng(0).random((120, 2)) * (40, 20)
    powers = pd.DataFrame((-40 - 25 * np.log10(2 + distances(truth))).round(), columns=[*"abcdefgh"][: len(STATIONS)])
    known = pd.DataFrame(truth, columns=["x", "y"]).astype("Float64").where(pd.Series(np.arange(120) < 40), axis=0)
    return powers.astype("Int64").mask(powers < -78), known


def test_columns_are_found_by_name_and_may_be_nullable(survey):
    powers, known = survey
    fitted = SemiKhorn(input="rssi_dbm").fit(powers, known[["y", "x"]])
    assert fitted.feature_names_in_.tolist() == [*powers.columns] and fitted.n_features_in_ == 8
    np.testing.assert_allclose(fitted.positions_[:40], known[:40].to_numpy(float))
    plain = fitted.predict(powers.to_numpy(float, na_value=np.nan))
    np.testing.assert_allclose(fitted.predict(powers[powers.columns[::-1]]), plain)
    table = fitted.set_output(transform="pandas").transform(powers[5:9])
    assert [*table.columns] == ["x", "y"] and [*table.index] == [5, 6, 7, 8]
    assert isinstance(fitted.predict(powers[5:9]), np.ndarray)
    for bad, fault in ((powers.assign(room="hall"), "'room'"), (powers.set_axis([*"stuvwxyz"], axis=1), "None of")):
        with pytest.raises(InputError, match=fault):
            fitted.predict(bad)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_fit_that_stops_early_warns_as_scikit_learn_does(survey):
    with pytest.warns(ConvergenceWarning):
        SemiKhorn(input="rssi_dbm", method="paper", max_iterations=1, restarts=1).fit(*survey)


@pytest.mark.parametrize("by", ["station", "index"])
def test_poses_are_found_by_the_names_of_their_rows_and_columns(by):
    dataset = Dataset.of_tables({"ranges_m": np.ones((2, 3))}, ["gate", "dock", "yard"])
    table = pd.DataFrame({"Y": [2, 4], "station": ["Yard", "gate"], "X": [1, 3], "facing_deg": [90, 180]})
    poses = poses_of(table if by == "station" else table.set_index("station"), dataset, None)[0]
    assert poses.stations.tolist() == [0, 2] and poses.facing_deg.tolist() == [180, 90]
    np.testing.assert_array_equal(poses.positions, [[3, 4, np.nan], [1, 2, np.nan]])
    with pytest.raises(InputError, match="as the data does"):
        poses_of(table.assign(station=["gate", "roof"]), dataset, None)
