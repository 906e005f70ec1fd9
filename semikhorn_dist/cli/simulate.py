"""``semikhorn simulate``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from semikhorn_dist.cli.progress import printable
from semikhorn_dist.errors import InputError

if TYPE_CHECKING:
    from semikhorn_dist.simulation import Site


def simulate(
    context: Context,
    out: Annotated[str, Argument(metavar="OUT.zarr", help="The dataset to write.")],
    site: Annotated[Path | None, Option(help="A site file, to simulate in place of the disc.")] = None,
    draw: Annotated[
        Path | None, Option(help="With --site: draw it and each station's coverage in this .png, .pdf or .svg file.")
    ] = None,
    users: Annotated[int, Option(help="Users, uniform in a disc.")] = 2048,
    stations: Annotated[int, Option(help="Stations, on a ring around the disc.")] = 5,
    antennas: Annotated[int, Option(help="Antennas of each linear array.")] = 32,
    snapshots: Annotated[int, Option(help="Tones of each sample.")] = 8,
    radius: Annotated[float, Option(help="The radius of the disc, in metres.")] = 100,
    snr_db: Annotated[float, Option(help="SNR per antenna at 1.2 times the radius.")] = 20,
    scatterers: Annotated[int, Option(help="Fixed scatterers, each adding a path.")] = 0,
    walls: Annotated[int, Option(help="Walls that block and reflect.")] = 0,
    shadowing_db: Annotated[float, Option(help="The standard deviation of smooth shadowing.")] = 0,
    missed_pilots: Annotated[float, Option(help="The share of links lost at random.")] = 0,
    seed: Annotated[int, Option(help="The same seed gives the same dataset.")] = 0,
) -> None:
    """Simulate a site, or else the paper's scene, and write it with its true positions."""
    from semikhorn_dist import simulation
    from semikhorn_dist.io.store.dataset import write_dataset
    from semikhorn_dist.simulation.realism import FLATTERS, is_ideal

    flags = {name: value for name, value in context.params.items() if name not in ("out", "site", "draw")}
    if site:
        typed = (name for name in flags if getattr(context.get_parameter_source(name), "name", "") != "DEFAULT")
        scene = _site(site, {name: flags[name] for name in typed})
        if draw:
            from semikhorn_dist.reports.sites.drawing import write_drawing

            write_drawing(scene, draw)
        dataset = simulation.simulate(scene)
    elif draw:
        raise InputError("--draw draws a site. Give --site.")
    else:
        dataset = simulation.simulate(simulation.Scenario.checked(radius_m=flags.pop("radius"), **flags))
    write_dataset(dataset, out)
    print(printable(f"Wrote {dataset.samples} users at {len(dataset.stations)} stations to {out}"))
    if site and is_ideal(scene):
        print(FLATTERS)


def _site(path: Path, flags: dict[str, Any]) -> "Site":
    """The site, with the values of the flags that were typed."""
    from semikhorn_dist.io.tables.sites import read_site

    if refused := sorted(flags.keys() - {"users", "snr_db", "seed"}):
        raise InputError(
            f"--{refused[0].replace('_', '-')} describes the disc. With --site, only --users, --snr-db and --seed "
            "apply: put the rest in the site file."
        )
    return read_site(path).but(**flags)
