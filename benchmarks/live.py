"""Benchmarks of `serve`, fed by `replay`: its error, its rate, its load with many devices, and recovery from a kill.

The script starts Ray, sends to loopback alone, and ends by itself.
"""

import asyncio
import json
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any
from urllib.request import ProxyHandler, build_opener

import numpy as np
import psutil
import typer

from benchmarks.common import checked_out, print_header, print_row, read_case
from semikhorn_dist.data import Dataset, samples_of
from semikhorn_dist.errors import RunError
from semikhorn_dist.io.sources import open_dataset
from semikhorn_dist.io.store.dataset import write_dataset
from semikhorn_dist.library.estimator import SemiKhorn
from semikhorn_dist.live.emulation import Emulation, Network
from semikhorn_dist.live.replaying import Replayed, replay

app = typer.Typer()
Cases = Annotated[Path, typer.Argument(help="Holds NAME.npz with its anchors and its truth.")]
Tracks = Annotated[int, typer.Option(help="So many of its last are kept out of the fit.")]
Keep = Annotated[Path | None, typer.Option(help="Where the fits stay from one call to the next.")]

_RELEASE = "8a53097"
_HERE = Path(__file__).parents[1]
_DEVICES = 16


@dataclass(frozen=True)
class Served:
    url: str
    process: psutil.Process

    def replayed(self, dataset: Dataset, speed: float, loss: float = 0.0, **faults: Any) -> Replayed:
        """Replay with 30 ms of delay. Times are shifted past any earlier replay's, so that no clock seems set back."""
        each, later = np.ones(len(dataset.stations)), np.asarray(dataset.timestamps) + 100 * round(time.monotonic())
        network = Network(0.03 * each, 0.0075 * each, loss * each, **faults)
        return asyncio.run(replay(Emulation(replace(dataset, timestamps=later), speed, network), self.url))

    def get(self, route: str) -> Any:
        return json.load(build_opener(ProxyHandler({})).open(self.url + route))

    def megabytes(self) -> float:
        return sum(each.memory_full_info().pss for each in (self.process, *self.process.children(True))) / 1e6


def _command(source: Path, *words: object) -> dict[str, Any]:
    """Return the arguments for `subprocess` that run a command of the Semikhorn checkout in ``source``."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join((str(source), str(source / "actors")))}
    return {"args": [sys.executable, "-P", "-m", "semikhorn_dist", *map(str, words)], "env": environment}


@contextmanager
def served(*words: object, source: Path = _HERE) -> Iterator[Served]:
    with subprocess.Popen(**_command(source, "serve", *words, "--port", 0), stdout=subprocess.PIPE, text=True) as own:
        try:
            assert own.stdout
            yield Served(re.findall(r"http://\S+", own.stdout.readline())[0], psutil.Process(own.pid))
        finally:
            own.terminate()


def fit(run: Path, *words: object, source: Path = _HERE) -> Path:
    if not (run / "positions.csv").exists():
        subprocess.run(**_command(source, "run", *words, "--no-ray", "--out", run), check=True, capture_output=True)
    return run


@dataclass(frozen=True)
class Split:
    """A case split in two: the samples to fit, in ``folder``, and its held-out last tracks with their truth."""

    folder: Path
    new: Dataset
    truth: np.ndarray

    def fit(self, name: str = "run", source: Path = _HERE) -> Path:
        return fit(self.folder / name, self.folder / "old.zarr", "--anchors", self.folder / "old.csv", source=source)


@contextmanager
def split(cases: Path, case: str, tracks: int, keep: Path | None) -> Iterator[Split]:
    warnings.simplefilter("ignore")
    inputs = read_case(cases, case)
    is_new = np.isin(np.asarray(inputs.dataset.tracks), np.unique(np.asarray(inputs.dataset.tracks))[-tracks:])
    with tempfile.TemporaryDirectory() as scratch:
        if not ((folder := keep or Path(scratch)) / "old.csv").exists():
            write_dataset(samples_of(inputs.dataset, np.flatnonzero(~is_new)), folder / "old.zarr")
            anchors = inputs.anchors[~is_new[inputs.anchors.samples]]
            rows = zip(((~is_new).cumsum() - 1)[anchors.samples], *anchors.positions.T, strict=True)
            (folder / "old.csv").write_text("sample,x,y\n" + "".join(f"{k},{x},{y}\n" for k, x, y in rows))
        yield Split(folder, samples_of(inputs.dataset, np.flatnonzero(is_new)), np.asarray(inputs.truth)[is_new])


def walkers(new: Dataset, devices: int, packets: int, name: str = "") -> tuple[Dataset, np.ndarray]:
    """Return a dataset in which ``devices`` walk the samples of ``new`` at their pace, each from a different start.

    Also returns each packet's sample in ``new``.
    """
    assert new.tracks is not None and new.timestamps is not None
    order, (turn, device) = np.lexsort([new.timestamps, new.tracks]), np.divmod(np.arange(packets), devices)
    rows = order[(device * (len(order) // min(devices, len(order))) + turn) % len(order)]
    times = np.arange(packets) * float(np.median(np.diff(new.timestamps[order]))) / devices
    names = np.char.add(name, np.arange(devices).astype(str))
    return replace(samples_of(new, rows), timestamps=times, tracks=names[device]), rows


def at_rate(service: Served, new: Dataset, devices: int, rate: float, seconds: float) -> np.ndarray:
    """Replay ``rate`` packets a second. Returns each packet's latency, or infinity for one without a position."""
    dataset, _ = walkers(new, devices, int(rate * seconds), f"{rate:.0f} ")
    found = service.replayed(dataset, np.ptp(np.asarray(dataset.timestamps)) / seconds)
    return np.nan_to_num(found.latency_s, nan=np.inf)


def print_error(work: str, found: Replayed, truth: np.ndarray, against: float | None = None) -> float:
    errors = np.linalg.norm(found.positions - truth, axis=1)
    error, is_placed = float(np.nanmean(errors)), np.isfinite(found.radius90)
    held = (errors <= found.radius90)[np.isfinite(errors)].mean()
    latency = f"{np.nanpercentile(found.latency_s, 99):.2f} s"
    print_row(work, error, f"{error / (against or error):.2f}×", f"{held:.0%}", f"{is_placed.mean():.1%}", latency)
    return error


def print_batch(run: Path, new: Dataset, truth: np.ndarray) -> float:
    positions, radii = SemiKhorn.load(run).locate(new)
    return print_error("batch", Replayed(positions, radii, 0 * radii), truth)


_ERRORS = "Work", "Mean error", "Ratio", "Within radius90", "Placed", "99 % within"


@app.command()
def errors(cases: Cases, case: str, tracks: Tracks = 2, speed: float = 10, keep: Keep = None) -> None:
    """Live against batch `locate`, with 5 % of the reports lost."""
    with split(cases, case, tracks, keep) as own, served(run := own.fit()) as service:
        print_header(*_ERRORS)
        print_error("live", service.replayed(own.new, speed, 0.05), own.truth, print_batch(run, own.new, own.truth))


@app.command()
def gateways(cases: Cases, case: str, tracks: Tracks = 2, seconds: float = 30, keep: Keep = None) -> None:
    """Gateways that flush once a second, and one clock that is off, each from a service's start and in real time."""
    with split(cases, case, tracks, keep) as own:
        step = float(np.ptp(np.asarray(walkers(own.new, 1, 2)[0].timestamps)))
        dataset, rows = walkers(own.new, _DEVICES, int(_DEVICES * seconds / step))
        first, sound = np.arange(len(dataset.stations)) == 0, None
        print_header(*_ERRORS)
        for work, faults in (
            ("sound", {}),
            ("flushing", {"flushes_s": 1.0}),
            ("a clock 2 s ahead", {"clocks_s": 2.0 * first}),
            ("a clock 2 s behind", {"clocks_s": -2.0 * first}),
        ):
            with served(own.fit(), "--no-ray") as service:
                error = print_error(work, service.replayed(dataset, 1, 0.05, **faults), own.truth[rows], sound)
            sound = sound or error


@app.command()
def log(folder: Path, speed: float = 5, odometry: bool = False, file: str = "log.csv", keep: Keep = None) -> None:
    """A measured log with stations.csv and truth.csv: on its own run, and from the poses alone."""
    warnings.simplefilter("ignore")
    poses, more = ("--stations", folder / "stations.csv"), {"odometry": folder / "odometry.csv"} if odometry else {}
    dataset = open_dataset(folder / file, **more)  # type: ignore[arg-type]
    table = np.genfromtxt(folder / "truth.csv", delimiter=",", names=True, dtype=None)
    truth = np.empty((dataset.samples, 2))
    for device in np.unique(tracks := np.asarray(dataset.tracks)):
        true, times = table[table["device"] == device], np.asarray(dataset.timestamps)[tracks == device]
        truth[tracks == device] = np.column_stack([np.interp(times, true["time"], true[axis]) for axis in "xy"])
    with tempfile.TemporaryDirectory() as scratch:
        run = fit(keep or Path(scratch, "run"), folder / file, *poses, *(f"--{k}={v}" for k, v in more.items()))
        print_header(*_ERRORS)
        batch = print_batch(run, dataset, truth)
        for work, words in (("live", (run,)), ("live, from the poses", poses)):
            with served(*words, "--no-ray") as service:
                print_error(work, service.replayed(dataset, speed), truth, batch)


def sustained(run: Path, new: Dataset, rate: float, source: Path = _HERE) -> float:
    """Return the highest rate at which 99 % of the positions come within 250 ms, in trials of 8 s.

    The ``rate`` is doubled or halved until one trial has passed and one has failed. Bisection does the rest.
    """
    low, high = 0.0, np.inf
    with served(run, source=source) as service:
        at_rate(service, new, _DEVICES, rate / 2, 3)
        while high > 1.1 * low and rate >= 1:
            in_time = (at_rate(service, new, _DEVICES, rate, 8) <= 0.25).mean()
            print(f"{rate:.0f} a second: {in_time:.1%} in time", file=sys.stderr)
            low, high = (rate, high) if in_time >= 0.99 else (low, rate)
            rate = 2 * low if np.isinf(high) else (low * high) ** 0.5 or high / 2
    return low


@app.command()
def rates(cases: Cases, case: str, tracks: Tracks = 2, keep: Keep = None) -> None:
    """On Ray: against the release, and on two cores against one. The replay shares those cores."""
    with split(cases, case, tracks, keep) as own:
        if not (release := own.folder / _RELEASE).exists():
            release.mkdir()
            checked_out(_RELEASE, release)
        runs, cores = (own.fit(), own.fit("released", release)), sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[:2])
        released, two = sustained(runs[1], own.new, 32, release), sustained(runs[0], own.new, 128)
        os.sched_setaffinity(0, cores[:1])
        one = sustained(runs[0], own.new, 64)
    print_header("Packets a second", _RELEASE, "Ratio", "On one core", "Ratio")
    print_row(two, released, f"{two / (released or np.nan):.1f}×", one, f"{two / (one or np.nan):.2f}×")


@app.command()
def crowd(
    cases: Cases, case: str, tracks: Tracks = 1, devices: int = 3000, minutes: int = 10, keep: Keep = None
) -> None:
    """Devices that each send once a second, on Ray."""
    with split(cases, case, tracks, keep) as own, served(own.fit()) as service:
        megabytes, done = list[float](), threading.Event()

        def watch() -> None:
            while not done.wait(1):
                if service.get("health")["devices"] and not done.wait(58):
                    megabytes.append(service.megabytes())

        (watcher := threading.Thread(target=watch)).start()
        try:
            latencies = at_rate(service, own.new, devices, devices, 60 * minutes)
        finally:
            done.set()
            watcher.join()
    print_header("Minute", "Within a second", "Placed", "Median latency", "MB")
    for minute, (some, size) in enumerate(zip(np.array_split(latencies, minutes), megabytes, strict=False), 1):
        print_row(minute, f"{(some <= 1).mean():.2%}", f"{np.isfinite(some).mean():.2%}", np.median(some), round(size))
    print_row("all", f"{(latencies <= 1).mean():.2%}", f"{np.isfinite(latencies).mean():.2%}", np.median(latencies), "")


@app.command()
def kill(cases: Cases, case: str, tracks: Tracks = 2, keep: Keep = None) -> None:
    """What is missing after `kill -9` in mid-flow, and the same command."""
    with split(cases, case, tracks, keep) as own, tempfile.TemporaryDirectory() as heard:
        words, (dataset, _) = (own.fit(), "--record", heard), walkers(own.new, _DEVICES, 60 * _DEVICES)
        before = list[float]()
        with served(*words) as service:

            def end() -> None:
                before.append(max(each["time"] for each in service.get("positions")))
                service.process.kill()

            threading.Timer(11.3, end).start()
            with suppress(RunError):
                service.replayed(dataset, 1)
        with served(*words) as service:
            known, recorded = service.get("positions"), open_dataset(heard)
            service.replayed(walkers(own.new, _DEVICES, 2 * _DEVICES)[0], 1)
        lost = before[0] - max(each["time"] for each in known), before[0] - np.max(np.asarray(recorded.timestamps))
        print_header("Devices known", "Seconds of positions lost", "Of the recording", "Samples recorded since")
        print_row(f"{len(known)} of {_DEVICES}", *lost, open_dataset(heard).samples - recorded.samples)


if __name__ == "__main__":
    app()
