"""`serve` with `replay` beside it: the error and the rate against batch `locate`, overload, and many devices.

It starts Ray, sends to loopback alone, and ends by itself.
"""

import asyncio
import json
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated
from urllib.request import ProxyHandler, build_opener

import numpy as np
import psutil
import typer

from benchmarks.common import read_case
from semikhorn_dist.data import Dataset, samples_of
from semikhorn_dist.library.estimator import SemiKhorn
from semikhorn_dist.live.emulation import Emulation, Network
from semikhorn_dist.live.replaying import Replayed, replay

_IN_TIME_S = 0.25


@dataclass(frozen=True)
class Served:
    url: str
    process: psutil.Process

    def replayed(self, dataset: Dataset, speed: float, loss: float = 0.05) -> Replayed:
        """With 30 ms of delay."""
        each = np.ones(len(dataset.stations))
        return asyncio.run(
            replay(Emulation(dataset, speed, Network(0.03 * each, 0.0075 * each, loss * each)), self.url)
        )

    def waiting(self) -> int:
        return int(json.load(build_opener(ProxyHandler({})).open(f"{self.url}health"))["waiting_packets"])

    def megabytes(self) -> float:
        return sum(each.memory_full_info().pss for each in (self.process, *self.process.children(True))) / 1e6


@contextmanager
def served(run: Path, no_ray: bool) -> Iterator[Served]:
    command = [sys.executable, "-m", "semikhorn_dist", "serve", str(run), "--port", "0", *["--no-ray"] * no_ray]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout
            yield Served(re.findall(r"http://\S+", process.stdout.readline())[0], psutil.Process(process.pid))
        finally:
            process.terminate()


def crowd(new: Dataset, devices: int, rate: float, seconds: float, name: str) -> Dataset:
    """So many devices walk its samples, each from another one on, and send ``rate`` packets a second between them."""
    assert new.tracks is not None and new.timestamps is not None
    packets, order = np.arange(int(rate * seconds)), np.lexsort([new.timestamps, new.tracks])
    device, turn = packets % devices, packets // devices
    rows = order[(device * (len(order) // min(devices, len(order))) + turn) % len(order)]
    step = float(np.median(np.diff(new.timestamps[order])))
    return replace(
        samples_of(new, rows), timestamps=packets * step / devices, tracks=np.char.add(name, device.astype(str))
    )


def at_rate(service: Served, new: Dataset, devices: int, rate: float, seconds: float, name: str) -> Replayed:
    dataset = crowd(new, devices, rate, seconds, name)
    times = np.asarray(dataset.timestamps)
    # Later than any before, so that no device's clock seems to be set back.
    return service.replayed(replace(dataset, timestamps=times + 100 * time.monotonic()), np.ptp(times) / seconds, 0)


def in_time(found: Replayed, rows: slice = slice(None)) -> str:
    late = np.nan_to_num(found.latency_s[rows], nan=np.inf)
    return f"{100 * (late <= _IN_TIME_S).mean():.1f} % within 250 ms, {100 * np.isfinite(late).mean():.1f} % placed"


def main(
    folder: Annotated[Path, typer.Argument(help="Holds NAME.npz with its anchors and its truth.")],
    case: str,
    tracks: Annotated[int, typer.Option(help="So many of its last are kept out of the fit.")] = 2,
    speed: Annotated[float, typer.Option(help="At which they are replayed for the error.")] = 10,
    shares: Annotated[str, typer.Option(help="Rates to try, as shares of that of batch `locate`.")] = "",
    devices: Annotated[int, typer.Option(help="That each send once a second, for --minutes.")] = 0,
    minutes: int = 10,
    run: Annotated[Path | None, typer.Option(help="Where the fit is kept from one call to the next.")] = None,
    no_ray: bool = False,
) -> None:
    warnings.simplefilter("ignore")
    inputs = read_case(folder, case)
    is_new = np.isin(np.asarray(inputs.dataset.tracks), np.unique(np.asarray(inputs.dataset.tracks))[-tracks:])
    new, truth = samples_of(inputs.dataset, np.flatnonzero(is_new)), np.asarray(inputs.truth)[is_new]
    with tempfile.TemporaryDirectory() as scratch:
        if not (run := run or Path(scratch, "run")).exists():
            anchors = inputs.anchors[~is_new[inputs.anchors.samples]]
            anchors = replace(anchors, samples=((~is_new).cumsum() - 1)[anchors.samples])
            SemiKhorn().fit(samples_of(inputs.dataset, np.flatnonzero(~is_new)), anchors).save(run)
        (fitted := SemiKhorn.load(run)).locate(samples_of(new, np.arange(40)))
        started, spent, (positions, _) = time.monotonic(), time.process_time(), fitted.locate(new)
        rate, cores = (
            new.samples / (time.monotonic() - started),
            (time.process_time() - spent) / (time.monotonic() - started),
        )
        batch = np.linalg.norm(positions - truth, axis=1).mean()
        print(f"Batch: {batch:.3g} m; {rate:.0f} samples a second on {cores:.2f} cores")
        with served(run, no_ray) as service:
            found = service.replayed(new, speed)
            errors = np.linalg.norm(found.positions - truth, axis=1)
            error, held = np.nanmean(errors), 100 * (errors <= found.radius90).mean()
            print(f"Live: {error:.3g} m, {error / batch:.2f}×; radii hold {held:.0f} %; {in_time(found)}")
            _rates(service, new, rate, [float(share) for share in shares.split(",") if share])
            for minute in range(minutes * bool(devices)):
                found = at_rate(service, new, devices, devices, 60, "tag ")
                print(f"Minute {minute + 1}: {in_time(found)}; {service.waiting()} wait; {service.megabytes():.0f} MB")


def _rates(service: Served, new: Dataset, rate: float, shares: list[float]) -> None:
    """Of 16 devices, for 10 s each. Then twice the highest that is sustained, and twice the batch rate."""
    sustained = 0.0
    for share in shares:
        spent, found = time.process_time(), at_rate(service, new, 16, share * rate, 10, f"{share} ")
        print(
            f"{share:g}×: {in_time(found)}; the replay took {(time.process_time() - spent) / found.seconds:.2f} cores"
        )
        sustained = share if (found.latency_s <= _IN_TIME_S).mean() >= 0.99 else sustained
    for flood in (2 * sustained, 2) if sustained else ():
        found = at_rate(service, new, 16, flood * rate, 8, f"flood {flood} ")
        print(f"{flood:g}×: {in_time(found)}; {found.refused} requests refused")
        found = at_rate(service, new, 16, sustained * rate, 3, f"after {flood} ")
        print(
            f"{sustained:g}× for the 3 s after its last position, or 1.5 s later if any were refused: {in_time(found)}"
        )


if __name__ == "__main__":
    typer.run(main)
