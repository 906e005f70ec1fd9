"""``semikhorn plan``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from semikhorn_dist.cli.progress import progress_bars, tell
from semikhorn_dist.cli.sweep import (
    AddressFlag,
    ConfigFlag,
    FractionFlag,
    NoRayFlag,
    OverwriteFlag,
    SetFlag,
    SiteFlag,
    given_case,
)
from semikhorn_dist.cli.tune import require_ax


def plan(
    site: SiteFlag,
    out: Annotated[Path, Option(help="The plan's folder. The same command resumes a plan there.")],
    trials: Annotated[int, Option(help="How many layouts to try, counting the given one.")] = 30,
    seeds: Annotated[int, Option(help="Fresh seeds on which the winner is compared with the given layout.")] = 3,
    sobol: Annotated[bool, Option("--sobol", help="Try quasi-random layouts alone, for comparison.")] = False,
    anchor_fraction: FractionFlag = 0.14,
    config: ConfigFlag = None,
    fixed: SetFlag = None,
    parallel: Annotated[int, Option(help="How many trials run at once.")] = 2,
    address: AddressFlag = None,
    no_ray: NoRayFlag = False,
    overwrite: OverwriteFlag = False,
) -> None:
    """Find where a site's stations should hang and how they should face, with Ax and parallel trials on Ray."""
    require_ax()
    from semikhorn_actors.trials import planning
    from semikhorn_actors.trials.pool import Request, Workers
    from semikhorn_dist.planning.placement import Placement
    from semikhorn_dist.tuning.study import StudyOptions

    options = StudyOptions(trials, parallel, sobol=sobol)
    placement = Placement(given_case(site, anchor_fraction, config, fixed), options, seeds)
    request = Request(site, out, Workers(parallel, address, no_ray), overwrite)
    with progress_bars() as progress:
        verdict, warnings = planning.plan(placement, request, progress)
    tell(verdict, warnings, Site=out / "best.toml", Report=out / "report.html")
