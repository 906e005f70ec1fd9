"""The real server on loopback, with its crew in this process."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager

import aiohttp
import numpy as np
import pytest
import zarr

from semikhorn_dist import InputError, Tracker, open_dataset
from semikhorn_dist.io.store.recording import Recording
from semikhorn_dist.live import limits
from semikhorn_dist.live.crew import crew_here
from semikhorn_dist.live.emulation import Emulation, Network
from semikhorn_dist.live.ground import ground_of
from semikhorn_dist.live.guard import Guard
from semikhorn_dist.live.replaying import replay
from semikhorn_dist.live.service import Service
from semikhorn_dist.live.venue import Venue
from semikhorn_dist.live.web import listening_socket, serving
from tests.support import STATIONS, distances, errors_of, ranged_fit, ranged_walks, room_fit

TOKEN = "a-secret-that-is-long"


@asynccontextmanager
async def served(fitted, token=None, recording=None, plans=(), origins=(), broker=None, deadline=0.5):
    venue = fitted if isinstance(fitted, Venue) else Venue.of(fitted._fitted)
    guard = Guard.of("127.0.0.1", [], token, origins)
    with listening_socket("127.0.0.1", 0) as door, ThreadPoolExecutor(1) as thread:
        service = Service(venue, crew_here(venue.known, thread), deadline, None, recording)
        url = f"http://127.0.0.1:{door.getsockname()[1]}/"
        site = ground_of(venue, plans)
        async with serving(service, site, guard, door, broker), aiohttp.ClientSession(url) as client:
            yield url, client


def emulated(dataset, speed, delay=0.0, loss=0.0):
    each = np.ones(len(dataset.stations))
    return Emulation(dataset, speed, Network(delay * each, delay * each / 4, loss * each))


def packet(device, seconds, place=(12, 9)):
    ranges = distances(np.array([place]))[0]
    return [{"time": seconds, "device": device, "station": b, "range_m": ranges[b]} for b in range(len(STATIONS))]


async def until(client, route, condition):
    async with asyncio.timeout(60):
        while not condition(found := await (await client.get(route)).json()):
            await asyncio.sleep(0.02)
    return found


def test_replayed_csi_gets_the_trackers_positions_and_is_recorded(tmp_path):
    fitted, new, _ = room_fit()

    async def main():
        async with served(fitted, TOKEN, Recording(tmp_path, True)) as (url, _):
            with pytest.raises(InputError, match="401: The token"):
                await replay(emulated(new, 40), url)
            return await replay(emulated(new, 40, 0.01), url, TOKEN)

    found, recorded = asyncio.run(main()), open_dataset(tmp_path)
    placed = np.isfinite(found.radius90)
    assert placed.mean() > 0.9 and np.median(errors_of(found.positions, Tracker(fitted).locate(new)[0])[placed]) < 1e-3
    rows = np.searchsorted(new.timestamps, recorded.timestamps)
    assert len(rows) >= placed.sum() and recorded.tracks[0] == "3"
    np.testing.assert_allclose(recorded.stations[2].values[:], new.stations[2].values[:][rows], rtol=1e-6)
    np.testing.assert_array_equal(recorded.stations[2].frequencies_hz, new.frequencies_hz)
    # As after a kill in the middle of a write.
    (array := zarr.open_array(tmp_path / "station-2")).resize((len(rows) + 9, *array.shape[1:]))
    assert len(open_dataset(tmp_path).stations[2].values[:]) == len(rows)
    with pytest.raises(InputError, match="not empty"):
        Recording(tmp_path, True)


def test_bad_requests_are_named_and_harm_no_device():
    async def main():
        async with served(ranged_fit()) as (_, client):
            for status, fault, request in (
                (400, "neither JSON", {"data": b"[{"}),
                (400, "must be a list", {"json": {}}),
                (413, "Split it", {"data": bytes(limits.BODY_BYTES + 1)}),
                (413, "Split it", {"json": [0] * (limits.REPORTS_A_BODY + 1)}),
                (403, "Host", {"json": [], "headers": {"Host": "elsewhere.test"}}),
                (403, "Origin", {"json": [], "headers": {"Origin": "http://elsewhere.test"}}),
                (422, "Report 0: The report has no time", {"json": [{}, *packet("good", 1)]}),
            ):
                answer = await client.post("reports", **request)
                assert answer.status == status and fault in (await answer.json())["error"]
            absurd = [each | {"range_m": 1e6 * (-1) ** each["station"]} for each in packet("odd", 2)]
            sent = packet("good", 2) * 2 + absurd + packet("odd", 9e10)
            assert (await client.post("reports", json=sent)).status == 202
            found = await until(client, "positions", lambda each: len(each) == 2 and each[0]["time"] == 2)
            assert found[0].keys() == {"device", "time", "x", "y", "radius90", "unfamiliar", "age_s"}
            assert np.hypot(found[0]["x"] - 12, found[0]["y"] - 9) < found[0]["radius90"] < 2
            text = await (await client.get("metrics")).text()
            assert 'semikhorn_reports_total{outcome="repeated"} 8.0' in text and "semikhorn_devices 2.0" in text

    asyncio.run(main())


def test_a_flood_is_refused_and_other_devices_are_served_meanwhile():
    async def main():
        async with served(ranged_fit()) as (_, client):
            flood = [packet("loud", seconds)[0] for seconds in range(1200)]
            answer = await client.post("reports", json=flood + packet("quiet", 0))
            assert answer.status == 429 and answer.headers["Retry-After"]
            assert (await answer.json())["taken"] == limits.PACKETS_A_SECOND + 8
            found = await until(client, "positions", len)
            assert found[0]["device"] == "quiet"

    asyncio.run(main())


def test_stations_that_have_died_or_moved_are_named_and_one_that_is_back_counts_again(caplog):
    stations = STATIONS + (np.arange(8) == 6)[:, None] * [5, 3]
    stations[2] = np.nan

    async def main():
        async with served(ranged_fit()) as (url, client):
            await replay(emulated(ranged_walks(900, 1, stations, 9)[0], 30, 0.01, 0.05), url)
            before = await (await client.get("health")).json()
            await client.post("reports", json=packet("new", 0))
            return before, await until(client, "health", lambda each: each["stations"][2]["state"] == "ok")

    before, after = asyncio.run(main())
    assert [each["state"] for each in before["stations"]] == ["ok", "ok", "died", "ok", "ok", "ok", "moved", "ok"]
    assert len(after["warnings"]) == 1 and "'station 6' no longer fits" in caplog.text
