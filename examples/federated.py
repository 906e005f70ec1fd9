"""A whole method of your own, with rounds. Each station learns from its own CSI, which never leaves it.

A position is the sum of one regression at each station. In each round the solver sends what the sum still misses the
anchors by, and each station learns a share of that.

    semikhorn run DATA --anchors anchors.csv --method examples/federated.py:boosting --out RUN
"""

import numpy as np
from scipy.spatial.distance import cdist

from semikhorn_dist import Links, Stations, Survey


def boosting(stations: Stations, survey: Survey, rounds: int = 30, ridge: float = 0.3) -> np.ndarray:
    known = survey.anchors[survey.is_anchor]
    stations.map(prepare, (np.flatnonzero(survey.is_anchor), ridge))
    missed = known - known.mean(axis=0)
    for _ in range(rounds):
        missed = missed - sum(stations.map(learn, missed / len(stations)))
    return known.mean(axis=0) + sum(stations.map(predict))


def prepare(links: Links, message: tuple[np.ndarray, float]) -> None:
    anchors, ridge = message
    rows = (links.covariance / links.power.clip(1e-300)[:, None, None]).reshape(len(links), -1).view(float)
    distances = cdist(rows, rows[anchors])
    kernel = np.exp(-distances / distances.mean()) * links.heard[:, None]
    inverse = np.linalg.inv(kernel[anchors] + ridge * np.eye(len(anchors)))
    links.state.update(kernel=kernel, anchors=anchors, inverse=inverse, weights=0)


def learn(links: Links, missed: np.ndarray) -> np.ndarray:
    """Returns what this step adds to the anchors' positions."""
    state = links.state
    step = state["inverse"] @ missed
    state["weights"] += step
    return state["kernel"][state["anchors"]] @ step


def predict(links: Links, message: None) -> np.ndarray:
    return links.state["kernel"] @ links.state["weights"]
