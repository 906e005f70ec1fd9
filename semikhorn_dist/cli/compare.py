"""``semikhorn compare``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from semikhorn_dist.cli.progress import progress_bars, tell
from semikhorn_dist.cli.sweep import AddressFlag, NoRayFlag
from semikhorn_dist.cli.tune import require_ax


def compare(
    experiment: Annotated[Path, Argument(help="A TOML file that names the data, the methods and what to vary.")],
    out: Annotated[Path, Option(help="The comparison's folder. Cells that it holds already are not run again.")],
    parallel: Annotated[int | None, Option(help="How many cells at once. By default, one for each core.")] = None,
    address: AddressFlag = None,
    no_ray: NoRayFlag = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Forget the folder's cells, and run them anew.")] = False,
) -> None:
    """Compare methods on simulated sites and measured data, over conditions and seeds, in parallel on Ray."""
    from semikhorn_actors.trials import comparing
    from semikhorn_actors.trials.pool import Request, Workers
    from semikhorn_dist.experiments.reading import read_experiment

    request, read = Request(experiment, out, Workers(parallel, address, no_ray), overwrite), read_experiment(experiment)
    if any(contender.space for contender in read.contenders):
        require_ax()
    with progress_bars() as progress:
        verdict, warnings = comparing.compare(read, request, progress)
    tell(verdict, warnings, Results=out / "results.csv", Report=out / "report.html")
