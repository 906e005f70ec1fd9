"""Send emulated reports to a service as they fall due, and note the positions that come back."""

import asyncio
import json
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import aiohttp
import msgpack
import numpy as np

from semikhorn_dist.errors import InputError, RunError
from semikhorn_dist.live import limits
from semikhorn_dist.live.emulation import Emulation
from semikhorn_dist.live.reports import MESSAGEPACK

_TICK_SECONDS = 0.01
_POSTS = 8
"""Under way at once."""
_START_SECONDS = 60.0
"""For which a service that is not there, or is not ready, is waited for."""
_QUIET_SECONDS = 1.5 * limits.BACKLOG_SECONDS
"""Without an event, after which the rest will not come."""


@dataclass
class Replayed:
    """Arrays are (sample, ...), and NaN for one that got no position."""

    positions: np.ndarray
    radius90: np.ndarray
    latency_s: np.ndarray
    """From when its device sent it."""
    seconds: float = 0.0
    refused: int = 0
    """Requests that met a limit."""


async def replay(emulation: Emulation, url: str, token: str | None = None) -> Replayed:
    headers, patience = {"Authorization": f"Bearer {token}"} if token else {}, aiohttp.ClientTimeout(sock_read=30)
    try:
        async with aiohttp.ClientSession(url.rstrip("/") + "/", headers=headers, timeout=patience) as session:
            names = _names(emulation.names, await _stations(session))
            async with session.get("events") as events:
                await _check(events)
                return await _Replay(emulation, session, names).run(events)
    except (aiohttp.ClientError, TimeoutError) as error:
        raise RunError(f"The service at {url} does not answer: {error}. Check that `semikhorn serve` runs.") from error


async def _stations(session: aiohttp.ClientSession) -> list[dict[str, Any]]:
    """Once the service is ready."""
    deadline = time.monotonic() + _START_SECONDS
    while True:
        is_patient = time.monotonic() < deadline
        with suppress(*[aiohttp.ClientConnectorError] * is_patient):
            async with session.get("health") as answer:
                if not (answer.status == 503 and is_patient):
                    await _check(answer)
                    return list((await answer.json())["stations"])
        await asyncio.sleep(0.2)


def _names(own: list[str], served: list[dict[str, Any]]) -> list[str | None]:
    """What the service calls each station of the data: by name or, if none is the same, by number."""
    names, by_number = {line["name"] for line in served}, {line["number"]: line["name"] for line in served}
    return [(name if name in names else None) if names & {*own} else by_number.get(b) for b, name in enumerate(own)]


async def _check(answer: aiohttp.ClientResponse) -> None:
    if answer.status >= 400:
        is_own = answer.content_type == "application/json"
        raise InputError(
            f"The service answers {answer.status}: {(await answer.json()).get('error') if is_own else answer.reason}"
        )


class _Replay:
    def __init__(self, emulation: Emulation, session: aiohttp.ClientSession, names: list[str | None]) -> None:
        self._emulation, self._session, self._names, count = emulation, session, names, len(emulation.sent)
        self._found = Replayed(np.full((count, 2), np.nan), np.full(count, np.nan), np.full(count, np.nan))
        self._awaited = defaultdict[tuple[str, float], list[int]](list)
        for sample in np.unique(emulation.samples).tolist():
            self._awaited[str(emulation.devices[sample]), float(emulation.seconds[sample])].append(sample)
        self._started = self._last = time.monotonic()

    async def run(self, events: aiohttp.ClientResponse) -> Replayed:
        listening = asyncio.create_task(self._listen(events))
        try:
            await self._send()
            sent = time.monotonic()
            while self._awaited and not listening.done() and time.monotonic() - max(sent, self._last) < _QUIET_SECONDS:
                await asyncio.sleep(_TICK_SECONDS)
            if listening.done():
                raise listening.exception() or aiohttp.ServerDisconnectedError("its events have ended")
        finally:
            listening.cancel()
        self._found.seconds = max(sent, self._last) - self._started
        return self._found

    async def _send(self) -> None:
        due, done, posts = self._emulation.due, 0, set[asyncio.Task[None]]()
        while done < len(due) or posts:
            await asyncio.sleep(_TICK_SECONDS)
            for post in [post for post in posts if post.done()]:
                posts.remove(post)
                post.result()
            while len(posts) < _POSTS and done < (end := int(np.searchsorted(due, time.monotonic() - self._started))):
                reports, size = list[dict[str, Any]](), 0
                while done < end and size < limits.BODY_BYTES / 2 and len(reports) < limits.REPORTS_A_BODY / 4:
                    if self._names[self._emulation.stations[done]]:
                        reports.append(self._emulation.report(done, self._names))
                        size += len(reports[-1].get("csi", b""))
                    done += 1
                posts.add(asyncio.create_task(self._post(reports)))

    async def _post(self, reports: list[dict[str, Any]]) -> None:
        headers = {"Content-Type": MESSAGEPACK}
        async with self._session.post("reports", data=msgpack.packb(reports), headers=headers) as answer:
            if answer.status == 429:
                self._found.refused += 1
            else:
                await _check(answer)
            await answer.read()

    async def _listen(self, events: aiohttp.ClientResponse) -> None:
        found = self._found
        async for line in events.content:
            event = json.loads(line[5:]) if line.startswith(b"data:") else None
            for sample in self._awaited.pop((str(event["device"]), event["time"]), ()) if event else ():
                assert event
                self._last = time.monotonic()
                found.positions[sample], found.radius90[sample] = (event["x"], event["y"]), event["radius90"]
                found.latency_s[sample] = self._last - self._started - self._emulation.sent[sample]
