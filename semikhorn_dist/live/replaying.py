"""Send emulated reports to a service as they fall due, and note the positions that come back."""

import asyncio
import json
import math
import time
from array import array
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
from semikhorn_dist.live.reports import MESSAGEPACK, key_of

_TICK_SECONDS = 0.01
_POSTS = 8
"""The most POST requests that are under way at once."""
_START_SECONDS = 60.0
"""How long to wait for a service that is not there, or is not ready."""
_QUIET_SECONDS = 1.5 * limits.BACKLOG_SECONDS
"""The time without an event after which the missing positions are given up."""
_SAME_TIME_S = 0.002
"""The tolerance for matching a position's time to a report's. The service may have corrected the station's clock."""


@dataclass
class Replayed:
    """The result of a replay. Arrays are (sample, ...), and NaN for a sample that got no position."""

    positions: np.ndarray
    radius90: np.ndarray
    latency_s: np.ndarray
    """The time from when the device sent the sample until its position arrived."""
    seconds: float = 0.0
    refused: int = 0
    """The number of requests that met a limit of the service (status 429)."""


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
    """Wait until the service is ready, and return the list of stations from its /health."""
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
    """Return the service's name for each station of the data, or None. They match by name, or else by number."""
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
        self._lags, links = np.full((2, count), np.nan), emulation.stations >= 0
        """``_lags`` is (2, sample): the lags of each sample's first and last reading."""
        np.fmin.at(self._lags[0], emulation.samples[links], emulation.lags[links])
        np.fmax.at(self._lags[1], emulation.samples[links], emulation.lags[links])
        self._samples = defaultdict[str, list[int]](list)
        for sample in np.flatnonzero(np.isfinite(self._lags[0])).tolist():
            self._samples[key_of(emulation.devices[sample])].append(sample)
        ends = emulation.seconds + self._lags[1] - _SAME_TIME_S
        self._awaited = {device: ends[own].max() for device, own in self._samples.items()}
        """The time of each device's last reading, until its position has come."""
        self._events = {device: array("d") for device in self._samples}
        self._posts = set[asyncio.Task[None]]()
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
            for task in (listening, *self._posts):
                task.cancel()
            await asyncio.gather(listening, *self._posts, return_exceptions=True)
        self._found.seconds = max(sent, self._last) - self._started
        for device in self._events:
            self._match(device)
        return self._found

    async def _send(self) -> None:
        most = min(limits.REPORTS_A_BODY // 4, limits.BODY_BYTES // 2 // (self._emulation.bytes_a_report + 1) or 1)
        due, done, posts = self._emulation.due, 0, self._posts
        while done < len(due) or posts:
            await asyncio.sleep(_TICK_SECONDS)
            for post in [post for post in posts if post.done()]:
                posts.remove(post)
                post.result()
            while len(posts) < _POSTS and done < (end := int(np.searchsorted(due, time.monotonic() - self._started))):
                numbers = slice(done, done := min(end, done + most))
                posts.add(asyncio.create_task(self._post(self._emulation.reports(numbers, self._names))))

    async def _post(self, reports: list[dict[str, Any]]) -> None:
        headers = {"Content-Type": MESSAGEPACK}
        async with self._session.post("reports", data=msgpack.packb(reports), headers=headers) as answer:
            if answer.status == 429:
                self._found.refused += 1
            else:
                await _check(answer)
            await answer.read()

    async def _listen(self, events: aiohttp.ClientResponse) -> None:
        rest = b""
        async for chunk in events.content.iter_any():
            *lines, rest = (rest + chunk).split(b"\n")
            for event in json.loads(b"[%b]" % b",".join(line[5:] for line in lines if line.startswith(b"data:"))):
                if (device := key_of(event["device"])) in self._events:
                    self._last = time.monotonic()
                    self._events[device].extend((event["time"], event["x"], event["y"], event["radius90"], self._last))
                    if event["time"] >= self._awaited.get(device, math.inf):
                        del self._awaited[device]

    def _match(self, device: str) -> None:
        """Assign a device's positions to its samples.

        A sample whose stations read in turn gets several positions, which are interpolated at its time.
        """
        events, emulation, found = np.reshape(self._events[device], (-1, 5)), self._emulation, self._found
        times, *values, came = events[np.argsort(events[:, 0], kind="stable")].T
        own = np.array(self._samples[device])
        first, last = emulation.seconds[own] + self._lags[:, own]
        ends = np.searchsorted(times, last + _SAME_TIME_S)
        if (is_placed := ends > np.searchsorted(times, first - _SAME_TIME_S)).any():
            own, ends = own[is_placed], ends[is_placed]
            x, y, found.radius90[own] = (np.interp(emulation.seconds[own], times, each) for each in values)
            found.positions[own] = np.column_stack([x, y])
            sent = self._started + emulation.sent[own] + self._lags[1, own] / emulation.speed
            found.latency_s[own] = came[ends - 1] - sent
