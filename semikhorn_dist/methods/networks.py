"""Neural networks: three charts and a fingerprint. They are trained with PyTorch, and place samples without it.

Each sees the leading ``inputs`` principal components of the features. Training adds ``noise`` to them, as a fraction of
the first component's spread, against overfitting. Anchors only give the charts a frame.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from semikhorn_dist.errors import Inapplicable
from semikhorn_dist.fusion.chart_input import ChartInput, Featured
from semikhorn_dist.methods.geodesics import geodesics
from semikhorn_dist.methods.inputs import balanced, components
from semikhorn_dist.parts.part import placed_by
from semikhorn_dist.parts.survey import mapped

if TYPE_CHECKING:
    from torch import Tensor

Loss = Callable[[Callable[[np.ndarray], "Tensor"], float], "Tensor"]
"""A training loss. Its arguments are a function from sample numbers to outputs, and the fraction of training done."""

_BATCH = 256
"""The samples in each of a batch's two sets. A chart's loss takes all pairs between them, at little extra cost."""
_INPUTS = 256
"""The default number of principal components that a network sees. More add little but time."""
_NARROWING = (4, 2, 1, 1)
"""The factors on the triplets' window in each quarter of the training. A wide one first keeps the chart from
twisting."""


def _forward(samples: Featured) -> np.ndarray:
    """The outputs of the network that is kept in the state."""
    state = samples.state
    values = components(samples, balanced(samples), 0)
    layers = [state[name] for name in state if name.startswith("layer")]
    for layer in layers[:-1]:
        values = mapped(values, layer).clip(0)
    points = mapped(values, layers[-1]).astype(np.float64)
    return mapped(points, state.setdefault("frame", samples.alignment(points)))


@placed_by(_forward)
def siamese(
    chart: ChartInput,
    neighbours: int = 8,
    pace: float = 0.3,
    beta: float = 0.1,
    width: int = 1024,
    inputs: int = _INPUTS,
    steps: int = 600,
    learning_rate: float = 3e-3,
    noise: float = 0.1,
    gpu: bool = False,
) -> np.ndarray:
    """The network under which distances d have the least (d - g)² / (g + ``beta``) to the geodesic ones, g.

    The graph joins the nearest ``neighbours``, and the samples that follow each other in time. A step on a track counts
    as ``pace`` times its dissimilarity, most of which is noise. g has a mean of 1.

    Stephan, Euchner and ten Brink, "Angle-delay profile-based and timestamp-aided dissimilarity metrics for channel
    charting", IEEE Transactions on Communications, 2024.
    """
    (sources, distances), rng = geodesics(chart, neighbours, pace), np.random.default_rng(chart.seed)

    def loss(outputs: Callable[[np.ndarray], "Tensor"], done: float) -> "Tensor":
        first, second = (rng.integers(count, size=_BATCH) for count in distances.shape)
        left, right = outputs(np.concatenate([sources[first], second])).chunk(2)
        wanted = left.new_tensor(distances[np.ix_(first, second)])
        return ((_distances(left, right) - wanted).square() / (wanted + beta)).mean()

    return _trained(chart, loss, _tapering(width), True, inputs, steps, learning_rate, noise, gpu)


@placed_by(_forward)
def triplet(
    chart: ChartInput,
    window_s: float = 3.0,
    width: int = 1024,
    inputs: int = _INPUTS,
    steps: int = 600,
    learning_rate: float = 3e-3,
    noise: float = 0.2,
    gpu: bool = False,
) -> np.ndarray:
    """The network that puts a sample nearer to those within ``window_s`` of it than to others, by a margin of 1.

    Ferrand, Decurninge, Ordoñez and Guillaud, "Triplet-based wireless channel charting: architecture and
    experiments", IEEE Journal on Selected Areas in Communications, 2021.
    """
    rng, windows = np.random.default_rng(chart.seed), [_windows(chart, window_s * factor) for factor in _NARROWING]
    if not len(accompanied := np.flatnonzero(windows[-1][2] > windows[-1][1])):
        raise Inapplicable(f"No two samples of a device are within {window_s:g} s. Give triplet a larger window_s.")

    def loss(outputs: Callable[[np.ndarray], "Tensor"], done: float) -> "Tensor":
        own, (order, firsts, lasts) = rng.choice(accompanied, _BATCH), windows[int(done * len(windows))]
        near = rng.integers(firsts[own], lasts[own])
        centres, positives = outputs(order[np.concatenate([own, near + (near >= own)])]).chunk(2)
        distances = _distances(centres, positives)
        return (distances.diagonal()[:, None] - distances + 1).relu().mean()

    return _trained(chart, loss, _tapering(width), True, inputs, steps, learning_rate, noise, gpu)


@placed_by(_forward)
def autoencoder(
    chart: ChartInput,
    width: int = 500,
    inputs: int = _INPUTS,
    steps: int = 1000,
    learning_rate: float = 3e-3,
    noise: float = 0.3,
    gpu: bool = False,
) -> np.ndarray:
    """The two numbers in the middle of a network that learns to give back its input. The ``noise`` is on those two.

    Studer, Medjkouh, Gönültaş, Goldstein and Tirkkonen, "Channel charting: locating users within the radio
    environment using channel state information", IEEE Access, 2018.
    """
    import torch

    from semikhorn_dist.methods.training import dense, kept, seeded, train

    rows, rng = components(chart, balanced(chart), inputs), np.random.default_rng(chart.seed)
    widths = [rows.shape[1], *(max(4, width // share) for share in (1, 5, 10, 25)), 2]
    with seeded(chart.seed, gpu) as device:
        encoder, values = dense(widths, True), torch.tensor(rows, device=device)
        both = torch.nn.Sequential(encoder, dense(widths[::-1], False)).to(device)

        def loss(done: float) -> "Tensor":
            batch = values[rng.integers(len(rows), size=_BATCH)]
            codes = encoder(batch)
            # At first the codes are held near the principal components, or the chart would fold.
            held = max(0.0, 1 - 4 * done) * (codes - batch[:, :2]).square().sum(dim=1)
            return ((both[1](codes + noise * torch.randn_like(codes)) - batch).square().sum(dim=1) + held).mean()

        train(both, loss, steps, learning_rate)
    chart.state.update(kept(encoder))
    return _forward(chart)


@placed_by(_forward)
def mlp(
    chart: ChartInput,
    width: int = 256,
    inputs: int | None = None,
    steps: int = 2000,
    learning_rate: float = 3e-3,
    weight_decay: float = 0.1,
    noise: float = 0.1,
    gpu: bool = False,
) -> np.ndarray:
    """A network of three hidden layers that learns the anchors' positions, by the least mean error.

    By default it has no more ``inputs`` than there are surveyed places. All samples serve to find those components.

    Arnold, Dörner, Cammerer and ten Brink, "On deep learning-based massive MIMO indoor user localization", SPAWC, 2018.
    """
    anchors, rng = np.flatnonzero(chart.is_anchor), np.random.default_rng(chart.seed)
    middle, spread = np.nanmean(chart.anchors, axis=0), np.sqrt(np.nanvar(chart.anchors, axis=0).sum())
    chart.state["frame"] = np.vstack([spread * np.eye(2), middle])

    def loss(outputs: Callable[[np.ndarray], "Tensor"], done: float) -> "Tensor":
        found = outputs(batch := rng.choice(anchors, _BATCH // 2))
        return (found - found.new_tensor((chart.anchors[batch] - middle) / spread)).norm(dim=1).mean()

    inputs = int(inputs or 0) or min(_INPUTS, len(np.unique(chart.anchors[anchors], axis=0)))
    widths = [width, width // 2 + 1, width // 4 + 1]
    return _trained(chart, loss, widths, False, inputs, steps, learning_rate, noise, gpu, weight_decay)


def _trained(
    chart: ChartInput,
    loss: Loss,
    widths: list[int],
    normalised: bool,
    inputs: int,
    steps: int,
    learning_rate: float,
    noise: float,
    gpu: bool,
    weight_decay: float = 0.0,
) -> np.ndarray:
    """Train a network with hidden layers of these widths, keep it in the state, and return its positions."""
    import torch

    from semikhorn_dist.methods.training import dense, kept, seeded, train

    rows = components(chart, balanced(chart), inputs)
    with seeded(chart.seed, gpu) as device:
        network, values = dense([rows.shape[1], *widths, 2], normalised).to(device), torch.tensor(rows, device=device)
        deviation = noise * values[:, 0].std()

        def outputs(samples: Any) -> "Tensor":
            batch = values[samples]
            return network(batch + deviation * torch.randn_like(batch))

        train(network, partial(loss, outputs), steps, learning_rate, weight_decay)
    chart.state.update(kept(network))
    return _forward(chart)


def _tapering(width: int) -> list[int]:
    """Five hidden layers, each half as wide as the one before."""
    return [max(8, width >> layer) for layer in range(5)]


def _distances(left: "Tensor", right: "Tensor") -> "Tensor":
    """Return the (left, right) Euclidean distances, smoothed so that they have a gradient at 0."""
    return ((left[:, None] - right).square().sum(dim=2) + 1e-9).sqrt()


def _windows(chart: ChartInput, window_s: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the timed samples sorted by device and time, and the first and last index of each one's window there."""
    assert chart.timestamps is not None and chart.tracks is not None
    timed = np.flatnonzero(np.isfinite(chart.timestamps))
    # Complex numbers sort by their real parts first.
    keys = chart.tracks[timed] + 1j * chart.timestamps[timed]
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    return timed[order], keys.searchsorted(keys - 1j * window_s), keys.searchsorted(keys + 1j * window_s, "right") - 1
