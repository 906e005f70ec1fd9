"""Every empirical constant at half and at double, on the small cases that read it."""

import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import fields, is_dataclass, replace
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from benchmarks.common import print_header, print_row, read_case
from semikhorn_dist.data import samples_of
from semikhorn_dist.evaluation.metrics import floor_accuracy
from semikhorn_dist.fusion import options as of_fusion
from semikhorn_dist.io.inputs import Inputs
from semikhorn_dist.jobs.job import Block
from semikhorn_dist.library.local import chart_locally
from semikhorn_dist.numerics.compression import spread_evenly
from semikhorn_dist.numerics.threads import using_threads
from semikhorn_dist.solver import options as of_solver
from semikhorn_dist.station import options as of_station

GROUPS = {
    name: group
    for module in (of_station, of_fusion, of_solver)
    for name, group in vars(module).items()
    if name.isupper() and is_dataclass(group)
}
Case = tuple[Inputs, dict[str, Block]]


@cache
def small_case(folder: Path, name: str, samples: int) -> Case:
    """About so many samples from all over it, and at most half as many of its anchors; with a place for the blocks."""
    inputs = read_case(folder, name)
    whole, anchors = inputs.dataset, inputs.anchors
    anchors = anchors[spread_evenly(np.arange(len(anchors)), samples // 2)]
    rows = np.union1d(
        spread_evenly(np.setdiff1d(range(whole.samples), inputs.anchors.samples), samples), anchors.samples
    )
    return replace(
        inputs,
        dataset=samples_of(whole, rows),
        anchors=replace(anchors, samples=np.searchsorted(rows, anchors.samples)),
        truth=np.asarray(inputs.truth)[rows],
        true_floors=None if inputs.true_floors is None else inputs.true_floors[rows],
    ), {}


def figures(case: Case, reuse: bool) -> np.ndarray:
    """The geometric means of the errors, which a few gross ones do not decide, and of the radii; the right floors."""
    inputs, kept = case
    blocks = dict(kept) if reuse else {}
    with using_threads(1), warnings.catch_warnings(action="ignore"):
        chart = chart_locally(inputs.dataset, inputs.anchors, inputs.settings, blocks, inputs.poses)
    kept.update({} if kept else {key: block for key, block in blocks.items() if not key.startswith("solve")})
    free, errors = (
        ~chart.is_anchor & np.isfinite(chart.radius90),
        np.linalg.norm(chart.positions - inputs.truth, axis=1),
    )
    floors = floor_accuracy(chart.floor_names(), inputs.true_floors, chart.is_anchor).get("floor_accuracy", 1)
    return np.append(np.exp(np.log([errors[free], chart.radius90[free]]).mean(axis=1)), floors)


def constants_read(case: Case) -> tuple[np.ndarray, set[tuple[str, str]]]:
    """The figures under the defaults, and which constants they read."""
    read = set[tuple[str, str]]()
    for title, group in GROUPS.items():

        def noting(self: Any, name: str, title: str = title) -> Any:
            read.add((title, name))
            return object.__getattribute__(self, name)

        setattr(type(group), "__getattribute__", noting)  # noqa: B010
    try:
        return figures(case, False), read
    finally:
        for group in GROUPS.values():
            delattr(type(group), "__getattribute__")


def scaled(value: Any, factor: float) -> Any:
    if isinstance(value, tuple):
        return tuple(scaled(each, factor) for each in value)
    return max(1, round(value * factor)) if isinstance(value, int) else value * factor


def tried(case: tuple[Path, str, int], title: str, name: str, factor: float) -> np.ndarray:
    group, data = GROUPS[title], small_case(*case)
    if not data[-1]:
        figures(data, False)
    default = getattr(group, name)
    object.__setattr__(group, name, scaled(default, factor))
    try:
        return figures(data, title in vars(of_solver))
    except (ValueError, IndexError, np.linalg.LinAlgError):
        # A share of over 1, for example.
        return np.full(3, np.nan)
    finally:
        object.__setattr__(group, name, default)


def each_constant() -> Iterator[tuple[str, str]]:
    return ((title, field.name) for title, group in GROUPS.items() for field in fields(group))


def main(
    folder: Annotated[Path, typer.Argument(help="Holds NAME.npz with its anchors and its truth.")],
    cases: Annotated[str, typer.Option(help="A constant is tried on the first of these that read it.")],
    each: Annotated[int, typer.Option(help="On how many.")] = 2,
    only: Annotated[str | None, typer.Option(help="Some constants, as in NOISE.widest,CLOCKS.jitter.")] = None,
    samples: int = 400,
    processes: int = 2,
) -> None:
    named = [(folder, name, samples) for name in cases.split(",")]
    defaults = {case: constants_read(small_case(*case)) for case in named}
    print_header(
        "Constant", "Case", "Error at half", "At double", "Radius at half", "At double", "Floors at half", "At double"
    )
    with ProcessPoolExecutor(processes, get_context("spawn")) as pool:
        jobs = [
            (constant, case, [pool.submit(tried, case, *constant, factor) for factor in (0.5, 2)])
            for constant in each_constant()
            if not only or ".".join(constant) in only.split(",")
            for case in [case for case in named if constant in defaults[case][1]][:each]
        ]
        for constant, case, results in jobs:
            ratios = np.array([result.result() for result in results]) / defaults[case][0]
            print_row(".".join(constant), case[1], *ratios.T.ravel().tolist())
    unread = set(each_constant()).difference(*(read for _, read in defaults.values()))
    print("\nNo case reads", ", ".join(sorted(map(".".join, unread))) or "none")


if __name__ == "__main__":
    typer.run(main)
