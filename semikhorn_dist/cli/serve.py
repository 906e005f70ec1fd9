"""``semikhorn serve``."""

import math
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from semikhorn_dist.cli.inputs import CodeOptions, FloorPlan, FloorPlanExtent, Token, with_options
from semikhorn_dist.cli.progress import printable
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.options import SourceOptions, parts_named
from semikhorn_dist.live import limits
from semikhorn_dist.live.broker import Broker

if TYPE_CHECKING:
    from semikhorn_dist.io import floor_plans
    from semikhorn_dist.live.venue import Venue

_DEADLINE_MS = 60.0


def _in_place_of_the_run(context: Context, table: Path | None) -> Path | None:
    """Make the ``--stations`` table the default of the ``run`` argument, which is otherwise required."""
    if table:
        context.default_map = {"run": table}
    return table


@with_options
def serve(
    run: Annotated[Path, Argument(help="The folder of a finished run, unless --stations is given.")],
    code: CodeOptions,
    stations: Annotated[
        Path | None,
        Option(help="A table of the stations' poses, in place of a run.", is_eager=True, callback=_in_place_of_the_run),
    ] = None,
    port: Annotated[int, Option(help="0 takes a free one.")] = 8000,
    host: Annotated[str, Option(help="The interface to listen on. Any but loopback takes a token.")] = "127.0.0.1",
    token: Token = None,
    allow_host: Annotated[list[str] | None, Option(help="Another name by which the service may be called.")] = None,
    address: Annotated[str | None, Option(help="A Ray cluster's HOST:PORT, in place of an embedded Ray.")] = None,
    no_ray: Annotated[bool, Option("--no-ray", help="Do the same work in this one process.")] = False,
    record: Annotated[
        Path | None, Option(help="A folder for all that is heard, and the positions. It goes on there.")
    ] = None,
    history: Annotated[int, Option(min=1, help="How many of the latest positions are kept.")] = limits.HISTORY,
    unheard: Annotated[
        list[str] | None, Option(help="Values that mark a link as not heard (default: the fit's).")
    ] = None,
    deadline_ms: Annotated[float, Option(help="The least that a packet waits for missing reports.")] = _DEADLINE_MS,
    window_ms: Annotated[
        float | None, Option(help="Reports of a device this close in time are one packet's (default: from the fit).")
    ] = None,
    floor_plan: FloorPlan = None,
    floor_plan_extent: FloorPlanExtent = None,
    allow_origin: Annotated[list[str] | None, Option(help="Another site whose pages may read the routes.")] = None,
    mqtt: Annotated[str | None, Option(help="A broker, as mqtt://USER@HOST:PORT, or with TLS as mqtts://.")] = None,
    mqtt_topic: Annotated[str | None, Option(help="The reports' topic, such as 'site/{device}/{station}'.")] = None,
    mqtt_password: Annotated[str | None, Option(envvar="SEMIKHORN_MQTT_PASSWORD", help="That of the user.")] = None,
    mqtt_ca: Annotated[Path | None, Option(help="The certificate of the authority that signed the broker's.")] = None,
) -> None:
    """Track devices live from their stations' reports, on the map of a finished run or from their poses."""
    for flag, value in (("--deadline-ms", deadline_ms), ("--window-ms", window_ms or 0)):
        if not 0 <= value < math.inf:
            raise InputError(f"{flag} is {value:g}, but must be finite and at least 0.")
    if no_ray and address:
        raise InputError("Both --no-ray and --address are given. Choose one.")
    if stations and stations != run:
        raise InputError("Both a run and --stations are given. Choose one: a run knows its stations.")
    plans = floor_plan, floor_plan_extent
    names = tuple(allow_host or ())
    server = Server(run, port, host, token, names, address, no_ray, record, deadline_ms, window_ms, plans, code)
    broker = Broker.of(mqtt, mqtt_topic, mqtt_password, mqtt_ca)
    server = replace(server, is_posed=bool(stations), history=history, marks=(*SourceOptions(unheard=unheard).marks,))
    replace(server, origins=tuple(allow_origin or ()), broker=broker).go()


@dataclass(frozen=True)
class Server:
    run: Path
    port: int
    host: str = "127.0.0.1"
    token: str | None = None
    names: tuple[str, ...] = ()
    address: str | None = None
    no_ray: bool = False
    record: Path | None = None
    deadline_ms: float = _DEADLINE_MS
    window_ms: float | None = None
    plans: tuple[str | None, str | None] = None, None
    code: CodeOptions = field(default_factory=CodeOptions)
    origins: tuple[str, ...] = ()
    broker: Broker | None = None
    is_posed: bool = False
    """Whether ``run`` is a table of the stations' poses."""
    history: int = limits.HISTORY
    marks: tuple[float, ...] = ()

    def go(self, meanwhile: Callable[[str], Awaitable[None]] | None = None) -> None:
        """Serve until SIGINT or SIGTERM, or until ``meanwhile``, which is given the service's URL, has finished."""
        import asyncio
        import gc
        import signal
        from concurrent.futures import ThreadPoolExecutor

        from semikhorn_dist.io.store.recording import Recording
        from semikhorn_dist.live.ground import ground_of
        from semikhorn_dist.live.guard import Guard
        from semikhorn_dist.live.service import Service
        from semikhorn_dist.live.web import listening_socket, serving
        from semikhorn_dist.live.workers import workers_here

        guard = Guard.of(self.host, self.names, self.token, self.origins)
        venue, plans = self._site()
        with ExitStack() as stack:
            door = stack.enter_context(listening_socket(self.host, self.port))
            recording = Recording(self.record, venue.has_channels) if self.record else None
            if self.no_ray:
                workers = workers_here(venue.known, stack.enter_context(ThreadPoolExecutor(1)))
            else:
                from semikhorn_actors.live.actors import MODULES
                from semikhorn_actors.runtime import ray_session

                stack.enter_context(ray_session(self.address, MODULES))
                from semikhorn_actors.live.workers import workers_on_ray

                workers = workers_on_ray(venue)
            window = None if self.window_ms is None else self.window_ms / 1e3
            service = Service(venue, workers, self.deadline_ms / 1e3, window, recording, self.marks, self.history)
            url = f"http://{f'[{self.host}]' if ':' in self.host else self.host}:{door.getsockname()[1]}/"

            async def main() -> None:
                task = asyncio.current_task()
                assert task
                for number in (signal.SIGINT, signal.SIGTERM):
                    with suppress(NotImplementedError):
                        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
                with suppress(asyncio.CancelledError):
                    async with serving(service, ground_of(venue, plans), guard, door, self.broker):
                        # Otherwise a garbage collection would pause the service to scan every object loaded so far.
                        gc.freeze()
                        print(printable(f"Serving {self.run}. The live map: {url}"), flush=True)
                        await (meanwhile(url) if meanwhile else asyncio.Event().wait())

            asyncio.run(main())

    def _site(self) -> "tuple[Venue, list[floor_plans.FloorPlan]]":
        from semikhorn_dist.io.floor_plans import read_floor_plans, stored_plans
        from semikhorn_dist.io.store.fit_record import FitRecord
        from semikhorn_dist.library.fitted import Fitted
        from semikhorn_dist.live.venue import Venue

        if self.is_posed:
            venue = Venue.of_poses(self.run)
            return venue, read_floor_plans(*self.plans, [], venue.record.job.unit_m or 1, venue.record.projection)
        record, store = FitRecord.read(self.run, self.code.trust_code, parts_named(self.code))
        fitted = Fitted(record, store)
        if not fitted.model.chart.has_scale:
            raise InputError(f"The chart in {self.run} has no scale. Run again with anchors or the stations' poses.")
        plans = read_floor_plans(*self.plans, record.job.floors.tolist(), record.job.unit_m or 1, record.projection)
        return Venue.of(fitted), plans or stored_plans(store)
