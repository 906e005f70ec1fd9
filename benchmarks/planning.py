"""`plan` against Sobol search and its own first guesses, and a parallel sweep against its runs one by one."""

import csv
import json
import tempfile
from pathlib import Path

import numpy as np
import typer

from benchmarks.common import cost_of_module, print_header, print_row
from semikhorn_dist import Settings, read_site
from semikhorn_dist.evaluation.folder import CellFolder
from semikhorn_dist.planning.case import Case, Survey
from semikhorn_dist.planning.outcome import carry_out
from semikhorn_dist.planning.placement import Placement
from semikhorn_dist.tuning.ledger import Ledger
from semikhorn_dist.tuning.study import StudyOptions

app = typer.Typer()


def _rows(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text().splitlines()))


@app.command()
def plan(sites: list[Path], trials: int = 30, seeds: int = 5, searches: str = "Ax,Sobol") -> None:
    """Every layout is scored on the same fresh seeds. Without Ray, the trials come in the same order each time."""
    print_header("Site", "Layout", "Mean error, m", "Least, m", "Most, m", "Against the best first guess")
    for site in sites:
        errors: dict[str, list[float]] = {}
        for search in searches.split(","):
            with tempfile.TemporaryDirectory() as out:
                flags = "--seeds", seeds, "--trials", trials, "--parallel", 1, *["--sobol"] * (search == "Sobol")
                cost_of_module("semikhorn_dist", "plan", "--site", site, *flags, "--no-ray", "--out", out)
                summary = json.loads(Path(out, "summary.json").read_text())
                errors = errors or {"Best first guess": _of_best_guess(site, Path(out), seeds)}
            errors["Given"] = summary["given"]["errors"]
            errors[f"{search}, trial {summary['trial']}"] = summary["winner"]["errors"]
        for name, each in errors.items():
            ratio = np.mean(each) / np.mean(errors["Best first guess"])
            print_row(site.stem, name, np.mean(each), min(each), max(each), ratio)


def _of_best_guess(site: Path, folder: Path, seeds: int) -> list[float]:
    """On the fresh seeds: of the trial with the least error, among those before Ax's."""
    placement = Placement(Case(read_site(site), Settings(), Survey()), StudyOptions(), seeds)
    guesses = Ledger(folder, placement).trials[: 1 + len(placement.first_guesses())]
    best, kept = placement.case(min(guesses, key=lambda trial: trial.error).point), CellFolder(folder, "plan").outcomes
    return [(kept.kept(case) or carry_out(case)).error for case in placement.fresh(best)]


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
