"""The true error of what `tune` advises, against that of the defaults. The search sees only the anchors."""

import csv
import json
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from benchmarks.common import cost_of_module, print_header, print_row, semikhorn_run, set_flags


def main(
    folder: Annotated[Path, typer.Argument(help="Holds NAME.npz with its anchors and its truth.")],
    cases: Annotated[str, typer.Option(help="Their names, with commas between.")],
    searches: str = "Ax,Sobol",
    trials: int = 30,
) -> None:
    """Without Ray, so that the trials come in the same order each time."""
    print_header("Case", "Search", "Best held-out error", "Advised", "True error, m", "Against the defaults", "Time, s")
    for name in cases.split(","):
        with tempfile.TemporaryDirectory() as directory:
            flags = [*set_flags(folder, name), "--no-ray"]
            default = _true_error(Path(directory), flags)
            for search in searches.split(","):
                options = "--trials", trials, "--parallel", 1, *["--sobol"] * (search == "Sobol")
                cost = cost_of_module("semikhorn_dist", "tune", *flags, *options, "--out", Path(directory, search))
                rows = csv.DictReader(Path(directory, search, "trials.csv").read_text().splitlines())
                errors = [float(row["error"]) for row in rows if row["status"] == "completed"]
                error = _true_error(Path(directory), [*flags, "--config", Path(directory, search, "best.toml")])
                is_confirmed = json.loads(Path(directory, search, "summary.json").read_text())["confirmed"]
                advised = "the winner" if is_confirmed else "the defaults"
                print_row(name, search, min(errors) / errors[0], advised, error, error / default, round(cost.seconds))


def _true_error(scratch: Path, flags: list[object]) -> float:
    return semikhorn_run(scratch / "run", *flags).result["metrics"]["mean_error"]


if __name__ == "__main__":
    typer.run(main)
