"""Time the product and its peers side by side, and print the ratios with peak memory."""

import multiprocessing
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import psutil
import typer
from scipy.spatial.distance import pdist

import semikhorn_dist as sk
from benchmarks.common import (
    Cost,
    cost_here,
    cost_of_module,
    print_header,
    print_row,
    semikhorn_run,
    set_flags,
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


def compare(work: str, ours: Cost, theirs: Cost, ratio: str) -> None:
    print_row(work, *(f"{cost.seconds:.3g} s, {cost.gigabytes:.1f} GB" for cost in (ours, theirs)), ratio)


def peers() -> None:
    ours, theirs = apart(l1_cost, False), apart(l1_cost, True)
    compare("L1 matrix, against SciPy `pdist`", ours, theirs, f"{theirs.seconds / ours.seconds:.1f}× faster")
    ours = apart(embedding_cost, "ours")
    for name in ("openTSNE", "TorchDR"):
        theirs = apart(embedding_cost, name)
        quality = f"trustworthiness {ours.result:.4f} against {theirs.result:.4f}"
        ratio = f"{theirs.seconds / ours.seconds:.1f}× faster; {quality}"
        compare(f"Affinities and one embedding, against {name}", ours, theirs, ratio)


def whole_run(scratch: Path, flags: list[object]) -> None:
    pairs = [(semikhorn_run(scratch / "run", *flags), cost_of_module("benchmarks.bare_ray")) for _ in range(2)]
    ours, bare = (min(costs, key=lambda cost: cost.seconds) for costs in zip(*pairs, strict=True))
    compare("A whole default run, against a bare Ray", ours, bare, f"{ours.seconds / bare.seconds:.2f}× the time")


def locating() -> None:
    dataset = sk.simulate(sk.Scenario(users=2 * SAMPLES))
    old, new = np.split(np.stack([station.values[:] for station in dataset.stations], axis=1), 2)
    refit = cost_here(lambda: sk.SemiKhorn().fit(old, sk.Anchors.draw(dataset.positions[:SAMPLES], 0.14)), 2)
    batch = cost_here(lambda: refit.result.predict(new), 2)
    each = Cost(batch.seconds / SAMPLES, batch.gigabytes, None)
    compare(
        "`locate`, per sample, against a refit without Ray",
        each,
        refit,
        f"{refit.seconds / each.seconds:,.0f}× faster",
    )


def scaling(scratch: Path, sizes: list[int]) -> None:
    print_header(
        "Samples",
        "Stations, s",
        "Fusion, s",
        "Solver, s",
        "Stages against the first",
        "Total, s",
        "Peak, GB",
        "Store, GB",
        "Error, m",
    )
    first = 0.0
    for size in sizes:
        cost_of_module("semikhorn_dist", "simulate", scratch / "scene.zarr", "--users", size)
        cost = semikhorn_run(scratch / "run", scratch / "scene.zarr", "--anchor-fraction", 0.14)
        stages = [cost.result["seconds"][name] for name in ("stations", "fusion", "solver")]
        first = first or sum(stages)
        stored = sum(path.stat().st_size for path in (scratch / "run").rglob("*")) / 1e9
        error = cost.result["metrics"]["mean_error"]
        print_row(f"{size:,}", *stages, f"{sum(stages) / first:.1f}×", cost.seconds, cost.gigabytes, stored, error)


def main(
    folder: Annotated[Path, typer.Argument(help="Holds los.npz with its anchors and truth.")],
    only: Annotated[str, typer.Option(help="Which parts to run.")] = "peers,run,locate,scale",
    sizes: str = "2048,20480,100000",
) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        parts = {
            "peers": peers,
            "run": lambda: whole_run(Path(scratch), set_flags(folder, "los")),
            "locate": locating,
            "scale": lambda: scaling(Path(scratch), [int(size) for size in sizes.split(",")]),
        }
        print_header("Work", "Semikhorn", "The other", "Ratio")
        for name in only.split(","):
            parts[name]()


if __name__ == "__main__":
    typer.run(main)
