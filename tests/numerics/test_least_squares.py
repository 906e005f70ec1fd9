import numpy as np
from scipy.optimize import least_squares

from semikhorn_dist.numerics.least_squares import Quadratic, Stop, minimise
from semikhorn_dist.numerics.randomness import keyed_uniform

TIMES = np.linspace(0, 2, 9)
CURVES = np.array([[2], [0.5]]) * np.exp(np.array([[-1], [1.5]]) * TIMES) + np.sin(9 * TIMES) / 20


def residuals(values, curve):
    return curve - values[0] * np.exp(values[1] * TIMES)


def linearise(batch, problems):
    errors = [residuals(values, CURVES[n]) for values, n in zip(batch, problems, strict=True)]
    slopes = [np.exp(rate * TIMES)[:, None] * np.column_stack([1 + 0 * TIMES, size * TIMES]) for size, rate in batch]
    steps = [np.linalg.lstsq(*pair)[0] for pair in zip(slopes, errors, strict=True)]
    return Quadratic(np.square(errors).sum(axis=1) / 2, np.array(steps))


def test_each_problem_of_a_batch_ends_where_scipy_does():
    found = minimise(linearise, np.array([[1.0, 0], [1, -2]]), 100, 1e-14)
    assert (found.stops == Stop.CONVERGED).all()
    np.testing.assert_allclose(found.values, [least_squares(residuals, [1, 0], args=(c,)).x for c in CURVES], atol=1e-5)


def test_no_step_raises_the_cost_and_the_solver_says_why_it_stopped():
    start = np.array([[1.0, 0], [1, -2]])
    found = minimise(linearise, start, 1, 0)
    assert found.stops.tolist() == [Stop.STEP_LIMIT, Stop.NO_DESCENT]
    assert found.cost[0] < linearise(start, [0, 1]).cost[0] and (found.values[1] == start[1]).all()


def test_a_retry_shortens_a_step_that_overshoots():
    start = np.array([[1.0, -2]])
    stuck, retried = (minimise(lambda v, _: linearise(v, [1]), start, 1, 0, retries=count) for count in (0, 4))
    assert (stuck.values == start).all() and retried.cost < stuck.cost


def test_a_key_keeps_its_random_number_whatever_the_others():
    drawn = keyed_uniform(np.arange(10_000), 3)
    assert (keyed_uniform(np.array([77, 5]), 3) == drawn[[77, 5]]).all()
    assert abs(drawn.mean() - 0.5) < 0.01 and abs(np.corrcoef(drawn, keyed_uniform(np.arange(10_000), 4))[0, 1]) < 0.03
