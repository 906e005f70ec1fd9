"""Data that is legal but awkward."""

from dataclasses import replace

import numpy as np
import pytest

from semikhorn_dist import Anchors, Dataset, InputError, SemiKhorn
from tests.support import small_scene

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")


@pytest.fixture(params=["auto-dense", "auto-sparse", "paper-dense", "paper-sparse"])
def fit(request):
    method, path = request.param.split("-")
    return SemiKhorn(method=method, path=path, restarts=1).fit


def assert_useful(fitted, truth, anchors, rows=slice(None), auto=2, paper=24):
    """Everyone is placed, within the method's limit in metres. Guessing the centre gives 67."""
    limit = auto if fitted.method == "auto" else paper
    assert np.isfinite(fitted.positions_[rows]).all() and np.isfinite(fitted.radius90_[rows]).all()
    assert np.linalg.norm(fitted.positions_ - truth, axis=1)[rows][~fitted.is_anchor_[rows]].mean() < limit
    assert fitted.summary_["convergence"]["affinity"]["converged"]


def warned(fitted):
    return " ".join(fitted.summary_["warnings"])


def test_more_identical_samples_than_the_perplexity(fit):
    csi, anchors, truth = small_scene()
    csi[:100], truth[:100] = csi[0], truth[0]
    anchors = Anchors(anchors.samples, truth[anchors.samples])
    assert_useful(fit(csi, anchors), truth, anchors)


def test_all_samples_equal(fit):
    csi, anchors, _ = small_scene(users=60)
    fitted = fit(np.broadcast_to(csi[0], csi.shape), anchors)
    assert "All samples are alike" in warned(fitted) and np.isfinite(fitted.positions_).all()


@pytest.mark.parametrize("gain", [1e12, 1e-12])
def test_one_sample_far_stronger_or_weaker_than_the_rest(fit, gain):
    csi, anchors, truth = small_scene()
    csi[5] *= gain
    assert_useful(fit(csi, anchors), truth, anchors, np.arange(240) != 5, paper=33)


def test_a_sample_and_an_anchor_that_no_station_heard(fit):
    csi, anchors, truth = small_scene()
    silent = np.setdiff1d(np.arange(240), anchors.samples)[3]
    csi[[silent, anchors.samples[0]]] = 0
    fitted = fit(csi, anchors)
    assert np.isnan(fitted.positions_[silent]).all() and fitted.summary_["unplaced"] == {
        "unheard": 1,
        "cut_off": 0,
    }
    assert_useful(fitted, truth, anchors, np.arange(240) != silent)


def test_a_station_that_heard_nobody(fit):
    csi, anchors, truth = small_scene(stations=4)
    csi[:, 1] = 0
    fitted = fit(csi, anchors)
    assert "'station 1' heard no sample" in warned(fitted) and fitted.summary_["stations"][1]["weight"] == 0
    assert_useful(fitted, truth, anchors)
    assert np.isfinite(fitted.predict(small_scene(stations=4)[0][:5])).all()


@pytest.mark.parametrize("both_anchored", [False, True])
def test_groups_that_share_no_station(fit, both_anchored):
    csi, anchors, truth = small_scene(stations=4)
    east = truth[:, 0] > 0
    csi[east, 2:] = csi[~east, :2] = 0
    anchors = anchors if both_anchored else anchors[east[anchors.samples]]
    fitted = fit(csi, anchors)
    assert_useful(fitted, truth, anchors, east | both_anchored)
    if not both_anchored:
        assert np.isnan(fitted.positions_[~east]).all() and fitted.summary_["unplaced"]["cut_off"] == (~east).sum()
        assert "Survey an anchor among them" in warned(fitted) and np.isnan(fitted.predict(csi[~east])).all()


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_nan_and_infinity(fit, value):
    csi, anchors, _ = small_scene()
    csi[31, 2, 4, 1] = value
    with pytest.raises(InputError, match="Sample 31 at 'station 2' holds NaN or infinity"):
        fit(csi, anchors)


def test_ten_samples_and_three_anchors(fit):
    csi, anchors, _ = small_scene(users=10, fraction=0.3)
    fitted = fit(csi, anchors)
    assert np.abs(fitted.positions_).max() < 200 and np.isfinite(fitted.radius90_).all()
    assert np.abs(fitted.predict(csi)).max() < 200


@pytest.mark.parametrize(
    ("options", "auto", "paper"),
    [({"stations": 1}, 6, 43), ({"antennas": 1}, 14, 38), ({"antennas": 2, "snapshots": 1}, 7, 13)],
)
def test_one_station_or_one_antenna(fit, options, auto, paper):
    csi, anchors, truth = small_scene(**options)
    assert_useful(fit(csi, anchors), truth, anchors, auto=auto, paper=paper)


def test_planar_arrays_and_stations_of_different_sizes(fit):
    csi, anchors, truth = small_scene()
    first, second, third = Dataset.from_array(csi).stations
    planar = replace(first, values=np.concatenate([first.values, 1j * first.values], axis=1), array_rows=2)
    assert_useful(fit(Dataset((planar, replace(second, values=second.values[:, :5]), third)), anchors), truth, anchors)


def test_anchors_on_one_line_are_warned_of(fit):
    csi, anchors, _ = small_scene(users=60)
    assert "one line" in warned(fit(csi, Anchors(anchors.samples, anchors.positions[:, [0, 0]])))


def test_every_sample_an_anchor(fit):
    csi, _, truth = small_scene(users=30)
    assert (fit(csi, truth).positions_ == truth).all()
