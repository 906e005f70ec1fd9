"""The routes of the service."""

import asyncio
import base64
import hashlib
import re
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from semikhorn_dist.errors import InputError
from semikhorn_dist.live import limits
from semikhorn_dist.live.gathering import Overloaded
from semikhorn_dist.live.guard import Guard
from semikhorn_dist.live.reports import unpacked
from semikhorn_dist.live.service import Service

_PAGE = Path(__file__).with_name("map.html")
_KEEP_ALIVE_SECONDS = 5.0


def listening_socket(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError) as error:
        raise InputError(f"Cannot listen on port {port} of {host}: {error}. Choose another --port or --host.") from None


@asynccontextmanager
async def serving(service: Service, site: dict[str, Any], guard: Guard, door: socket.socket) -> AsyncIterator[None]:
    """It answers at once, and is ready when the body of this begins."""
    routes = _Routes(service, site, guard)
    app = web.Application(middlewares=[routes.guarded], client_max_size=limits.BODY_BYTES)
    app.add_routes([web.post("/reports", routes.reports), web.get("/", routes.page)])
    app.add_routes(web.get(f"/{n}", getattr(routes, n)) for n in ("positions", "events", "health", "metrics", "site"))
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1, handler_cancellation=True, auto_decompress=False)
    await runner.setup()
    work = None
    try:
        await web.SockSite(runner, door).start()
        await service.warm_up()
        work = asyncio.create_task(service.run())
        yield
    finally:
        if work:
            work.cancel()
            with suppress(asyncio.CancelledError):
                await work
        service.board.close()
        await runner.cleanup()


class _Routes:
    def __init__(self, service: Service, site: dict[str, Any], guard: Guard) -> None:
        self._service, self._site, self._guard, self._bodies = service, site, guard, 0
        self._page = _PAGE.read_text(encoding="utf-8")
        (script,) = re.findall("<script>(.*)</script>", self._page, re.DOTALL)
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        self._policy = (
            f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'; img-src data:; "
            "connect-src 'self'; frame-ancestors 'none'"
        )

    @web.middleware
    async def guarded(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        headers = request.headers
        token = headers.get("Authorization", "").partition(" ")[2] or request.query.get("token", "")
        if refusal := self._guard.refusal(headers.get("Host", ""), headers.get("Origin"), token):
            return _fault(*refusal)
        try:
            return await handler(request)
        except InputError as error:
            return _fault(400, error)
        except Overloaded as error:
            return _fault(429, error)

    async def reports(self, request: web.Request) -> web.Response:
        if not self._service.is_ready:
            return _fault(503, "The service is starting.")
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
        return web.json_response(text=self._service.board.positions)

    async def events(self, request: web.Request) -> web.StreamResponse:
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream", "Cache-Control": "no-store"})
        with self._service.board.listening() as listener, suppress(ConnectionError, TimeoutError):
            await response.prepare(request)
            text = b": ready\n\n"
            while text:
                await asyncio.wait_for(response.write(text), limits.BODY_SECONDS)
                try:
                    text = await asyncio.wait_for(listener.get(), _KEEP_ALIVE_SECONDS)
                except TimeoutError:
                    text = b":\n\n"
        return response

    async def health(self, _: web.Request) -> web.Response:
        return web.json_response(self._service.health(), status=200 if self._service.is_ready else 503)

    async def metrics(self, _: web.Request) -> web.Response:
        text = generate_latest(self._service.metrics.registry)
        return web.Response(body=text, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def site(self, _: web.Request) -> web.Response:
        return web.json_response(self._site)

    async def page(self, _: web.Request) -> web.Response:
        headers = {"Content-Security-Policy": self._policy, "Referrer-Policy": "no-referrer"}
        return web.Response(text=self._page, content_type="text/html", headers=headers)


def _fault(status: int, reason: object, **more: int) -> web.Response:
    headers = {"Retry-After": "1"} if status in (429, 503) else {}
    return web.json_response({"error": str(reason)} | more, status=status, headers=headers)
