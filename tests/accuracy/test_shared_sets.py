"""The accuracy that the project promises, with the anchors that come with the shared sets."""

import pytest

from semikhorn_dist import SemiKhorn, score
from tests.support import needs_shared, shared_set

pytestmark = [needs_shared, pytest.mark.filterwarnings("ignore::UserWarning")]


def scored(name, **settings):
    dataset, anchors, truth = shared_set(name)
    fitted = SemiKhorn(**settings).fit(dataset, anchors)
    assert fitted.summary_["convergence"]["converged"]
    return score(fitted.positions_, truth, fitted.is_anchor_, fitted.radius90_)


def test_the_papers_method_reaches_the_papers_figures():
    found = scored("los", method="paper")
    assert found["mean_error"] <= 13.6 and min(found["trustworthiness"], found["continuity"]) >= 0.95


@pytest.mark.parametrize(
    ("name", "limit"), [("los", 0.021), ("munich", 1.2), ("oklahoma", 4.4), ("aalto", 0.285), ("techtile", 0.072)]
)
def test_auto_is_accurate_and_its_radii_hold(name, limit):
    found = scored(name)
    assert found["mean_error"] <= limit and 0.85 <= found["radius90_coverage"] <= 0.95
