"""Updates that take several fits each."""

import numpy as np
import pytest

from benchmarks.common import read_case
from semikhorn_dist import Anchors, SemiKhorn
from semikhorn_dist.data import samples_of
from tests.support import errors_of, needs_shared, ranged_walks, write_cases


@pytest.mark.filterwarnings("ignore")
def test_updates_take_in_new_ground_keep_the_old_and_stay_bounded():
    whole, truth = ranged_walks(600)
    west, east = np.flatnonzero(truth[:, 0] < 20)[:150], np.flatnonzero(truth[:, 0] >= 20)[:160]
    fitted = SemiKhorn().partial_fit(samples_of(whole, west), Anchors.draw(truth[west], 0.15))
    assert fitted.is_unfamiliar(samples_of(whole, east)).mean() > 0.5
    fitted.partial_fit(samples_of(whole, east), Anchors.draw(truth[east], 0.05)).partial_fit(samples_of(whole, east))
    assert not fitted.summary_["changes"] and fitted._fitted.record.job.samples <= 160 + 150 + 22 + 8
    for rows in (west, east):
        assert errors_of(fitted.predict(samples_of(whole, rows)), truth[rows]).mean() < 0.6
        assert fitted.is_unfamiliar(samples_of(whole, rows)).mean() < 0.1


@needs_shared
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_updates_go_on_when_a_rarely_heard_station_has_no_sample_left(tmp_path):
    names = [f"library-month{month}" for month in (1, 2, 3)]
    write_cases(tmp_path, 3, *names)
    first, *later = (read_case(tmp_path, name) for name in names)
    fitted = SemiKhorn().fit(first.dataset, first.anchors)
    usual = errors_of(fitted.positions_, first.truth)[~fitted.is_anchor_].mean()
    for case in later:
        assert errors_of(fitted.partial_fit(case.dataset).positions_, case.truth).mean() < 1.2 * usual
