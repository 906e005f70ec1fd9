"""The likelihoods' normal equations against finite differences, and the adjustment against SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from semikhorn_dist.numerics.least_squares import Stop, minimise
from semikhorn_dist.solver.estimate import path_likelihood
from semikhorn_dist.solver.estimate.adjustment import Bundle, KeyPriors
from semikhorn_dist.solver.estimate.localising import evidence_at, explained, localise, with_doubts
from semikhorn_dist.solver.estimate.path_search import PathFactor, search_paths
from semikhorn_dist.solver.estimate.radio import RadioFactor, fit_radio, search_radio
from semikhorn_dist.solver.model.belief import Belief, inverted, isotropic
from semikhorn_dist.solver.model.maps import Landmarks, Map, stored
from semikhorn_dist.solver.model.observations import Observations, Paths
from semikhorn_dist.solver.search import Prior, climbed, sharpening
from semikhorn_dist.solver.start import ransac
from tests.solver.scenes import differences, exact_world


def keys_of(known, paths, positions):
    return explained(known, paths, Belief.around(positions, 0.02))


def test_the_gradient_of_the_paths_likelihood_and_its_vectorised_twin():
    known, _, paths, positions = exact_world(1)
    factor = PathFactor(known, paths.table, 3, np.zeros(1, int), Prior(positions + 0.01, isotropic(np.full(1, 0.1))))
    state = np.append(positions, keys_of(known, paths, positions).clocks)[None] + 0.004
    sharp = np.zeros((1, 2, 2)), np.zeros(1)

    def at(state):
        return path_likelihood.linearise(*factor.matched, state, *sharp, 0.0)

    of_position, of_clocks = at(state)
    gradient = np.append(of_position[0, 3:5], of_clocks[0, :, 3])
    np.testing.assert_allclose(gradient, differences(lambda s: at(s)[0][0, 5], state), rtol=1e-5)
    scanned = path_likelihood.scan(*factor.matched, state[..., None].repeat(16, axis=2), *sharp)
    np.testing.assert_allclose(scanned[0], of_position[0, 5])


def test_the_search_multiplies_its_factors_and_integrates_them_over_the_prior():
    class Gaussian:
        def __init__(self, *arguments):
            self.density = Prior(*arguments)

        def linearised(self, points, blurs):
            return self.density.linearised(points)

    centres, covariances = np.array([[0, 0], [1, 0], [0, 2.0]]), np.array([np.eye(2), [[2, 1], [1, 1]], np.eye(2) / 4])
    prior, *factors = Prior(centres[:1], covariances[:1]), *map(Gaussian, centres[1:, None], covariances[1:, None])
    peaks, precisions = climbed(factors, prior, np.array([[5.0, 5]]), sharpening(0.4, 8)), np.linalg.inv(covariances)
    covariance = np.linalg.inv(precisions.sum(axis=0))
    np.testing.assert_allclose(peaks.covariances[0], covariance, rtol=1e-4)
    np.testing.assert_allclose(peaks.points[0], covariance @ np.einsum("fab,fb->a", precisions, centres), rtol=1e-4)
    grid = np.mgrid[-6:6:0.05, -6:6:0.05].reshape(2, -1).T
    logs = sum(
        np.log(2 * np.pi) + multivariate_normal(*each).logpdf(grid) for each in zip(centres, covariances, strict=True)
    )
    assert peaks.evidence[0] == pytest.approx(np.log(np.exp(logs).sum() * 0.05**2 / (2 * np.pi)), abs=1e-3)


def test_localising_is_pure_finds_the_positions_and_gives_their_covariances():
    known, _, paths, positions = exact_world(300)
    whole, seen = (
        Map(Landmarks(positions, np.ones(300), 1.0), known),
        Observations(paths, np.zeros((300, 3, 1)), np.empty((300, 3, 0))),
    )
    prior, before = Belief.around(positions + 0.1, 0.15), {k: v.copy() for k, v in stored(whole).items()}
    found = localise(whole, seen, prior)[0]
    np.testing.assert_equal(stored(whole), before)
    np.testing.assert_allclose(localise(whole, seen[7:9], prior[7:9])[0].points, found.points[7:9], atol=1e-12)
    errors = found.positions - positions
    squares = np.einsum("sa,sab,sb->s", errors, inverted(found.covariances[:, 0]), errors)
    assert np.linalg.norm(errors, axis=1).mean() < 0.012 and 1 < np.median(squares) < 2.2


def test_a_fix_with_unusually_poor_evidence_is_tempered_but_never_beyond_its_prior():
    known, _, paths, positions = exact_world(40)
    known, values = replace(known, grid=np.array([0, 0, 0.05])), paths.values.copy()
    values[:5, :, 1:, :2] = np.random.default_rng(0).uniform(-1, 1, (5, 3, 2, 2))
    paths, prior = Paths(values), Belief.around(positions, 0.03)
    fixes = search_paths(known, paths, prior).belief
    usual = np.quantile((evidence := evidence_at(known, paths, fixes))[5:], 0.1)
    before, after = (
        with_doubts(replace(known, usual_evidence=u), evidence, fixes, prior).widths[:, 0] for u in (0, usual)
    )
    assert (after[:5] > 1.5 * before[:5]).all() and np.median(after[5:] / before[5:]) == pytest.approx(1)
    assert after.max() <= prior.expected_error.max()


def test_a_new_sample_without_evidence_keeps_its_priors_error_whatever_the_radio_map_says():
    known, _, paths, positions = exact_world(300)
    prior, descriptors = Belief.around(positions, 0.03), np.sin(3 * positions[:, None] + np.arange(3)[:, None])
    usual = np.quantile(evidence_at(known, paths, search_paths(known, paths, prior).belief), 0.1)
    descriptors += np.random.default_rng(0).normal(0, 0.003, descriptors.shape)
    descriptors = np.dstack([descriptors, descriptors**2, descriptors**3, np.cos(descriptors)])
    radio, values = fit_radio(positions, np.ones(300), descriptors, 8), paths.values.copy()
    values[:5] = np.nan
    whole = Map(Landmarks(positions, np.ones(300), 1.0), replace(known, usual_evidence=usual), radio)
    shares = (
        localise(whole, Observations(Paths(values), descriptors, np.empty((300, 3, 0))), prior)[0].expected_error
        / prior.expected_error
    )
    assert shares[:5].min() >= 1 and np.median(shares[5:]) < 0.5


def test_one_bearing_gives_a_long_covariance_along_it():
    known, _, paths, positions = exact_world(1)
    values = np.full_like(paths.values, np.nan)
    values[0, 0, 0] = paths.values[0, 0, 0] * [1, np.nan, 1, 0, 1, 1, 1, 1]
    variances, axes = np.linalg.eigh(
        search_paths(known, Paths(values), Belief.around(positions, 0.2)).belief.covariances[0, 0]
    )
    towards = positions[0] - known.sources.poses[0, :2]
    assert variances[1] > 50 * variances[0] and abs(axes[:, 1] @ towards) > 0.99 * np.linalg.norm(towards)


@pytest.fixture(params=[(0, 0, 0), (0, 1, 2)], ids=["one clock", "three clocks"])
def bundle(request):
    known, hardware, paths, positions = exact_world(12, request.param)
    keys = keys_of(known, paths, positions)
    assert (keys.owners.reshape(12, 9) == np.arange(9)).mean() > 0.97 and np.median(keys.chances) > 0.99
    return Bundle(known, keys, KeyPriors(positions, np.full(12, 0.1), np.arange(12) < 8, 0.01), hardware)


def test_the_schur_complement_steps_downhill_by_the_costs_own_gradient(bundle):
    start = bundle.start + np.random.default_rng(0).normal(0, 0.002, bundle.start.shape)
    here = bundle.linearise(start)
    gradient = differences(lambda values: bundle.linearise(values).cost[0], start, 1e-7)
    np.testing.assert_allclose(-here.gradient, gradient, rtol=1e-4, atol=1e-3)
    assert bundle.linearise(start + here.step).cost < here.cost


def test_the_adjustment_ends_at_a_minimum_that_scipy_cannot_better(bundle):
    found = minimise(bundle.linearise, bundle.start, 500, 1e-9)

    def cost(values):
        here = bundle.linearise(values[None])
        return here.cost[0], -here.gradient

    theirs = minimize(cost, bundle.start[0], jac=True, method="BFGS")
    assert found.stops[0] == Stop.CONVERGED and found.cost[0] == pytest.approx(theirs.fun, abs=1e-4)
    np.testing.assert_allclose(bundle.unpacked(found.values[0])[1], bundle.unpacked(theirs.x)[1], atol=1e-4)


def test_the_gradient_of_a_guessed_sources_score():
    known, _, paths, positions = exact_world(40)
    keys = keys_of(known, paths, positions)
    seen = ransac.Sightings.of(keys, np.arange(40), 0, keys.clocks[:, 0], keys.paths.found[:, 0] & [0, 1, 0] > 0)
    guess, equations = replace(known.sources[[1]], poses=known.sources.poses[[1]] + 0.002), np.zeros((1, 8, 7))
    assert ransac.evaluate(guess.table, seen.table, equations)[0] > 100
    gradient = differences(lambda poses: ransac.scores(replace(guess, poses=poses), seen)[0], guess.poses)
    np.testing.assert_allclose(equations[0, 7], gradient, rtol=0.02)


def test_the_radio_maps_gradient_and_its_inverse():
    rng = np.random.default_rng(0)
    points, waves = rng.uniform(-1, 1, (600, 2)), rng.normal(size=(2, 3 * 10))
    descriptors = (np.sin(points @ waves) + rng.normal(0, 0.02, (600, 30))).reshape(600, 3, 10)
    descriptors[::7, 1] = np.nan
    known, prior = fit_radio(points, np.ones(600), descriptors, 8), Belief.around(points + 0.05, 0.2)
    factor, start, sharp = RadioFactor.of(known, descriptors[:1], np.zeros(1, int)), points[:1] + 0.03, np.zeros(1)
    gradient = differences(lambda p: factor.linearised(p, sharp)[0, 5], start, 1e-5)
    np.testing.assert_allclose(factor.linearised(start, sharp)[0, 3:5], gradient, rtol=1e-3)
    assert np.linalg.norm(search_radio(known, descriptors, prior).positions - points, axis=1).mean() < 0.015
