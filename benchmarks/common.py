"""What the benchmarks share."""

import json
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from semikhorn_dist.io.inputs import Inputs, read_inputs
from semikhorn_dist.io.options import JobOptions, SourceOptions


def read_set(folder: Path, name: str) -> Inputs:
    """A data set kept as NAME.npz, NAME.anchors.csv and NAME.truth.csv."""
    tables = JobOptions(anchors=folder / f"{name}.anchors.csv", truth=folder / f"{name}.truth.csv")
    return read_inputs(folder / f"{name}.npz", SourceOptions(), tables)


def read_case(folder: Path, name: str) -> Inputs:
    """The same with NAME.stations.csv, which is given only to a case without anchors, and to NAME@poses."""
    name, _, is_posed = name.partition("@")
    anchors, poses = folder / f"{name}.anchors.csv", folder / f"{name}.stations.csv"
    is_surveyed = len(anchors.read_text().splitlines()) > 1 and not is_posed
    tables = JobOptions(anchors=anchors, truth=folder / f"{name}.truth.csv", stations=None if is_surveyed else poses)
    return read_inputs(folder / f"{name}.npz", SourceOptions(), tables)


def set_flags(folder: Path, name: str) -> list[object]:
    return [
        folder / f"{name}.npz",
        "--anchors",
        folder / f"{name}.anchors.csv",
        "--truth",
        folder / f"{name}.truth.csv",
    ]


def checked_out(release: str, folder: Path) -> Path:
    """The source of a release, from the history of this checkout."""
    archive = subprocess.check_output(
        ["git", "-C", Path(__file__).parents[1], "archive", release, "semikhorn_dist", "actors"]
    )
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def mean_error(positions: np.ndarray, truth: np.ndarray, anchors: np.ndarray) -> float:
    return float(np.nanmean(np.delete(np.linalg.norm(positions - truth, axis=1), anchors)))


def print_header(*cells: object) -> None:
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))


def print_row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |",
        flush=True,
    )


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float
    """The peak of the proportional set size, summed over the processes."""
    result: Any


def compare(work: str, ours: Cost, theirs: Cost, ratio: str | None = None) -> None:
    ratio = ratio or f"{ours.seconds / theirs.seconds:.2f}× the time"
    print_row(work, *(f"{cost.seconds:.3g} s, {cost.gigabytes:.1f} GB" for cost in (ours, theirs)), ratio)


def _measure(work: Callable[[], Any], processes: Callable[[], Iterable[psutil.Process]], pause: float) -> Cost:
    peak, done = 0, threading.Event()

    def watch() -> None:
        nonlocal peak
        while True:
            with suppress(psutil.Error):
                peak = max(peak, sum(process.memory_full_info().pss for process in processes()))
            if done.wait(pause):
                return

    watcher = threading.Thread(target=watch)
    watcher.start()
    started = time.perf_counter()
    try:
        result = work()
        seconds = time.perf_counter() - started
    finally:
        done.set()
        watcher.join()
    return Cost(seconds, peak / 1e9, result)


def cost_here(work: Callable[[], Any], repeats: int) -> Cost:
    """The fastest of some calls in this process."""
    return min((_measure(work, lambda: [psutil.Process()], 0.5) for _ in range(repeats)), key=lambda c: c.seconds)


def in_turns(*works: Callable[[], Cost]) -> list[Cost]:
    """The fastest of each in three rounds. A shared machine's speed drifts from minute to minute."""
    rounds = [[work() for work in works] for _ in range(3)]
    return [min(costs, key=lambda cost: cost.seconds) for costs in zip(*rounds, strict=True)]


def cost_of_python(*arguments: object, environment: dict[str, str] | None = None) -> Cost:
    """One run of Python in processes of its own, with its output as the result."""

    def work() -> str:
        ended = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, env=environment)
        if ended.returncode:
            raise RuntimeError(ended.stderr)
        return ended.stdout

    return _measure(work, lambda: psutil.Process().children(recursive=True), 1.0)


def cost_of_module(module: str, *arguments: object) -> Cost:
    return cost_of_python("-m", module, *arguments)


def semikhorn_run(out: Path, *arguments: object) -> Cost:
    """`semikhorn run`, with its summary as the result."""
    cost = cost_of_module("semikhorn_dist", "run", *arguments, "--out", out, "--overwrite")
    return Cost(cost.seconds, cost.gigabytes, json.loads((out / "summary.json").read_text()))
