"""The solver's constants are parameters of ``auto``, for one job at a time."""

import numpy as np
import pytest

from semikhorn_dist import Anchors, InputError, SemiKhorn, Settings, constants
from semikhorn_dist.jobs.job import Job
from semikhorn_dist.jobs.plan import Plan
from tests.support import ranged_walks


def fitted(**params):
    dataset, truth = ranged_walks(150, 1)
    return SemiKhorn(params=params, embedding=False).fit(dataset, Anchors(some := np.arange(0, 150, 6), truth[some]))


def test_a_constant_changes_the_fit_that_names_it_and_no_other():
    usual, changed, again = fitted(), fitted(readings_place=0.1), fitted(readings_place=constants.READINGS.place)
    assert not np.allclose(usual.radius90_, changed.radius90_) and not constants.changed()
    np.testing.assert_array_equal(usual.radius90_, again.radius90_)


def test_a_stage_can_be_left_out():
    names = [{line["name"] for line in each.summary_["stages"]} for each in (fitted(), fitted(stage_motion=False))]
    assert names[0] - names[1] == {"readings"}


def test_only_the_solver_works_again_for_another_value():
    dataset, truth = ranged_walks(50, 1)
    anchors = Anchors(np.arange(10), truth[:10])
    plans = [Plan(Job.of(dataset, anchors, Settings(params=each))) for each in ({}, {"mapping_keys": 400})]
    assert plans[0].key("solve") != plans[1].key("solve") and plans[0].key("merge") == plans[1].key("merge")


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"mapping_keys": 0.5}, "mapping_keys is 0.5, but needs a whole number from 80 to 8000"),
        ({"tracks_alike": 1.5}, "needs a number from 0.02 to 0.99"),
        ({"stage_motion": "no"}, "needs true or false"),
        ({"search_gates": 3}, "needs a list of 3 numbers"),
        ({"maping_keys": 400}, "Did you mean 'mapping_keys'"),
    ],
)
def test_a_value_that_the_solver_cannot_use_is_refused(params, message):
    with pytest.raises(InputError, match=message):
        fitted(**params)


def test_every_default_is_allowed():
    assert all(constants.checked(name, value) == value for name, value in constants.DEFAULTS.items())
