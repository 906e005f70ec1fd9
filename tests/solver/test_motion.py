"""The Kalman smoother against the same Gaussian model, solved densely."""

import numpy as np
from scipy.linalg import block_diag

from semikhorn_dist.solver.model.motion import smooth


def test_the_smoother_gives_the_exact_posterior():
    rng, count, speed = np.random.default_rng(0), 12, 0.7
    lasting = rng.normal(size=(count, 2, 2))
    fixes, factors = rng.normal(size=(count, 2)), np.triu(rng.uniform(0.5, 2, (count, 2, 2)))
    fresh, gaps, fading, accelerations = rng.uniform(0.2, 0.9, (4, count))
    gaps[6] = np.inf
    _, states, covariances = smooth(fixes, factors, fresh, lasting, gaps, fading, accelerations, speed, True)

    # Each state is the transition of the one before plus noise, or a start whose position is unknown.
    links, noises = np.eye(6 * count), []
    for i, (t, rho, q) in enumerate(zip(gaps[:-1], fading, accelerations, strict=False)):
        if np.isfinite(t):
            links[6 * i + 6 : 6 * i + 12, 6 * i : 6 * i + 6] = -np.kron([[1, t, 0], [0, 1, 0], [0, 0, rho]], np.eye(2))
            noises.append([[q * t**3 / 3, q * t**2 / 2, 0], [q * t**2 / 2, q * t, 0], [0, 0, 1 - rho**2]])
        else:
            noises.append(np.diag([1e12, speed**2, 1]))
    prior = block_diag(*(np.kron(np.linalg.inv(each), np.eye(2)) for each in [noises[6], *noises]))
    seen = block_diag(*np.concatenate([factors, 0 * factors, lasting], axis=2))
    weighted = seen.T / fresh.repeat(2)
    posterior = np.linalg.inv(links.T @ prior @ links + weighted @ seen)
    np.testing.assert_allclose(states.ravel(), posterior @ weighted @ (factors @ fixes[..., None]).ravel(), atol=1e-3)
    for i in range(count):
        np.testing.assert_allclose(covariances[i], posterior[6 * i : 6 * i + 2, 6 * i : 6 * i + 2], atol=1e-3)
