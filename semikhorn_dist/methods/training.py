"""The network that the learned charts and the learned fingerprint share, and how it is trained and kept."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import torch
from torch import nn


def dense(widths: Sequence[int], normalised: bool) -> nn.Sequential:
    """Linear layers of these widths, the input's first, with a ReLU and perhaps batch normalisation between them."""
    layers: list[nn.Module] = []
    for before, after in pairwise(widths[:-1]):
        layers += [nn.Linear(before, after), nn.ReLU(), *[nn.BatchNorm1d(after)] * normalised]
    return nn.Sequential(*layers, nn.Linear(widths[-2], widths[-1]))


@contextmanager
def seeded(seed: int, gpu: bool = False) -> Iterator[torch.device]:
    """Seed PyTorch and limit it to one thread, so that results depend on neither the cores nor earlier calls."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            yield torch.device("cuda" if gpu and torch.cuda.is_available() else "cpu")
    finally:
        torch.set_num_threads(threads)


def train(
    network: nn.Module,
    loss: Callable[[float], torch.Tensor],
    steps: int,
    learning_rate: float,
    weight_decay: float = 0.0,
) -> None:
    """Train by AdamW, with a brief warm-up and a cosine decay. ``loss`` is given the fraction of training done."""
    optimiser = torch.optim.AdamW(network.parameters(), learning_rate, weight_decay=weight_decay)
    for share in (np.arange(steps) + 0.5) / steps:
        optimiser.param_groups[0]["lr"] = learning_rate * min(10 * share, 1) * float(np.cos(share * np.pi / 2)) ** 2
        optimiser.zero_grad()
        loss(share).backward()
        optimiser.step()
    network.eval()


def kept(network: nn.Sequential) -> dict[str, np.ndarray]:
    """A trained network as a matrix and an offset for each layer, with the batch normalisation folded in."""
    state, scale, shift = dict[str, np.ndarray](), np.ones(1), np.zeros(1)
    for layer in network:
        values = {name: tensor.detach().cpu().numpy() for name, tensor in layer.state_dict().items()}
        if isinstance(layer, nn.BatchNorm1d):
            scale = values["weight"] / np.sqrt(values["running_var"] + layer.eps)
            shift = values["bias"] - scale * values["running_mean"]
        elif isinstance(layer, nn.Linear):
            matrix, offset = values["weight"] * scale, values["bias"] + (values["weight"] * shift).sum(axis=1)
            state[f"layer {len(state)}"] = np.vstack([matrix.T, offset]).astype(np.float32)
    return state
