"""What stations send, against the error, as stations and samples are lost."""

import tempfile
from pathlib import Path

from benchmarks.common import cost_of_module, print_header, print_row, semikhorn_run

SCENE = ("--antennas", 16, "--walls", 8, "--scatterers", 4, "--shadowing-db", 3)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        cost_of_module("semikhorn_dist", "simulate", scratch / "scene.zarr", *SCENE)
        (scratch / "sparse.toml").write_text('path = "sparse"\n')
        cases: dict[str, list[object]] = {
            "All five stations": [],
            "All five, on the sparse path": ["--config", scratch / "sparse.toml"],
            "One station lost": ["--drop-stations", "0"],
            "Two lost": ["--drop-stations", "0,2"],
            "Three lost": ["--drop-stations", "0,2,4"],
            "Four lost": ["--drop-stations", "0,2,3,4"],
            "Each misses 20 % of its samples": ["--drop-samples", 0.2],
            "Each misses 50 %": ["--drop-samples", 0.5],
        }
        print_header("Case", "Sent, MB", "Mean error, m", "Median, m", "Unplaced")
        for case, flags in cases.items():
            summary = semikhorn_run(scratch / "run", scratch / "scene.zarr", "--anchor-fraction", 0.14, *flags).result
            sent = round(sum(station["bytes_sent"] for station in summary["stations"]) / 1e6)
            errors = (summary["metrics"][name] for name in ("mean_error", "median_error"))
            print_row(case, sent, *errors, sum(summary["unplaced"].values()))


if __name__ == "__main__":
    main()
