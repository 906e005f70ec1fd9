"""``semikhorn tune``."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Option

from semikhorn_dist.cli.inputs import ClusterOptions, DataArgument, JobOptions, SourceOptions, with_options
from semikhorn_dist.cli.progress import progress_bars, tell
from semikhorn_dist.errors import InputError


@with_options
def tune(
    data: DataArgument,
    out: Annotated[Path, Option(help="The study's folder. The same command resumes a study there.")],
    source: SourceOptions,
    job: JobOptions,
    cluster: ClusterOptions,
    trials: Annotated[int, Option(help="The budget, counting the defaults and failed trials.")] = 30,
    parallel: Annotated[int, Option(help="How many trials run at once.")] = 2,
    score_on_truth: Annotated[
        bool, Option("--score-on-truth", help="For simulations: score on the truth, not on held-out anchors.")
    ] = False,
    tune_anchors: Annotated[
        bool, Option("--tune-anchors", help="Trade the error against the number of anchors.")
    ] = False,
    target_error: Annotated[float | None, Option(help="Say how many anchors reach this mean error.")] = None,
    sobol: Annotated[bool, Option("--sobol", help="Search quasi-randomly, for comparison.")] = False,
) -> None:
    """Search for the best settings with Ax, in parallel trials on Ray."""
    require_ax()
    from semikhorn_actors import tuning
    from semikhorn_actors.session import Request
    from semikhorn_dist.tuning.study import StudyOptions

    options = StudyOptions(trials, parallel, score_on_truth, tune_anchors, target_error, sobol)
    with progress_bars() as progress:
        verdict, warnings = tuning.tune(Request(data, out, source, job, cluster), options, progress)
    tell(verdict, warnings, Settings=out / "best.toml", Report=out / "report.html")


def require_ax() -> None:
    if not find_spec("ax"):
        raise InputError('This command needs Ax. In the Semikhorn checkout, install it with: pip install ".[tune]"')
