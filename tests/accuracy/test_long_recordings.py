"""What a fit from key samples can do afterwards."""

from semikhorn_dist import Anchors, SemiKhorn, Tracker
from tests.support import errors_of, ranged_walks


def test_the_fit_of_a_long_recording_tracks_and_is_updated():
    (dataset, truth), (new, later) = ranged_walks(1500), ranged_walks(200, 1)
    fitted = SemiKhorn(key_samples=400).fit(dataset, Anchors.draw(truth, 0.02))
    assert errors_of(fitted.positions_, truth).mean() < 0.35
    assert errors_of(Tracker(fitted).locate(new)[0], later).mean() < 0.5
    assert errors_of(fitted.partial_fit(new).positions_, later).mean() < 0.35
