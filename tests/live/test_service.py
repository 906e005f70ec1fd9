"""The real server on loopback, with its workers in this process."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager

import aiohttp
import numpy as np
import pytest
import zarr

from semikhorn_dist import InputError, Tracker, open_dataset
from semikhorn_dist.io.store.dataset import write_dataset
from semikhorn_dist.io.store.recording import Recording
from semikhorn_dist.live import limits, replaying
from semikhorn_dist.live.emulation import Emulation, Network
from semikhorn_dist.live.ground import ground_of
from semikhorn_dist.live.guard import Guard
from semikhorn_dist.live.replaying import replay
from semikhorn_dist.live.service import Service
from semikhorn_dist.live.venue import Venue
from semikhorn_dist.live.web import listening_socket, serving
from semikhorn_dist.live.workers import Workers, workers_here
from tests.support import STATIONS, distances, errors_of, ranged_fit, ranged_walks, room_fit, stroll

TOKEN = "a-secret-that-is-long"


@asynccontextmanager
async def served(fitted, token=None, recording=None, plans=(), origins=(), broker=None, deadline=0.5):
    venue = fitted if isinstance(fitted, Venue) else Venue.of(fitted._fitted)
    guard = Guard.of("127.0.0.1", [], token, origins)
    with listening_socket("127.0.0.1", 0) as door, ThreadPoolExecutor(1) as thread:
        service = Service(venue, workers_here(venue.known, thread), deadline, None, recording)
        url = f"http://127.0.0.1:{door.getsockname()[1]}/"
        site = ground_of(venue, plans)
        async with serving(service, site, guard, door, broker), aiohttp.ClientSession(url) as client:
            yield url, client


@pytest.fixture
def unhurried(monkeypatch):
    """A replay that is faster than a busy machine then waits its turn, and is not refused."""
    monkeypatch.setattr(limits, "BACKLOG_SECONDS", 120)
    monkeypatch.setattr(replaying, "_QUIET_SECONDS", 5)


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


def test_replayed_csi_gets_the_trackers_positions_and_is_recorded(tmp_path, unhurried):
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
    with pytest.raises(InputError, match="recording of other stations"):
        Service(Venue.of(ranged_fit()._fitted), Workers([], []), 0, None, Recording(tmp_path, False))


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
            await until(client, "positions", lambda found: "quiet" in [each["device"] for each in found])
            assert len(await (await client.get("history?device=loud")).json()) < 100

    asyncio.run(main())


def test_stations_that_have_died_or_moved_are_named_and_one_that_is_back_counts_again(caplog, unhurried):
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


async def tell(client, reports):
    answer = await client.post("reports", json=reports)
    assert answer.status == 202
    return (await answer.json())["taken"]


async def walk(client, rounds):
    """Each round is posted once the last has its positions. Returns the history."""
    for reports in rounds:
        await tell(client, reports)
        last = reports[-1]
        await until(client, f"history?device={last['device']}&from={last['time']}", len)
    return await (await client.get("history")).json()


def test_whose_reports_are_dropped_is_told_with_the_reason(caplog):
    async def main():
        async with served(ranged_fit(), deadline=0.01) as (_, client):
            new = {"time": 1, "device": "Cart", "station": "annex", "range_m": 3}
            assert await tell(client, [new, *packet("Cart", 1), *packet("cart", 2), *packet("stuck", 1)]) == 24
            await tell(client, [{"time": 1, "asset": "a", "station": b, "range_m": 9} for b in range(8)])
            await client.post("reports", json=[new | {"station": 3, "range_m": "far"}] * 10)
            await until(client, "positions", lambda found: len(found) == 3)
            await asyncio.sleep(1.6)
            assert await tell(client, packet("stuck", 1) + packet("stuck", 1, (13, 9))) == 0
            await asyncio.sleep(0.6)
            return await (await client.get("health")).json(), await (await client.get("history?device=CART")).json()

    health, history = asyncio.run(main())
    told = {problem.get("station", problem.get("device")): problem["message"] for problem in health["problems"]}
    expected = {"annex": "no station", "0": "not read: asset", "station 3": "'far'", "stuck": "keep the time 1,"}
    assert told.keys() == expected.keys() and all(part in told[name] for name, part in expected.items())
    assert all(caplog.text.count(message) == 1 and message in health["warnings"] for message in told.values())
    assert [(each["device"], each["time"]) for each in history] == [("Cart", 1), ("Cart", 2)]


def test_a_recording_goes_on_with_the_last_positions_and_with_further_tables(tmp_path):
    late = [each | {"time": 3 + 0.01 * each["station"]} for each in packet("Cart", 3)]

    async def main(reports):
        async with served(ranged_fit(), recording=Recording(tmp_path / "heard", False)) as (_, client):
            with pytest.raises(InputError, match="Another service"):
                Recording(tmp_path / "heard", False)
            before = await (await client.get("positions")).json()
            await tell(client, reports)
            return before, await until(client, "history", lambda found: len(found) > len(before))

    (first,), (before, history) = asyncio.run(main(packet("cart", 1)))[1], asyncio.run(main(late))
    assert before == [first | {"age_s": before[0]["age_s"]}] and [each["time"] for each in history] == [1, 3.04]
    recorded = open_dataset(tmp_path / "heard")
    assert recorded.tracks.tolist() == ["cart", "cart"] and np.isnan(recorded.lags_s[0]).all()
    np.testing.assert_allclose(recorded.timestamps[1] + recorded.lags_s[1], [each["time"] for each in late])
    write_dataset(recorded, tmp_path / "copy")
    with pytest.raises(InputError, match="is no recording"):
        Recording(tmp_path / "copy", False)


@pytest.mark.parametrize("key", ["range_m", "range_difference_m"])
def test_the_poses_alone_place_devices_at_once_and_better_once_the_offsets_are_learned(tmp_path, key):
    (tmp_path / "poses.csv").write_text(
        "station,x,y\n" + "".join(f"G{b},{x},{y}\n" for b, (x, y) in enumerate(STATIONS))
    )
    rng, truth = np.random.default_rng(0), stroll(900).reshape(12, 75, 2)[:, :20].swapaxes(0, 1)
    ranges = np.hypot(distances(truth.reshape(-1, 2)), 1.5) + rng.normal(0, 0.4, 8) + rng.normal(0, 0.05, (240, 8))
    values = (ranges if key == "range_m" else ranges - ranges[:, :1]).reshape(20, 12, 8)
    rounds = [
        [{"time": t, "device": d, "station": f"g{b}", "reference": "G0", key: v} for (d, b), v in np.ndenumerate(own)]
        for t, own in enumerate(values)
    ]

    async def main():
        async with served(Venue.of_poses(tmp_path / "poses.csv"), deadline=0.01) as (_, client):
            assert len((await (await client.get("site")).json())["floors"][0]["stations"]) == 8
            for reports in rounds:
                history = await walk(client, [reports])
                await asyncio.gather(*(task for task in asyncio.all_tasks() if "Learner" in repr(task.get_coro())))
            return sorted(history, key=lambda each: (each["time"], each["device"]))

    found = np.array([[each[name] for name in ("x", "y", "radius90")] for each in asyncio.run(main())])
    errors = errors_of(found[:, :2], truth.reshape(-1, 2))
    assert errors[:12].mean() < 0.8 and errors[-48:].mean() < 0.6 * errors[:12].mean()
    assert (errors < found[:, 2]).mean() > 0.82


def test_readings_in_turn_count_at_their_own_times_and_odometry_leads_between_them():
    times = np.arange(0, 30, 0.25)
    angles = 0.3 * times + 0.8 * np.sin(times / 2)
    way = 20 + 4j + np.cumsum(0.5 * np.exp(1j * angles))
    truth = np.column_stack([way.real, way.imag])
    ranges = distances(truth) + np.random.default_rng(0).normal(0, 0.5, (len(times), 8))
    moves = np.diff((angles[:-1] + angles[1:]) / 2, prepend=0)

    def reports(device, k):
        ranged = {"time": times[k], "device": device, "station": 3 * k % 8, "range_m": ranges[k, 3 * k % 8]}
        moved = {"time": times[k], "device": device, "speed_m_s": 2, "turn_rad": moves[k]}
        return [moved, ranged] if device == "led" else [ranged]

    async def main():
        async with served(ranged_fit(), deadline=0) as (_, client):
            sent = [each for k in range(len(moves)) for device in ("plain", "led") for each in reports(device, k)]
            return await walk(client, [sent[start : start + 24] for start in range(0, len(sent), 24)])

    history, errors = asyncio.run(main()), {}
    for device in ("plain", "led"):
        own = np.array([[each["time"], each["x"], each["y"]] for each in history if each["device"] == device])
        errors[device] = errors_of(own[:, 1:], truth[np.searchsorted(times, own[:, 0])])[own[:, 0] > 12].mean()
    assert errors["led"] < 0.7 * errors["plain"] and errors["led"] < 0.5


def test_the_poses_alone_place_a_device_by_angles(tmp_path):
    poses = (f"G{b},{x},{y},{40 * b}\n" for b, (x, y) in enumerate(STATIONS))
    (tmp_path / "poses.csv").write_text("station,x,y,facing_deg\n" + "".join(poses))
    ways = ((truth := stroll(8))[:, None] - STATIONS) @ [1, 1j]
    angles = np.angle(ways * np.exp(-1j * np.radians(40 * np.arange(8))), deg=True)
    rounds = [
        [{"time": t, "device": "tag", "station": f"G{b}", "azimuth_deg": angle} for b, angle in enumerate(own)]
        for t, own in enumerate(angles + np.random.default_rng(0).normal(0, 1, angles.shape))
    ]

    async def main():
        async with served(Venue.of_poses(tmp_path / "poses.csv"), deadline=0.01) as (_, client):
            return await walk(client, rounds)

    assert errors_of(np.array([[each["x"], each["y"]] for each in asyncio.run(main())]), truth).mean() < 0.5
