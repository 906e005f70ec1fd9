"""An embedding of your own, in PyTorch, which the solver calls with the fused dissimilarity.

semikhorn run DATA --anchors anchors.csv --embed examples/embedding.py:springs --out RUN
"""

import numpy as np
import torch
from scipy.sparse.csgraph import shortest_path
from sklearn.neighbors import kneighbors_graph

from semikhorn_dist import ChartInput


def springs(chart: ChartInput, neighbours: int = 10, steps: int = 300, gpu: bool = False) -> np.ndarray:
    """Points whose distances follow the shortest paths among neighbours. ``gpu=true`` asks Ray for a GPU."""
    graph = kneighbors_graph(chart.dissimilarity, neighbours, mode="distance", metric="precomputed")
    paths = shortest_path(graph, directed=False)
    paths = np.minimum(paths, paths[np.isfinite(paths)].max())
    device = "cuda" if gpu and torch.cuda.is_available() else "cpu"
    wanted = torch.tensor(paths / paths.mean(), dtype=torch.float32, device=device)

    torch.manual_seed(chart.seed)
    points = torch.pca_lowrank(wanted, q=2, niter=6)[0].mul(len(wanted) ** 0.5 / 2).requires_grad_()
    optimiser = torch.optim.Adam([points], lr=0.02)
    for _ in range(steps):
        optimiser.zero_grad()
        ((torch.cdist(points, points) - wanted).square() / (wanted + 0.1)).mean().backward()
        optimiser.step()
    return chart.aligned(points.detach().cpu().numpy())  # Into the frame of the anchors, if there are any.
