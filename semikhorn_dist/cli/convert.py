"""``semikhorn convert``: any supported file to a Zarr dataset."""

import sys
from typing import Annotated

import typer

from semikhorn_dist.cli.inputs import DataArgument, SourceOptions, with_options


@with_options
def convert(
    source: DataArgument,
    out: Annotated[str, typer.Argument(help="The dataset to write: a path such as OUT.zarr, or a URL.")],
    options: SourceOptions,
) -> None:
    """Convert any data that `run` takes to a dataset, which later commands read without flags."""
    from rich.console import Console
    from rich.progress import Progress

    from semikhorn_dist.cli.inspect import describe_dataset
    from semikhorn_dist.io.preparing.repairs import repair_notes, repaired
    from semikhorn_dist.io.sources import open_dataset
    from semikhorn_dist.io.store.dataset import write_dataset

    dataset = open_dataset(source, options)
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        bar = progress.add_task("Converting")
        write_dataset(dataset, out, lambda done, total: progress.update(bar, completed=done, total=total))
    for note in repair_notes(repaired(dataset)[1]):
        print(f"Note: the values are stored as they are, and repaired when they are used. {note}", file=sys.stderr)
    print(f"Wrote {out}: {describe_dataset(dataset)}")
