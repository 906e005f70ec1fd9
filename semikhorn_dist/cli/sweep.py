"""``semikhorn sweep``, and the flags that ``plan`` shares with it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from semikhorn_dist.cli.progress import progress_bars, tell
from semikhorn_dist.errors import InputError

if TYPE_CHECKING:
    from semikhorn_dist.planning.case import Case

SiteFlag = Annotated[Path, Option(help="The site file.")]
FractionFlag = Annotated[float, Option(help="The share of the samples that is surveyed.")]
ConfigFlag = Annotated[Path | None, Option(help="A TOML file of settings.")]
SetFlag = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Fix a key of the site, the settings or the survey.")
]
AddressFlag = Annotated[str | None, Option(help="A Ray cluster's HOST:PORT. Without it, Ray runs on this machine.")]
NoRayFlag = Annotated[bool, Option("--no-ray", help="Do the runs one after another in this process, without Ray.")]
OverwriteFlag = Annotated[bool, Option("--overwrite", help="Replace earlier work in the folder, instead of resuming.")]


def sweep(
    site: SiteFlag,
    out: Annotated[Path, Option(help="The sweep's folder. The same command resumes a sweep there.")],
    vary: Annotated[
        list[str] | None,
        Option(metavar="KEY=A,B,C", help="A key of the site, the settings or the survey, and its values. Repeatable."),
    ] = None,
    seeds: Annotated[int, Option(help="Runs of each combination, with other users, faults and anchors.")] = 3,
    anchor_fraction: FractionFlag = 0.14,
    config: ConfigFlag = None,
    fixed: SetFlag = None,
    parallel: Annotated[int | None, Option(help="How many runs at once. By default, one for each core.")] = None,
    address: AddressFlag = None,
    no_ray: NoRayFlag = False,
    overwrite: OverwriteFlag = False,
) -> None:
    """Simulate and chart a site for every combination of some values, in parallel on Ray."""
    from semikhorn_actors.trials import planning
    from semikhorn_actors.trials.pool import Request, Workers
    from semikhorn_dist.planning.sweep import Sweep, parse_lists

    runs = Sweep(given_case(site, anchor_fraction, config, fixed), parse_lists("--vary", vary or []), seeds)
    request = Request(site, out, Workers(parallel, address, no_ray), overwrite)
    with progress_bars() as progress:
        verdict, warnings = planning.sweep(runs, request, progress)
    tell(verdict, warnings, Results=out / "results.csv", Report=out / "report.html")


def given_case(site: Path, anchor_fraction: float, config: Path | None, fixed: list[str] | None) -> "Case":
    from semikhorn_dist.io.tables.config import read_config
    from semikhorn_dist.io.tables.sites import read_site
    from semikhorn_dist.parts.method import Method
    from semikhorn_dist.planning.case import Case, Survey
    from semikhorn_dist.planning.sweep import parse_lists
    from semikhorn_dist.settings import Settings

    method = Method(Settings.checked(**read_config(config).values if config else {}))
    lists = parse_lists("--set", fixed or [])
    if several := [key for key, values in lists.items() if len(values) > 1]:
        raise InputError(f"--set gives {several[0]} several values, but takes one. Write decimals with a point.")
    case = Case(read_site(site), method.settings, Survey.checked(anchor_fraction=anchor_fraction), method.code)
    return case.with_values({key: value for key, (value,) in lists.items()})
