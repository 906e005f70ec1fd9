"""Whole runs of a simulated site, with twenty random anchors to each 600 m²."""

import json
import math
import os
from pathlib import Path

import numpy as np

from benchmarks.common import Cost, checked_out, compare, cost_of_module, cost_of_python, print_row, semikhorn_run
from benchmarks.nodes import one_core_nodes
from semikhorn_dist import open_dataset, read_site, simulate
from semikhorn_dist.io.store.dataset import write_dataset

_HALL_M2, _ANCHORS_A_HALL = 600, 20


def _simulated(site: Path, users: int | None = None) -> tuple[Path, str, float]:
    """The arguments of its run. The dataset is kept beside the site file, since it takes long to make."""
    scene = read_site(site)
    users, halls = users or scene.users, round(np.ptp(scene.area, axis=0).prod() / _HALL_M2)
    data = site.with_name(f"{site.stem}-{users}.zarr")
    if not data.exists() or data.stat().st_mtime < site.stat().st_mtime:
        cost_of_module("semikhorn_dist", "simulate", data, "--site", site, "--users", users)
    return data, "--anchor-fraction", _ANCHORS_A_HALL * halls / users


def against_release(scratch: Path, site: Path, release: str) -> None:
    data, _, share = flags = _simulated(site)
    ours, dataset = semikhorn_run(scratch / "run", *flags), open_dataset(data)
    sent = sum(station["bytes_sent"] for station in ours.result["stations"])
    raw = sum(8 * math.prod(station.values.shape) for station in dataset.stations)
    print_row(
        f"What the stations of {site.stem} send, against their CSI",
        *(f"{n / 1e6:.0f} MB" for n in (sent, raw)),
        sent / raw,
    )
    root = checked_out(release, scratch)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(root), str(root / "actors")])}

    def released(*arguments: object) -> Cost:
        return cost_of_python(
            "-P", "-m", "semikhorn_dist", *arguments, "--out", scratch / "old", environment=environment
        )

    # A small run of the same kind compiles its kernels.
    write_dataset(simulate(read_site(site).but(users=2600)), scratch / "small.zarr")
    released("run", scratch / "small.zarr", "--anchor-fraction", share * dataset.samples / 2600, "--no-ray")
    theirs = released("run", *flags, "--overwrite")
    compare(f"Its run, against that of {release}", ours, theirs)
    errors = [
        each["metrics"]["mean_error"] for each in (ours.result, json.loads((scratch / "old/summary.json").read_text()))
    ]
    print_row("Its error, against that run's", *(f"{error:.3g} m" for error in errors), errors[0] / errors[1])


def on_two_nodes(scratch: Path, site: Path) -> None:
    flags, costs = _simulated(site), []
    for count in (1, 2):
        with one_core_nodes(count) as address:
            costs.append(semikhorn_run(scratch / str(count), *flags, "--address", address))
    compare(f"{site.stem} on two nodes of one core, against one", costs[1], costs[0])
    one, two = (np.genfromtxt(scratch / name / "positions.csv", delimiter=",", usecols=(1, 2)) for name in "12")
    print_row("The most that a position differs", f"{np.nanmax(np.abs(one - two)):.3g} m", "", "")
    spent = costs[0].result["cpu_seconds"]
    chain, total = spent["longest_chain"], spent["total"]
    print_row("Its longest chain, against all its work", f"{chain:.0f} s", f"{total:.0f} s", chain / total)
    for nodes, seconds in spent["projected"].items():
        print_row(f"Projected for {nodes} nodes", f"{seconds:.0f} s", f"{total:.0f} s", seconds / total)
    _print_accuracy(costs[0])


def long_against_short(scratch: Path, site: Path) -> None:
    long, short = (semikhorn_run(scratch / "run", *_simulated(site, users)) for users in (250_000, 10_000))
    compare(f"250,000 samples of {site.stem}, against 10,000", long, short)
    errors = [each.result["metrics"]["mean_error"] for each in (long, short)]
    print_row("Their errors", *(f"{error:.3g} m" for error in errors), errors[0] / errors[1])
    _print_accuracy(long)


def a_million_samples(scratch: Path, site: Path) -> None:
    quarter, whole = (semikhorn_run(scratch / "run", *_simulated(site, users)) for users in (250_000, 1_000_000))
    compare(f"A million samples of {site.stem}, against 250,000", whole, quarter)
    _print_accuracy(whole)


def _print_accuracy(run: Cost) -> None:
    error, held = (run.result["metrics"][name] for name in ("mean_error", "radius90_coverage"))
    print_row("Its error, and the share within radius90", f"{error:.3g} m, {100 * held:.0f} %", "", "")
