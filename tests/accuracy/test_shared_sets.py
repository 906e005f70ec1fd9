"""The accuracy that the project promises, with the anchors that come with the shared sets."""

import numpy as np
import pytest

from semikhorn_dist import SemiKhorn, Settings, score
from semikhorn_dist.library.local import chart_locally
from semikhorn_dist.solver.assess.folds import Folds
from tests.support import errors_of, needs_shared, shared_set

pytestmark = [needs_shared, pytest.mark.filterwarnings("ignore::UserWarning")]


def scored(name, **settings):
    dataset, anchors, truth = shared_set(name)
    fitted = SemiKhorn(**settings).fit(dataset, anchors)
    assert fitted.summary_["convergence"]["converged"]
    return score(fitted.positions_, truth, fitted.is_anchor_, fitted.radius90_)


def test_the_papers_method_reaches_the_papers_figures():
    found = scored("los", method="paper")
    assert found["mean_error"] <= 13.6 and min(found["trustworthiness"], found["continuity"]) >= 0.95


THIN = pytest.mark.xfail(reason="The default fronthaul costs this lone station with wide features a tenth: 0.073 m.")


@pytest.mark.parametrize(
    ("name", "limit", "budget"),
    [
        ("los", 0.021, None),
        ("munich", 1.2, None),
        ("oklahoma", 4.4, None),
        ("aalto", 0.285, None),
        ("techtile", 0.072, 1e6),
        pytest.param("techtile", 0.072, None, marks=THIN),
    ],
)
def test_auto_is_accurate_and_its_radii_hold(name, limit, budget):
    found = scored(name, bytes_per_link=budget)
    print(f"{name}: {found['mean_error']:.4g} m, and the radii hold {found['radius90_coverage']:.1%}")
    assert found["mean_error"] <= limit and 0.85 <= found["radius90_coverage"] <= 0.95


def test_hidden_anchors_are_missed_as_far_as_by_fits_that_never_saw_them(monkeypatch):
    """Fusion's weights rest on all anchors, and must not flatter the folds."""
    (dataset, anchors, _), made, matched = shared_set("aalto"), [], Folds.matched
    monkeypatch.setattr(Folds, "matched", lambda *given: made.append((given[0], matched(*given))) or made[-1][1])
    whole, blind = chart_locally(dataset, anchors, Settings()), np.full((dataset.samples, 2), np.nan)
    problem, folds = made[-1]
    for hidden in folds.hidden:
        own = problem.anchors.samples[hidden]
        blind[own] = chart_locally(dataset, anchors[~np.isin(anchors.samples, own)], Settings()).positions[own]
    shown, true = (errors_of(each[anchors.samples], anchors.positions).mean() for each in (whole.held_out, blind))
    assert shown > 0.95 * true
