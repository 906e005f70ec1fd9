"""``semikhorn demo``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from semikhorn_dist.cli.inputs import ClusterOptions, JobOptions, SourceOptions
from semikhorn_dist.cli.run import run_and_tell
from semikhorn_dist.errors import InputError

_OUT = Path("runs/demo")
_HALL: dict[str, Any] = {
    "realism": "typical",
    "area": [[0, 0], [36, 0], [36, 14], [28, 22], [0, 22]],
    "obstacles": [[[7, 6], [15, 6], [15, 9], [7, 9]], [[21, 8], [24, 8], [24, 16], [21, 16]]],
    "stations": [{"x": x, "y": y, "z": 4, "antennas": 8} for x, y in ((1, 1), (1, 21), (18, 1), (35, 2), (26, 21))],
    "tones": 64,
    "tracks": 12,
    "users": 2400,
}
_WALKERS = 4
"""The number of the hall's tracks that are kept out of the fit, and replayed live."""


def demo(
    out: Annotated[Path, Option(help="The run's folder. With --live, the default has -live added.")] = _OUT,
    live: Annotated[bool, Option("--live", help="Instead fit a hall, serve it, and replay walkers on it.")] = False,
    port: Annotated[int, Option(help="With --live: of the live map.")] = 8000,
    speed: Annotated[float, Option(help="With --live: times as fast as people walk.")] = 1,
) -> None:
    """Simulate the paper's scene, and chart it from 14 % anchors."""
    from semikhorn_actors.session import Request
    from semikhorn_dist.simulation import Scenario, simulate

    if live:
        return _live(Path(f"{out}-live") if out == _OUT else out, port, speed)
    options = SourceOptions(), JobOptions(anchor_fraction=0.14), ClusterOptions()
    run_and_tell(Request(simulate(Scenario()), out, *options))


def _live(out: Path, port: int, speed: float) -> None:
    import numpy as np

    from semikhorn_actors.session import Request
    from semikhorn_dist.cli.replay import tell_replay
    from semikhorn_dist.cli.serve import Server
    from semikhorn_dist.data import samples_of
    from semikhorn_dist.live.emulation import Emulation, Network
    from semikhorn_dist.live.replaying import replay
    from semikhorn_dist.simulation import Site, simulate

    if not speed > 0:
        raise InputError(f"--speed is {speed:g}, but must be above 0.")
    whole = simulate(Site.checked(**_HALL))
    is_new = np.asarray(whole.tracks) < _WALKERS
    fitted, walkers = (samples_of(whole, np.flatnonzero(own)) for own in (~is_new, is_new))
    run_and_tell(Request(fitted, out, SourceOptions(), JobOptions(anchor_fraction=0.03), ClusterOptions(no_ray=True)))
    each = np.ones(len(whole.stations))
    emulation = Emulation(walkers, speed, Network(0.03 * each, 0.0075 * each, 0.05 * each))

    async def walk(url: str) -> None:
        print(f"Open it in a browser: {_WALKERS} people walk there for {emulation.sent.max():.0f} s.", flush=True)
        tell_replay(await replay(emulation, url), np.asarray(walkers.positions)[:, :2])

    Server(out, port).go(walk)
