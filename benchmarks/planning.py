"""`plan` against Sobol search and stations along the walls, and a parallel sweep against its runs one by one."""

import csv
import json
import tempfile
from pathlib import Path

import numpy as np
import typer

from benchmarks.common import cost_of_module, print_header, print_row

app = typer.Typer()


def _rows(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text().splitlines()))


@app.command()
def plan(site: Path, trials: int = 30, seeds: int = 5, keep: Path | None = None) -> None:
    """Every layout is scored on the same fresh seeds."""
    with tempfile.TemporaryDirectory() as directory:
        scratch, flags = keep or Path(directory), ["--site", site, "--seeds"]
        cost_of_module(
            "semikhorn_dist", "sweep", *flags, seeds + 1, "--set", "layout=walls", "--out", scratch / "walls"
        )
        errors = {"Along the walls": [float(row["mean_error"]) for row in _rows(scratch / "walls" / "results.csv")[1:]]}
        for name, search in (("Ax", []), ("Sobol", ["--sobol"])):
            cost_of_module(
                "semikhorn_dist", "plan", *flags, seeds, "--trials", trials, *search, "--out", scratch / name
            )
            summary = json.loads((scratch / name / "summary.json").read_text())
            errors[f"{name}, trial {summary['trial']}"] = summary["winner"]["errors"]
        given = summary["given"]["errors"]
        print_header("Layout", "Mean error, m", "Least, m", "Most, m", "Against the given")
        for name, each in ({"Given": given} | errors).items():
            print_row(name, np.mean(each), min(each), max(each), np.mean(each) / np.mean(given))


@app.command()
def sweep(site: Path, users: int = 300) -> None:
    """24 runs. One at a time, each has all the cores."""
    flags = ["--site", site, "--set", f"users={users}", "--vary", "snr_db=0,10,20,30", "--vary", "antennas=4,8"]
    print_header("Runs at once", "Time, s", "Against one at a time", "Runs under way, on average")
    seconds = []
    for parallel in (1, 2):
        with tempfile.TemporaryDirectory() as out:
            seconds.append(
                cost_of_module("semikhorn_dist", "sweep", *flags, "--parallel", parallel, "--out", out).seconds
            )
            times = np.array([[row["started"], row["ended"]] for row in _rows(Path(out, "results.csv"))], float)
        print_row(parallel, seconds[-1], seconds[-1] / seconds[0], np.diff(times).sum() / np.ptp(times))


if __name__ == "__main__":
    app()
