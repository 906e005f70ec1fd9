"""Time the product and its yardsticks side by side, and print the ratios with peak memory."""

import math
import os
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from benchmarks import fronthaul, large_site, paths, peers, placing
from benchmarks.common import (
    Cost,
    checked_out,
    compare,
    cost_here,
    cost_of_module,
    cost_of_python,
    in_turns,
    print_header,
    print_row,
    read_set,
    semikhorn_run,
    set_flags,
)
from semikhorn_actors.run import run
from semikhorn_actors.session import Request
from semikhorn_dist import SemiKhorn
from semikhorn_dist.io.inputs import read_inputs
from semikhorn_dist.io.options import ClusterOptions, JobOptions, SourceOptions

_HERE = Path(__file__).parent


def whole_run(scratch: Path, folder: Path) -> None:
    flags = set_flags(folder, "los")
    ours, bare = in_turns(lambda: semikhorn_run(scratch / "run", *flags), lambda: cost_of_module("benchmarks.bare_ray"))
    compare("A whole default `run`, against a bare Ray", ours, bare)
    compare("`run --no-ray`, against that run", semikhorn_run(scratch / "run", *flags, "--no-ray"), ours)


def fit_against_release(scratch: Path, folder: Path, name: str, release: str) -> None:
    # Importing today's package has set the variable, and the release did not.
    plain = {name: value for name, value in os.environ.items() if name != "OMP_WAIT_POLICY"}

    def fit(root: Path) -> Cost:
        script = "-P", _HERE / "library_fit.py", folder / f"{name}.npz", folder / f"{name}.anchors.csv"
        cost = cost_of_python(*script, environment=plain | {"PYTHONPATH": str(root)})
        seconds, package = cost.result.split(maxsplit=1)
        assert Path(package).is_relative_to(root), package
        return replace(cost, seconds=float(seconds))

    ours, released = in_turns(partial(fit, _HERE.parent), partial(fit, checked_out(release, scratch)))
    compare(f"The library's fit of {name}, against that of {release}", ours, released)


def log_against_smoother(log: Path) -> None:
    inputs = read_inputs(log / "log.csv", SourceOptions(), JobOptions(stations=log / "stations.csv"))

    def fit(method: str) -> Cost:
        return cost_here(lambda: SemiKhorn(method=method).fit(inputs.dataset, poses=inputs.poses), 1)

    ours, plain = in_turns(partial(fit, "auto"), partial(fit, "smoother"))
    compare(f"The library's fit of the log {log.name}, against the plain smoother's", ours, plain)


def first_demo(scratch: Path) -> None:
    empty = os.environ | {"NUMBA_CACHE_DIR": str(scratch / "kernels")}
    first, later = (
        cost_of_python("-m", "semikhorn_dist", "demo", "--out", scratch / name, environment=empty)
        for name in ("first", "later")
    )
    ratio = f"{first.seconds / later.seconds:.2f}× the time: {first.seconds - later.seconds:.1f} s more"
    compare("The first `demo` on a machine, against a later one", first, later, ratio)


def bytes_sent(scratch: Path, cases: Path, name: str = "hall-raw-random") -> None:
    sent = sum(station["bytes_sent"] for station in _run_here(scratch, cases, name).result["stations"])
    raw = sum(8 * math.prod(station.values.shape) for station in read_set(cases, name).dataset.stations)
    sizes = f"{sent / 1e6:.3g} MB", f"{raw / 1e6:.3g} MB"
    print_row(f"Bytes that stations send for {name}, against its CSI", *sizes, f"{sent / raw:.2f}× the size")


def few_anchors(scratch: Path, cases: Path) -> None:
    few, many = (_run_here(scratch, cases, name, repeats=2) for name in ("stuttgart-points10", "stuttgart-random"))
    few, many = (replace(cost, seconds=cost.result["seconds"]["solver"]) for cost in (few, many))
    compare("The solver on stuttgart-points10, against stuttgart-random", few, many)


def many_stations(scratch: Path, cases: Path, users: int = 20480) -> None:
    ours = semikhorn_run(scratch / "run", *set_flags(cases, "uji-published"))
    work = f"uji-published, {len(ours.result['stations'])} stations, against {users:,} simulated users"
    compare(work, ours, _simulated_run(scratch, users))


def scaling(scratch: Path, sizes: list[int]) -> None:
    stages = "Stations, s", "Fusion, s", "Solver, s"
    print_header("Samples", *stages, "Total, s", "Peak, GB", "Store, GB", "Error, m", "Growth in time, memory")
    before = None
    for size in sizes:
        cost = _simulated_run(scratch, size)
        seconds = [cost.result["seconds"][name] for name in ("stations", "fusion", "solver")]
        stored = sum(path.stat().st_size for path in (scratch / "run").rglob("*")) / 1e9
        growth = before and f"{cost.seconds / before.seconds:.2f}×, {cost.gigabytes / before.gigabytes:.2f}×"
        error = cost.result["metrics"]["mean_error"]
        print_row(f"{size:,}", *seconds, cost.seconds, cost.gigabytes, stored, error, growth or "")
        before = cost


def _simulated_run(scratch: Path, users: int) -> Cost:
    cost_of_module("semikhorn_dist", "simulate", scratch / "scene.zarr", "--users", users)
    return semikhorn_run(scratch / "run", scratch / "scene.zarr", "--anchor-fraction", 0.14)


def _run_here(scratch: Path, cases: Path, name: str, repeats: int = 1) -> Cost:
    """`run --no-ray` in this process, where a repeat finds the kernels loaded."""
    job, here = JobOptions(anchors=cases / f"{name}.anchors.csv"), ClusterOptions(overwrite=True, no_ray=True)
    request = Request(str(cases / f"{name}.npz"), scratch / "run", SourceOptions(), job, here)
    return cost_here(lambda: run(request, lambda *_: None), repeats)


def main(
    folder: Annotated[Path, typer.Argument(help="Holds los.npz with its anchors and truth.")],
    cases: Annotated[
        Path | None,
        typer.Option(help="Holds the cases that docs/speed.md names, likewise."),
    ] = None,
    only: Annotated[
        str | None,
        typer.Option(help="Some of the names in docs/speed.md, with commas between."),
    ] = None,
    site: Annotated[Path | None, typer.Option(help="The file of a large site.")] = None,
    sizes: Annotated[str, typer.Option(help="The numbers of samples for scale.")] = "2048,20000",
) -> None:
    parts: dict[str, Callable[[Path], None]] = {
        "peers": lambda _: peers.peers(),
        "paths": lambda _: paths.against_numpy(),
        "run": lambda scratch: whole_run(scratch, folder),
        "fit": lambda scratch: fit_against_release(scratch, folder, "los", "d403ffb"),
        "log": lambda _: log_against_smoother(folder / "logs" / "plaza"),
        "first": first_demo,
        "locate": lambda _: placing.against_refit(),
        "single": lambda _: placing.single(),
        "shared": lambda _: placing.shared(),
    }
    if cases:
        parts["real"] = lambda scratch: fit_against_release(scratch, cases, "hall-raw+real-points20", "8a53097")
        parts["bytes"] = lambda scratch: bytes_sent(scratch, cases)
        parts["fronthaul"] = lambda _: fronthaul.against_no_limit(cases)
        parts["solver"] = lambda scratch: few_anchors(scratch, cases)
        parts["stations"] = lambda scratch: many_stations(scratch, cases)
    if site:
        parts["site"] = lambda scratch: large_site.against_release(scratch, site, "f21ef8d")
        parts["nodes"] = lambda scratch: large_site.on_two_nodes(scratch, site)
        parts["long"] = lambda scratch: large_site.long_against_short(scratch, site)
        parts["million"] = lambda scratch: large_site.a_million_samples(scratch, site)
    parts["scale"] = lambda scratch: scaling(scratch, [int(size) for size in sizes.split(",")])
    names = only.split(",") if only else list(parts)
    if unknown := [name for name in names if name not in parts]:
        raise typer.BadParameter(f"{unknown[0]} needs --cases or --site, or is none of {', '.join(parts)}.")
    print_header("Work", "Semikhorn", "The other", "Ratio")
    for name in names:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))


if __name__ == "__main__":
    typer.run(main)
