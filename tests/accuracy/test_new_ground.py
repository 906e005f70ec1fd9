"""`locate` on tracks that the fit has not seen, which lead over ground where no fitted sample lies."""

import numpy as np
import pytest

from benchmarks.common import read_case
from semikhorn_dist import Anchors, SemiKhorn, Tracker
from semikhorn_dist.data import samples_of
from tests.support import errors_of, needs_shared, write_cases

pytestmark = [needs_shared, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.mark.parametrize(("name", "seed"), [("hall-raw+real-points20", 4), ("square-raw+real-points20", 5)])
def test_locate_is_no_worse_than_the_tracker_which_sees_no_later_sample(name, seed, tmp_path):
    write_cases(tmp_path, seed, name)
    case = read_case(tmp_path, name)
    is_old = case.dataset.tracks < np.unique(case.dataset.tracks)[-2]
    old, new = (samples_of(case.dataset, np.flatnonzero(own)) for own in (is_old, ~is_old))
    kept = case.anchors[is_old[case.anchors.samples]]
    fitted = SemiKhorn().fit(old, Anchors((is_old.cumsum() - 1)[kept.samples], kept.positions))
    batch, live = (errors_of(each.locate(new)[0], case.truth[~is_old]).mean() for each in (fitted, Tracker(fitted)))
    print(f"{name}: {batch:.3g} m, and {live:.3g} m live")
    assert batch < 1.2 * live
