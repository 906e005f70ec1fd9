"""A limit on open connections, which aiohttp does not have."""

import asyncio
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from aiohttp import web

MOST = 512
"""The most open connections: half of the usual limit on a process's open files."""


class Connections:
    """The server's protocol factory. Beyond the limit, it closes the connections that have been idle for longest.

    Refusing new connections instead would let a gateway that leaks its connections lock all others out.
    """

    def __init__(self) -> None:
        self._last_used: dict[web.RequestHandler, float] = {}

    def open(self, server: web.Server) -> web.RequestHandler:
        # A timer fires only after the new protocol has been given its connection.
        asyncio.get_running_loop().call_later(0, self._trim, server)
        return server()

    @contextmanager
    def in_use(self, request: web.Request) -> Iterator[None]:
        self._last_used[request.protocol] = math.inf
        try:
            yield
        finally:
            self._last_used[request.protocol] = time.monotonic()

    def _trim(self, server: web.Server) -> None:
        now = time.monotonic()
        transports = {each: t for each in server.connections if (t := each.transport) and not t.is_closing()}
        self._last_used = {each: self._last_used.get(each, now) for each in transports}
        for each in sorted(transports, key=self._last_used.__getitem__)[:-MOST]:
            transports[each].abort()
