"""Ax against Sobol search at one budget, and two trials at a time against one, with the paper's method."""

import csv
import tempfile
from pathlib import Path

import typer

from benchmarks.common import cost_of_module, print_header, print_row, semikhorn_run, set_flags


def main(folder: Path, name: str = "munich", trials: int = 20, seeds: int = 3) -> None:
    with tempfile.TemporaryDirectory() as directory:
        scratch, flags = Path(directory), set_flags(folder, name)
        (scratch / "base.toml").write_text('method = "paper"\nrestarts = 1\n')

        def true_error(*settings: object) -> float:
            return semikhorn_run(scratch / "run", *flags, *settings).result["metrics"]["mean_error"]

        print(f"True error with the defaults: {true_error('--method', 'paper'):.3g} m")
        print_header("Search", "Seed", "Parallel", "Best held-out error, m", "True error of best.toml, m", "Time, s")
        studies = [(search, seed, 2) for seed in range(seeds) for search in ("Ax", "Sobol")]
        for search, seed, parallel in [*studies, ("Ax", 0, 1)]:
            study = scratch / "study"
            options = [
                "--config",
                scratch / "base.toml",
                "--trials",
                trials,
                "--seed",
                seed,
                "--parallel",
                parallel,
            ]
            options += ["--out", study, "--overwrite", *(["--sobol"] if search == "Sobol" else [])]
            cost = cost_of_module("semikhorn_dist", "tune", *flags, *options)
            rows = csv.DictReader((study / "trials.csv").read_text().splitlines())
            best = min(float(row["error"]) for row in rows if row["status"] == "completed")
            print_row(search, seed, parallel, best, true_error("--config", study / "best.toml"), round(cost.seconds))


if __name__ == "__main__":
    typer.run(main)
