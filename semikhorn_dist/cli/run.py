"""``semikhorn run``."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from semikhorn_dist.cli.inputs import (
    AddColumns,
    ClusterOptions,
    DataArgument,
    JobOptions,
    MarkUnfamiliar,
    SourceOptions,
    with_options,
)
from semikhorn_dist.cli.progress import printable, progress_bars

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
    floor_plan: Annotated[
        str | None, typer.Option(help="A site file or a picture, to draw under the maps. {floor} is a floor's name.")
    ] = None,
    floor_plan_extent: Annotated[
        str | None, typer.Option(help="Where the picture's edges are: left,right,bottom,top.")
    ] = None,
) -> None:
    """Find the position of every sample, on Ray or in one process."""
    from semikhorn_actors.session import Request
    from semikhorn_dist.io.tables.positions import column_names

    shown = mark_unfamiliar, column_names(add_columns), floor_plan, floor_plan_extent
    run_and_tell(Request(data, out, source, job, cluster, *shown), baselines)


def run_and_tell(request: "Request", baselines: bool = False) -> None:
    from semikhorn_actors import run as actors
    from semikhorn_dist.io.tables.positions import floors_hint
    from semikhorn_dist.reports.units import lengths_in
    from semikhorn_dist.reports.verdict import verdict

    with progress_bars() as progress:
        summary = actors.run(request, progress, baselines)
    for warning in summary["warnings"]:
        print(printable(f"Warning: {warning}"), file=sys.stderr)
    with lengths_in(summary["unit"]):
        print(
            *map(printable, verdict(summary)),
            *floors_hint(len(summary.get("floors", ())), request.added_columns),
            sep="\n",
        )
    print(printable(f"Positions: {request.out / 'positions.csv'}\nReport: {request.out / 'report.html'}"))
