"""The kernels against other libraries', for the speed benchmark."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import psutil
from scipy.spatial.distance import pdist

import semikhorn_dist as sk
from benchmarks.common import (
    Cost,
    compare,
    cost_here,
)
from semikhorn_dist.numerics.compression import principal_axes
from semikhorn_dist.numerics.distances import pairwise
from semikhorn_dist.numerics.neighbours import nearest_others
from semikhorn_dist.numerics.threads import using_threads
from semikhorn_dist.snekhorn.affinity import input_affinity, neighbours_needed

SAMPLES, PERPLEXITY = 2048, 30


def station_features() -> np.ndarray:
    csi = sk.simulate(sk.Scenario(users=SAMPLES)).stations[0].values[:]
    return sk.beamspace(sk.scale_moments(sk.second_moments(csi)))


def l1_cost(peer: bool) -> Cost:
    features = station_features()
    rows = np.hstack([part.reshape(SAMPLES, -1) for part in (features.real, features.imag)])
    work: Callable[[], object] = (
        partial(pdist, rows, "cityblock") if peer else partial(sk.local_dissimilarity, features)
    )
    cost = cost_here(work, 2 if peer else 5)
    return Cost(cost.seconds, cost.gigabytes, None)


def embedding_cost(name: str) -> Cost:
    """From the same feature rows to a chart without anchors; the result is its trustworthiness."""
    dataset = sk.simulate(sk.Scenario(users=SAMPLES))
    spectra = [np.square(np.abs(np.fft.fftshift(np.fft.fft(s.values[:], axis=1), 1))).sum(2) for s in dataset.stations]
    rows = np.hstack([power.cumsum(1) / power.sum(1, keepdims=True) for power in spectra]).astype(np.float32)

    def ours() -> np.ndarray:
        with using_threads():
            lists = nearest_others(np.square(pairwise(rows, norm="l2")), neighbours_needed(PERPLEXITY))
            start = rows @ principal_axes(rows, 2)
            return sk.embed(input_affinity(lists, PERPLEXITY), 10 * start / start.std(axis=0)).positions

    def open_tsne() -> np.ndarray:
        from openTSNE import TSNE

        return np.asarray(TSNE(perplexity=PERPLEXITY, n_jobs=psutil.cpu_count(), random_state=0).fit(rows))

    def torch_dr() -> np.ndarray:
        from torchdr import TSNEkhorn

        return np.asarray(TSNEkhorn(perplexity=PERPLEXITY, random_state=0).fit_transform(rows))

    cost = cost_here({"ours": ours, "openTSNE": open_tsne, "TorchDR": torch_dr}[name], 4 if name == "ours" else 2)
    quality = sk.score(cost.result, dataset.positions, np.zeros(SAMPLES, bool))["trustworthiness"]
    return Cost(cost.seconds, cost.gigabytes, quality)


def apart(function: Callable[..., Cost], argument: object) -> Cost:
    """In a fresh process, so that its memory and its threads are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, argument).result()


def peers() -> None:
    ours, theirs = apart(l1_cost, False), apart(l1_cost, True)
    compare("L1 matrix, against SciPy `pdist`", ours, theirs, f"{theirs.seconds / ours.seconds:.1f}× faster")
    ours = apart(embedding_cost, "ours")
    for name in ("openTSNE", "TorchDR"):
        theirs = apart(embedding_cost, name)
        quality = f"trustworthiness {ours.result:.4f} against {theirs.result:.4f}"
        ratio = f"{theirs.seconds / ours.seconds:.1f}× faster; {quality}"
        compare(f"Affinities and one embedding, against {name}", ours, theirs, ratio)
