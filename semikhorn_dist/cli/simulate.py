"""``semikhorn simulate``."""

from typing import Annotated

from typer import Argument, Option


def simulate(
    out: Annotated[str, Argument(metavar="OUT.zarr", help="The dataset to write.")],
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
    """Simulate a scene, by default the paper's, and write it with its true positions."""
    from semikhorn_dist import simulation
    from semikhorn_dist.io.store.dataset import write_dataset

    scenario = simulation.Scenario.checked(
        users=users,
        stations=stations,
        antennas=antennas,
        snapshots=snapshots,
        radius_m=radius,
        snr_db=snr_db,
        scatterers=scatterers,
        walls=walls,
        shadowing_db=shadowing_db,
        missed_pilots=missed_pilots,
        seed=seed,
    )
    write_dataset(simulation.simulate(scenario), out)
    print(f"Wrote {users} users at {stations} stations to {out}")
