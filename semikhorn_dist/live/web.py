"""The HTTP server of the live service, and its routes."""

import asyncio
import hashlib
import json
import logging
import math
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.tables.times import seconds_of
from semikhorn_dist.live import limits
from semikhorn_dist.live.broker import Broker
from semikhorn_dist.live.connections import Connections
from semikhorn_dist.live.gathering import Overloaded
from semikhorn_dist.live.guard import Guard
from semikhorn_dist.live.mqtt import Bridge
from semikhorn_dist.live.page import page_and_policy
from semikhorn_dist.live.reports import unpacked
from semikhorn_dist.live.service import Service

_KEEP_ALIVE_SECONDS = 5.0
_POSITIONS_A_WRITE = 1000
"""The positions of the history that are sent in one write. Each takes milliseconds; reports are taken between."""
_NO_TOKEN = "The token is missing or wrong. Send it as Authorization: Bearer TOKEN, or as ?token=TOKEN."
_HEADERS_OF_FAULTS = {
    401: {"WWW-Authenticate": 'Bearer realm="semikhorn"'},
    415: {"Accept-Encoding": "identity"},
    429: {"Retry-After": "1"},
    503: {"Retry-After": "1"},
}
_SENDERS_FAULTS = ConnectionError, HttpProcessingError, web.RequestPayloadError
"""A sender that hangs up or garbles HTTP is no fault of the service, and is worth no traceback."""

log = logging.getLogger(__name__)
log.addFilter(lambda record: not (record.exc_info and isinstance(record.exc_info[1], _SENDERS_FAULTS)))


def listening_socket(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError) as error:
        raise InputError(f"Cannot listen on port {port} of {host}: {error}. Choose another --port or --host.") from None


@asynccontextmanager
async def serving(
    service: Service, site: dict[str, Any], guard: Guard, door: socket.socket, broker: Broker | None = None
) -> AsyncIterator[None]:
    """Run the server and the service. Requests are answered at once, and the service is ready when the block begins."""
    connections, bridge = Connections(), Bridge(broker, service) if broker else None
    app = _Routes(service, site, guard, connections, bridge).application()
    runner = web.AppRunner(
        app, logger=log, access_log=None, shutdown_timeout=1, handler_cancellation=True, auto_decompress=False
    )
    await runner.setup()
    server, work = runner.server, list[asyncio.Task[None]]()
    assert server
    listening = await asyncio.get_running_loop().create_server(lambda: connections.open(server), sock=door)
    try:
        if bridge:
            work.append(asyncio.create_task(bridge.run()))
            await bridge.has_tried.wait()
        await service.warm_up()
        work.append(asyncio.create_task(service.run()))
        yield
    finally:
        listening.close()
        for task in work:
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task
        service.latest.close()
        await runner.cleanup()


class _Routes:
    def __init__(
        self, service: Service, site: dict[str, Any], guard: Guard, connections: Connections, bridge: Bridge | None
    ) -> None:
        self._service, self._guard, self._connections, self._bridge = service, guard, connections, bridge
        self._site = json.dumps(site)
        self._site_id = hashlib.sha256(self._site.encode()).hexdigest()[:16]
        self._page, self._policy = page_and_policy(guard.origins)
        self._bodies = 0

    def application(self) -> web.Application:
        app = web.Application(middlewares=[self.guarded], client_max_size=limits.BODY_BYTES)
        app.add_routes([web.post("/reports", self.reports), web.get("/", self.page)])
        for route in (self.positions, self.history, self.events, self.health, self.metrics, self.site):
            app.router.add_get(f"/{route.__name__}", route)
        app.on_response_prepare.append(self._add_headers)
        return app

    @web.middleware
    async def guarded(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        headers = request.headers
        # Before a page of another site may send a token, its browser sends a CORS preflight without one.
        asked = headers.get("Access-Control-Request-Method") if request.method == "OPTIONS" else None
        only_reads = (asked or request.method) in ("GET", "HEAD")
        if refusal := self._guard.refusal(headers.get("Host", ""), headers.get("Origin"), only_reads):
            return _fault(403, refusal)
        if asked:
            allowed = "Authorization, Cache-Control, Content-Type, Last-Event-ID"
            return web.Response(status=204, headers={"Access-Control-Allow-Headers": allowed})
        if not self._guard.accepts(headers.get("Authorization", ""), request.raw_path.partition("?")[2]):
            # The page holds no data of the site, so it can be sent without the token. It then asks its reader for it.
            is_person = request.path == "/" and "text/html" in headers.get("Accept", "")
            return await self.page(request, 401) if is_person else _fault(401, _NO_TOKEN)
        try:
            with self._connections.in_use(request):
                return await handler(request)
        except InputError as error:
            return _fault(400, error)
        except Overloaded as error:
            return _fault(429, error)

    async def _add_headers(self, request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update({"Cache-Control": "no-store"} | _HEADERS_OF_FAULTS.get(response.status, {}))
        if (origin := request.headers.get("Origin", "")) in self._guard.origins:
            response.headers.update({"Access-Control-Allow-Origin": origin, "Vary": "Origin"})

    async def reports(self, request: web.Request) -> web.Response:
        if not self._service.is_ready:
            return _fault(503, "The service is starting.")
        if request.headers.get("Content-Encoding", "identity").lower() != "identity":
            return _fault(415, "The body is compressed. Send it without a Content-Encoding.")
        too_large = f"A body may have {limits.BODY_BYTES >> 20} MiB and {limits.REPORTS_A_BODY:,} reports. Split it."
        if (request.content_length or 0) > limits.BODY_BYTES:
            return _fault(413, too_large)
        if self._bodies >= limits.BODIES:
            raise Overloaded(f"{limits.BODIES} bodies are being read, which is the limit.")
        self._bodies += 1
        try:
            items = unpacked(await asyncio.wait_for(request.read(), limits.BODY_SECONDS), request.content_type)
        except web.HTTPRequestEntityTooLarge:
            return _fault(413, too_large)
        except TimeoutError:
            return _fault(408, f"The body did not come within {limits.BODY_SECONDS:g} s.")
        finally:
            self._bodies -= 1
        if len(items) > limits.REPORTS_A_BODY:
            return _fault(413, too_large)
        taken, fault = self._service.take(items)
        if fault:
            return _fault(429 if isinstance(fault, Overloaded) else 422, fault, taken=taken)
        return web.json_response({"taken": taken}, status=202)

    async def positions(self, _: web.Request) -> web.Response:
        return web.json_response(text=self._service.latest.positions)

    async def history(self, request: web.Request) -> web.StreamResponse:
        if unknown := request.query.keys() - {"device", "from", "to", "token"}:
            raise InputError(f"The history takes device, from and to, but not {min(unknown)[:40]!r}.")
        start, end = _time(request, "from"), _time(request, "to")
        found = await self._service.history(request.query.get("device"), start, end)
        response = web.StreamResponse(headers={"Content-Type": "application/json"})
        async with _streaming(request, response):
            if request.method != "HEAD":
                await _write(response, b"[")
                for first in range(0, len(found), _POSITIONS_A_WRITE):
                    objects = json.dumps(found[first : first + _POSITIONS_A_WRITE])[1:-1]
                    await _write(response, f"{',' if first else ''}{objects}".encode())
                await _write(response, b"]")
        return response

    async def events(self, request: web.Request) -> web.StreamResponse:
        # Without the second header, nginx holds the events back until its buffer is full.
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"})
        response.force_close()
        with self._service.latest.listening() as listener:
            async with _streaming(request, response):
                text = b"" if request.method == "HEAD" else b": ready\n\n"
                while text:
                    await _write(response, text)
                    try:
                        text = await asyncio.wait_for(listener.get(), _KEEP_ALIVE_SECONDS)
                    except TimeoutError:
                        text = b":\n\n"
        return response

    async def health(self, _: web.Request) -> web.Response:
        health = self._service.health() | {"site": self._site_id}
        for problem in self._bridge.problems if self._bridge else ():
            health["problems"] = [*health["problems"], problem]
            health["warnings"] = [*health["warnings"], problem["message"]]
        return web.json_response(health, status=200 if self._service.is_ready else 503)

    async def metrics(self, _: web.Request) -> web.Response:
        text = generate_latest(self._service.metrics.registry)
        return web.Response(body=text, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def site(self, _: web.Request) -> web.Response:
        return web.json_response(text=self._site)

    async def page(self, _: web.Request, status: int = 200) -> web.Response:
        headers = {"Content-Security-Policy": self._policy, "Referrer-Policy": "no-referrer"}
        return web.Response(text=self._page, status=status, content_type="text/html", headers=headers)


@asynccontextmanager
async def _streaming(request: web.Request, response: web.StreamResponse) -> AsyncIterator[None]:
    """Begin and end the response. A client that does not read it loses its connection, which aiohttp would keep."""
    try:
        await response.prepare(request)
        yield
        await asyncio.wait_for(response.write_eof(), limits.BODY_SECONDS)
    except (ConnectionError, TimeoutError):
        if request.transport:
            request.transport.abort()


async def _write(response: web.StreamResponse, text: bytes) -> None:
    async with asyncio.timeout(limits.BODY_SECONDS):
        await response.write(text)
    await asyncio.sleep(0)


def _time(request: web.Request, key: str) -> float | None:
    """Return a query parameter's time in seconds, or None. It may have any form that a report's time may have."""
    if not (text := request.query.get(key)):
        return None
    # The plus sign of a time zone has become a space, unless it was encoded.
    given = text.replace(" ", "+") if "T" in text else text
    if math.isnan(seconds := seconds_of(key, given)):
        raise InputError(f"{key}: {text[:40]!r} is not a time.")
    return seconds


def _fault(status: int, reason: object, **more: int) -> web.Response:
    return web.json_response({"error": str(reason)} | more, status=status)
