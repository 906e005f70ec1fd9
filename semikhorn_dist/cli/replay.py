"""``semikhorn replay``."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from semikhorn_dist.cli.inputs import DataArgument, JobOptions, SourceOptions, Token, load_inputs, with_options
from semikhorn_dist.cli.progress import tell
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.options import for_each_station

if TYPE_CHECKING:
    import numpy as np

    from semikhorn_dist.live.replaying import Replayed

_HEADER = "sample,x,y,radius90,latency_ms"


@with_options
def replay(
    data: DataArgument,
    to: Annotated[str, Option(help="The URL of `semikhorn serve`.")],
    source: SourceOptions,
    out: Annotated[Path | None, Option(help="The CSV file to write.")] = None,
    speed: Annotated[float, Option(help="Times as fast as the timestamps say.")] = 1,
    delay_ms: Annotated[str, Option(help="The reports' delay: one for all, or one a station.")] = "0",
    jitter_ms: Annotated[str | None, Option(help="The delay's deviation (default: a quarter of it).")] = None,
    loss: Annotated[str, Option(help="The share of lost reports: one for all, or one a station.")] = "0",
    flush_ms: Annotated[str, Option(help="How often a station sends the reports that it has held back.")] = "0",
    clock_ms: Annotated[str, Option(help="How far a clock is ahead: one for all, or one a station.")] = "0",
    truth: Annotated[Path | None, Option(help="True positions, in the run's frame. For scoring only.")] = None,
    seed: Annotated[int, Option(min=0, help="Seeds the jitter and the loss.")] = 0,
    token: Token = None,
) -> None:
    """Emulate the stations of a dataset: send their reports to a service, and note the positions that come back."""
    import asyncio

    import numpy as np

    from semikhorn_dist.io.atomic import check_replaceable, write_atomically
    from semikhorn_dist.io.tables.positions import cells_of
    from semikhorn_dist.live import replaying
    from semikhorn_dist.live.emulation import Emulation, Network

    if not re.fullmatch(r"https?://[^/\s?#]+(/[^\s?#]*)?", to):
        raise InputError(f"--to is {to!r}, but needs a URL such as http://127.0.0.1:8000.")
    if not 0 < speed < math.inf:
        raise InputError(f"--speed is {speed:g}, but must be above 0.")
    if out:
        check_replaceable(out, _HEADER)
    inputs = load_inputs(data, source, JobOptions(truth=truth))

    def each(text: str, flag: str, most: float, least: float = 0) -> np.ndarray:
        values = np.array(for_each_station(text, len(inputs.dataset.stations), flag, float, "0.05"))
        if not ((values >= least) & (values <= most)).all():
            raise InputError(f"{flag} is {text!r}, but must lie between {least:g} and {most:g}.")
        return values

    delays = each(delay_ms, "--delay-ms", 60_000) / 1e3
    jitters = delays / 4 if jitter_ms is None else each(jitter_ms, "--jitter-ms", 60_000) / 1e3
    flushes, clocks = each(flush_ms, "--flush-ms", 60_000) / 1e3, each(clock_ms, "--clock-ms", 1e12, -1e12) / 1e3
    network = Network(delays, jitters, each(loss, "--loss", 1), seed, flushes, clocks)
    emulation = Emulation(inputs.dataset, speed, network)
    found = asyncio.run(replaying.replay(emulation, to, token))
    if out:
        columns = (*found.positions.T, found.radius90, (1e3 * found.latency_s).round(1))
        rows = (",".join((str(sample), *row)) for sample, row in enumerate(zip(*map(cells_of, columns), strict=True)))
        write_atomically(out, "\n".join([_HEADER, *rows, ""]))
    tell_replay(found, inputs.truth, inputs.unit, **({"Positions": out} if out else {}))


def tell_replay(found: "Replayed", truth: "np.ndarray | None", unit: str = "m", **files: object) -> None:
    import numpy as np

    placed = np.isfinite(found.latency_s)
    rate = placed.sum() / found.seconds
    lines = [f"Placed {placed.sum()} of {len(placed)} samples in {found.seconds:.1f} s: {rate:,.1f} a second."]
    if placed.any():
        median, worst = 1e3 * np.percentile(found.latency_s[placed], [50, 99])
        lines.append(f"Latency: half of them within {median:.0f} ms, and 99 % within {worst:.0f} ms.")
    if truth is not None and (known := np.isfinite(errors := np.linalg.norm(found.positions - truth, axis=1))).any():
        held = 100 * (errors <= found.radius90)[known].mean()
        lines.append(f"Mean error {errors[known].mean():.3g} {unit}; {held:.0f} % lie within their radius90.")
    refused = (
        f"The service could not keep up, and refused reports in {found.refused} requests. Their samples have no "
        "position, or a poorer one. Lower --speed."
    )
    tell(lines, [refused] * bool(found.refused), **files)
