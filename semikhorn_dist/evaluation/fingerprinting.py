"""The supervised baseline that works on features: a Gaussian process from one family and the powers."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from semikhorn_dist.data import Anchors, Dataset
from semikhorn_dist.evaluation.baselines import ridge_regression
from semikhorn_dist.settings import Settings
from semikhorn_dist.station.dissimilarity import LocalDissimilarity
from semikhorn_dist.station.measurements import measure_power, median_power

_FAMILIES = ("transport", "log_euclidean", "log_spectrum")


def feature_process(dataset: Dataset, anchors: Anchors) -> np.ndarray:
    """The family, the weight of the powers, the kernel, its length and the noise are chosen by leave-one-out."""
    squares = dict.fromkeys((*_FAMILIES, "power"), np.zeros((dataset.samples, len(anchors))))
    for station in dataset.stations:
        power = measure_power(station)
        metric = LocalDissimilarity(Settings(), median_power(power), dict.fromkeys(squares, 1.0))
        for name, single in metric.features(station).items():
            rows = single.astype(np.float64)
            if name == "power":
                rows[power == 0] = rows.min() - 1
            lengths = np.square(rows).sum(axis=1)
            added = lengths[:, None] + lengths[anchors.samples] - 2 * rows @ rows[anchors.samples].T
            squares[name] = squares[name] + added.clip(0)
    squares = {name: values / (values.mean() or 1) for name, values in squares.items()}
    return min((ridge_regression(kernel, anchors) for kernel in _kernels(squares)), key=lambda fit: fit[0])[1]


def _kernels(squares: dict[str, np.ndarray]) -> Iterator[np.ndarray]:
    """Matérn kernels of smoothness 1/2 and 5/2."""
    for name, weight, length in product(_FAMILIES, (0.1, 1, 5), (0.3, 1.5)):
        distance = np.sqrt((squares[name] + weight * squares["power"]) / (1 + weight)) / length
        decay = np.exp(-distance)
        yield decay
        yield decay * (1 + distance + distance**2 / 3)
