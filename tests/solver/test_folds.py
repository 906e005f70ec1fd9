"""Nothing that a fold estimates may rest on the positions of the anchors that it hides."""

from dataclasses import replace

import numpy as np
import pytest

from semikhorn_dist import Anchors, SemiKhorn, Settings
from semikhorn_dist.methods import auto
from semikhorn_dist.solver.assess.folds import Folds
from semikhorn_dist.solver.auto.chain import solve_auto
from tests.solver.test_geometry import points, room


def test_a_hidden_anchors_position_has_no_effect_on_its_own_estimate(monkeypatch):
    problems, (dataset, truth) = [], room(antennas=2)

    def keep(problem, *_):
        problems.append(problem)
        raise InterruptedError

    monkeypatch.setattr(auto, "solve_auto", keep)
    with pytest.raises(InterruptedError):
        SemiKhorn().fit(dataset, points(truth, 18))
    problem, folds = problems[0], Folds.matched(problems[0], 3)
    own, positions = folds.hidden[0], problem.anchors.positions.copy()
    positions[own.argmax()] += (0.002, -0.001)
    moved = replace(problem, anchors=Anchors(problem.anchors.samples, positions))
    before, after = (solve_auto(each, Settings(), 16, folds) for each in (problem, moved))
    assert next(stage for stage in before.notes["stages"] if stage["name"] == "bearings")["used"]
    np.testing.assert_array_equal(after.held_out[own], before.held_out[own])
    assert (after.held_out[~own] != before.held_out[~own]).all()
