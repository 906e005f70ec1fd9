"""The equations: every gradient against finite differences, and the densities against their integrals."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

from semikhorn_dist.solver.model import priors
from semikhorn_dist.solver.model.belief import Belief, isotropic
from semikhorn_dist.solver.model.clocks import Clocks
from semikhorn_dist.solver.model.maps import Landmarks, Map, loaded, stored
from semikhorn_dist.solver.model.noise import residual
from semikhorn_dist.solver.model.observations import Path, Paths
from semikhorn_dist.solver.model.sources import Source, Sources, View, observe, pose_gradients
from tests.solver.scenes import differences, exact_world

ONE = Sources.of(1, x=0.3, y=-1, height=0.2, azimuth=0.7, spacing=0.9, shift=0.1, delay=2, direction_noise=0.02)
ONE.noise[0, 1] = 0.05
SOURCE, POINT = Source(*ONE.table[0]), np.array([0.8, 0.4])


def test_the_gradients_of_a_view_by_the_position_and_by_the_pose():
    view = observe(SOURCE, *POINT, 0.05)
    np.testing.assert_allclose(
        np.reshape(view[2:], (2, 2)), differences(lambda p: observe(SOURCE, *p, 0.05)[:2], POINT), atol=1e-8
    )
    by_pose = differences(
        lambda poses: observe(Source(*replace(ONE, poses=poses).table[0]), *POINT, 0.05)[:2], ONE.poses
    )
    np.testing.assert_allclose(pose_gradients(SOURCE, view, 0.05), by_pose, atol=1e-8)


def against(direction, length, blur=0.0):
    return residual(
        SOURCE, Path(direction, length, 1e-4, 1e-3, 1.0, 1.0, 0.0, np.nan), View(0, 0, 0, 0, 0, 0), 0.0, blur, blur
    )


@pytest.mark.parametrize("blur", [0, 0.001])
def test_the_densities_integrate_to_one_and_late_errors_are_the_likelier(blur):
    assert quad(lambda e: against(np.nan, e, blur).density, -np.inf, np.inf)[0] == pytest.approx(1, abs=1e-6)
    assert quad(lambda e: against(e, np.nan, blur).density, -1, 1)[0] == pytest.approx(1, abs=2e-3)
    assert against(np.nan, 0.2, blur).density > 1.3 * against(np.nan, -0.2, blur).density


@pytest.mark.parametrize("errors", [(0.03, 0.2), (-0.4, -0.01)])
def test_precision_times_error_is_the_gradient_of_the_cost(errors):
    found = against(*errors)
    gradient = differences(lambda e: -np.log(against(*e).density), np.array(errors))
    np.testing.assert_allclose(
        [found.direction_precision, found.length_precision] * np.array(errors), gradient, rtol=1e-6
    )


def test_the_priors_gradient_with_shared_and_held_variables():
    known, hardware, *_ = exact_world()
    sources, rng = known.sources, np.random.default_rng(0)
    given = np.column_stack([sources.poses[::3, :2] + 0.01, sources.poses[::3, 3] - 1.5, [0.3, 0.31, np.nan]])
    listed = priors.hardware_priors(sources, hardware, np.zeros(3)) + priors.pose_priors(sources, given)
    numbers = priors.unknowns(sources)
    assert numbers.max() + 1 == 3 * (7 + 5 + 5) and (numbers[1, 4:6] == numbers[0, 4:6]).all()

    def linearised(moves):
        return priors.linearised(listed, sources.poses + np.append(moves, 0)[numbers], numbers)

    moves = rng.normal(0, 0.005, numbers.max() + 1)
    _, gaps, jacobian = linearised(moves)
    np.testing.assert_allclose(
        -jacobian.T @ gaps, differences(lambda m: linearised(m)[0], moves, 1e-7), rtol=1e-4, atol=1e-4
    )


def test_a_beliefs_scatter_keeps_its_shape_and_a_light_far_mode_hardly_moves_it():
    covariances = np.array([[[[4, 1], [1, 1]], [[1, 0], [0, 1]]]]) * 1e-4
    belief = Belief(np.array([[[0, 0], [0, 10.0]]]), np.array([[1, 0.0]]), covariances)
    np.testing.assert_allclose(belief.scatter, covariances[:, 0])
    torn = replace(belief, weights=np.array([[0.99, 0.01]]))
    assert np.abs(torn.positions).max() < 1e-3 and np.trace(torn.scatter[0]) == pytest.approx(0.122**2, rel=0.01)


def test_links_whose_first_paths_were_put_at_zero_share_no_clock():
    _, hardware, paths, positions = exact_world(300)
    aligned = paths.with_lengths((paths.lengths - np.nanmin(paths.lengths, axis=2, keepdims=True)) % 40)
    alike = np.argsort(np.linalg.norm(positions[:, None] - positions, axis=2))[:, 1]
    assert Clocks.learn(aligned, replace(hardware, periods_m=np.full(3, 40.0)), alike).groups.tolist() == [0, 1, 2]


def test_clocks_are_found_to_be_shared_and_their_lengths_are_unwrapped():
    _, hardware, paths, positions = exact_world(300)
    periods, apart = np.full(3, 40.0), np.linalg.norm(positions[:, None] - positions, axis=2)
    wrapped = paths.with_lengths((paths.lengths + 39) % 40)
    clocks = Clocks.learn(wrapped, replace(hardware, periods_m=periods), np.argsort(apart)[:, 1])
    assert clocks.groups.tolist() == [0, 0, 1] and clocks.signs.tolist() == [1, 1, 1]
    left = (clocks.read(wrapped).lengths - clocks.equal_cables[:, None] - paths.lengths)[:, :2].reshape(300, -1)
    assert np.ptp(left.reshape(300, 2, -1), axis=2).max() < 1e-3
    assert np.ptp((left - left[:, :1] + 20) % 40, axis=1).max() < 1e-3
    assert (
        Clocks.learn(
            Paths(wrapped.values * [1, -1, 1, 1, 1, 1, 1, 1]),
            replace(hardware, periods_m=periods),
            np.argsort(apart)[:, 1],
        ).signs
        == -1
    ).all()


def test_a_map_comes_back_from_its_arrays():
    known = Map(Landmarks(np.eye(2), np.ones(2), 3.0), exact_world()[0])
    back = loaded(Map, stored(known))
    assert back.radio is None and back.landmarks.sharpness == 3 and back.paths.null == -np.inf
    np.testing.assert_equal(stored(back), stored(known))
    np.testing.assert_array_equal(back.paths.uncertainty, isotropic(np.zeros(1)))


def test_a_belief_gives_way_to_another_as_far_as_that_is_surer():
    chart, nearest = Belief.around(np.full((3, 2), 10.0), np.array([0.4, 1, 20])), Belief.around(np.zeros((3, 2)), 1)
    drawn = chart.drawn_to(nearest)
    np.testing.assert_allclose(drawn.positions[:, 0], [10, 5, 0], atol=1e-6)
    np.testing.assert_array_equal(drawn.widths, chart.widths)
