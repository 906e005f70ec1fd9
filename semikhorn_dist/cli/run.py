"""``semikhorn run``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from semikhorn_dist.cli.inputs import (
    AddColumns,
    ClusterOptions,
    DataArgument,
    FloorPlan,
    FloorPlanExtent,
    JobOptions,
    MarkUnfamiliar,
    SourceOptions,
    with_options,
)
from semikhorn_dist.cli.progress import progress_bars, tell

if TYPE_CHECKING:
    from semikhorn_actors.session import Request


@with_options
def run(
    data: DataArgument,
    out: Annotated[Path, typer.Option(help="The run's folder. The same command resumes a run there.")],
    source: SourceOptions,
    job: JobOptions,
    cluster: ClusterOptions,
    baselines: Annotated[bool, typer.Option("--baselines", help="Add the slow baselines to the report.")] = False,
    mark_unfamiliar: MarkUnfamiliar = False,
    add_columns: AddColumns = None,
    floor_plan: FloorPlan = None,
    floor_plan_extent: FloorPlanExtent = None,
    link_mbit: Annotated[
        str | None, typer.Option(help="Emulation: the fronthaul's megabits a second; one for all, or one a station.")
    ] = None,
    link_delay_ms: Annotated[
        str | None, typer.Option(help="Emulation: its delay one way; one for all, or one a station.")
    ] = None,
) -> None:
    """Find the position of every sample, on Ray or in one process."""
    from semikhorn_actors.session import Request
    from semikhorn_dist.io.tables.positions import column_names

    shown = mark_unfamiliar, column_names(add_columns), floor_plan, floor_plan_extent
    run_and_tell(Request(data, out, source, job, cluster, *shown, link_mbit, link_delay_ms), baselines)


def run_and_tell(request: "Request", baselines: bool = False) -> None:
    from semikhorn_actors import run as actors

    with progress_bars() as progress:
        summary = actors.run(request, progress, baselines)
    tell_run(summary, request.out, request.added_columns)


def tell_run(summary: dict[str, Any], out: Path, columns: tuple[str, ...]) -> None:
    from semikhorn_dist.io.tables.positions import floors_hint
    from semikhorn_dist.reports.units import lengths_in
    from semikhorn_dist.reports.verdict import verdict

    with lengths_in(summary["unit"]):
        lines = verdict(summary) + floors_hint(len(summary.get("floors", ())), columns)
    if (compiling := summary["seconds"].get("compiling", 0)) >= 1:
        lines.append(f"Compiling took {compiling:.0f} s, which later runs are spared. No station's time includes it.")
    tell(lines, summary["warnings"], Positions=out / "positions.csv", Report=out / "report.html")
