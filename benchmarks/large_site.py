"""A whole run of a large simulated site: its bytes and its longest chain, and its time beside a release's."""

import json
import math
import os
from pathlib import Path

import numpy as np

from benchmarks.common import Cost, checked_out, compare, cost_of_module, cost_of_python, print_row, semikhorn_run
from semikhorn_dist import open_dataset, read_site, simulate
from semikhorn_dist.io.store.dataset import write_dataset

_HALL_M2, _ANCHORS_A_HALL = 600, 20


def large_site(scratch: Path, site: Path, release: str) -> None:
    """With twenty random anchors to each 600 m²."""
    cost_of_module("semikhorn_dist", "simulate", data := scratch / "site.zarr", "--site", site)
    dataset = open_dataset(data)
    count = _ANCHORS_A_HALL * round(np.ptp(np.asarray(dataset.positions)[:, :2], axis=0).prod() / _HALL_M2)
    flags = data, "--anchor-fraction", count / dataset.samples
    ours = semikhorn_run(scratch / "run", *flags)
    sent, spent = sum(station["bytes_sent"] for station in ours.result["stations"]), ours.result["cpu_seconds"]
    raw = sum(8 * math.prod(station.values.shape) for station in dataset.stations)
    print_row(
        f"What the stations of {site.stem} send, against their CSI",
        *(f"{n / 1e6:.0f} MB" for n in (sent, raw)),
        sent / raw,
    )
    chain, total = spent["longest_chain"], spent["total"]
    print_row("Its longest chain, against all its work", f"{chain:.0f} s", f"{total:.0f} s", chain / total)
    root = checked_out(release, scratch)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(root), str(root / "actors")])}

    def released(*arguments: object) -> Cost:
        return cost_of_python(
            "-P", "-m", "semikhorn_dist", *arguments, "--out", scratch / "old", environment=environment
        )

    # A small run of the same kind compiles its kernels.
    write_dataset(simulate(read_site(site).but(users=2600)), scratch / "small.zarr")
    released("run", scratch / "small.zarr", "--anchor-fraction", count / 2600, "--no-ray")
    theirs = released("run", *flags, "--overwrite")
    compare(f"Its run, against that of {release}", ours, theirs)
    errors = [
        each["metrics"]["mean_error"] for each in (ours.result, json.loads((scratch / "old/summary.json").read_text()))
    ]
    print_row("Its error, against that run's", *(f"{error:.3g} m" for error in errors), errors[0] / errors[1])
