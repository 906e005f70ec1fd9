"""``semikhorn locate``."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from semikhorn_dist.cli.inputs import AddColumns, CodeOptions, DataArgument, MarkUnfamiliar, SourceOptions, with_options
from semikhorn_dist.cli.progress import printable
from semikhorn_dist.errors import InputError


@with_options
def locate(
    run: Annotated[Path, typer.Argument(help="The folder of a finished run.")],
    data: DataArgument,
    out: Annotated[Path, typer.Option(help="The CSV file to write.")],
    source: SourceOptions,
    code: CodeOptions,
    mark_unfamiliar: MarkUnfamiliar = False,
    add_columns: AddColumns = None,
    causal: Annotated[
        bool, typer.Option("--causal", help="Place each sample from its own and earlier ones alone, as `serve` does.")
    ] = False,
) -> None:
    """Place new samples on the chart of a finished run, without a refit and without Ray."""
    import numpy as np

    from semikhorn_dist.io.atomic import check_replaceable, write_atomically
    from semikhorn_dist.io.options import parts_named
    from semikhorn_dist.io.sources import open_dataset
    from semikhorn_dist.io.tables.positions import added_columns, column_names, floors_hint, format_positions
    from semikhorn_dist.library.fitted import Fitted
    from semikhorn_dist.library.tracking import Causal

    if out.resolve() == (run / "positions.csv").resolve():
        raise InputError(f"{out} is the run's own result. Choose another --out.")
    check_replaceable(out, "sample,x,y,is_anchor,radius90")
    columns = column_names(add_columns)
    record = (fitted := Fitted.load(run, code.trust_code, parts_named(code))).record
    dataset, notes = record.prepared(open_dataset(data, record.options_for(data, source)))
    found = (Causal(fitted.model) if causal else fitted).locate(dataset)
    notes += ["The data has no timestamps, so --causal placed each sample by itself."] * (
        causal and dataset.timestamps is None
    )
    for note in notes + found.warnings:
        print(printable(f"Warning: {note}"), file=sys.stderr)
    placed, unfamiliar = np.isfinite(found.positions[:, 0]), found.unfamiliar if mark_unfamiliar else None
    added, no_anchors = (
        added_columns(columns, dataset, found.z, fitted.chart.floor_names(found.floors)),
        np.zeros_like(placed),
    )
    table = format_positions(found.positions, no_anchors, found.radius90, record.projection, unfamiliar, added)
    write_atomically(out, table)
    print(
        printable(f"Placed {placed.sum()} of {len(placed)} samples: {out}"),
        *floors_hint(len(record.job.floors), columns),
        sep="\n",
    )
