"""The service as HTTP's clients and proxies expect it."""

import asyncio
import gzip
import json
import socket
from urllib.parse import urlsplit

import aiohttp
import pytest

from semikhorn_dist.live import connections, limits, web
from tests.live.programs import PATIENCE_S, free_port, nginx
from tests.live.test_service import TOKEN, packet, served, until
from tests.support import ranged_fit

BOARD = "https://board.test"


async def connected(url, request=b""):
    reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(url).port)
    writer.write(request.replace(b"\n", b" HTTP/1.1\nHost: localhost\n", 1).replace(b"\n", b"\r\n"))
    return reader, writer


def test_the_history_is_cut_by_device_and_time(monkeypatch):
    monkeypatch.setattr(web, "_POSITIONS_A_WRITE", 2)
    noon = 1_700_000_000

    async def main():
        async with served(ranged_fit()) as (_, client):
            await client.post("reports", json=[r for t in range(3) for d in ("a&b", 7) for r in packet(d, noon + t)])
            await until(client, "history", lambda each: len(each) == 6)
            for query, wanted in (
                ("device=a%26b&from=&to=", [("a&b", 0), ("a&b", 1), ("a&b", 2)]),
                (f"device=7&from={noon + 1}", [(7, 1), (7, 2)]),
                (f"device=7&to={1000 * noon + 500}", [(7, 0)]),
                ("device=7&from=2023-11-14T23:13:21.5+01:00", [(7, 2)]),
                ("device=nobody", []),
            ):
                found = await (await client.get(f"history?{query}")).json()
                assert [(each["device"], each["time"] - noon) for each in found] == wanted
            for query, named in (("from=soon", "'soon'"), ("to=nan", "'nan'"), ("since=3", "'since'")):
                answer = await client.get(f"history?{query}")
                assert answer.status == 400 and named in (await answer.json())["error"]

    asyncio.run(main())


def test_answers_bear_the_headers_that_clients_go_by():
    async def main():
        async with served(ranged_fit(), TOKEN, origins=[BOARD]) as (_, client), asyncio.timeout(PATIENCE_S):
            answer = await client.get("positions", headers={"Origin": BOARD})
            assert answer.status == 401 and answer.headers["WWW-Authenticate"].startswith("Bearer")
            assert answer.headers["Access-Control-Allow-Origin"] == BOARD
            for origin, method, status in ((BOARD, "GET", 204), (BOARD, "POST", 403), ("https://x.test", "GET", 403)):
                asking = {"Origin": origin, "Access-Control-Request-Method": method}
                assert (await client.options("events", headers=asking)).status == status
            client.headers["Authorization"] = f"Bearer {TOKEN}"
            assert (await client.post("reports", json=[], headers={"Origin": BOARD})).status == 403
            async with client.get("events", headers={"Origin": BOARD}) as answer:
                assert answer.headers["Access-Control-Allow-Origin"] == BOARD
            answer = await client.post("reports", data=gzip.compress(b"[]"), headers={"Content-Encoding": "gzip"})
            assert answer.status == 415 and answer.headers["Accept-Encoding"] == "identity"
            for route in ("events", "history", "health"):
                assert (await client.head(route)).status == 200
            text = await (await client.get("metrics")).text()
            assert 'reports_total{outcome="refused"} 0.0' in text and 'packets_total{outcome="unplaced"} 0.0' in text

    asyncio.run(main())


def test_senders_that_hang_up_or_garble_leave_no_word_on_the_console(caplog):
    async def main():
        async with served(ranged_fit()) as (url, client), asyncio.timeout(PATIENCE_S):
            for request in (
                b"POST /reports\nContent-Length: 100\n\n[{",
                b"POST /reports\nContent-Length: 100\nExpect: 100-continue\n\n",
                b"POST /reports\nTransfer-Encoding: chunked\n\n1\n[\nzz\n",
                b"GET /health\nno header\n\n",
                b"GET /events\n\n",
                b"GET /history\n\n",
            ):
                for pause in (0, 0.02):
                    _, writer = await connected(url, request)
                    await asyncio.sleep(pause)
                    writer.transport.abort()
            reader, writer = await connected(url, b"HEAD /events\n\n")
            assert (await reader.read()).endswith(b"\r\n\r\n")
            assert (await client.post("reports", json=[])).status == 202

    asyncio.run(main())
    assert not caplog.text


def test_idle_connections_make_room_for_new_ones_and_a_listener_stays(monkeypatch):
    monkeypatch.setattr(connections, "MOST", 5)

    async def main():
        async with served(ranged_fit()) as (url, client), client.get("events") as events, asyncio.timeout(PATIENCE_S):
            idle = [await connected(url) for _ in range(10)]
            assert (await client.post("reports", json=packet("cart", 0))).status == 202
            await events.content.readuntil(b"cart")
            assert [reader.at_eof() for reader, _ in idle] == [True] * 7 + [False] * 3

    asyncio.run(main())


def test_a_listener_that_does_not_read_loses_its_connection(monkeypatch):
    monkeypatch.setattr(limits, "BODY_SECONDS", 0.2)
    # One event then fills the sockets' buffers.
    write = web._write
    monkeypatch.setattr(web, "_write", lambda response, text: write(response, text + bytes(2**25)))

    async def main():
        async with served(ranged_fit()) as (url, _):
            with socket.create_connection(("127.0.0.1", urlsplit(url).port)) as listener:
                listener.sendall(b"GET /events HTTP/1.1\r\nHost: localhost\r\n\r\n")
                with pytest.raises(ConnectionError):
                    async with asyncio.timeout(PATIENCE_S):
                        while True:
                            await asyncio.sleep(0.1)
                            listener.send(b"\r\n")

    asyncio.run(main())


def test_each_event_passes_nginx_at_once_and_its_login_leaves_the_token_alone(tmp_path):
    port, token = free_port(), "a+token/with+signs="
    (tmp_path / "users").write_text("ann:{PLAIN}secret\n")

    async def main():
        async with served(ranged_fit(), token) as (url, _), asyncio.timeout(PATIENCE_S):
            login = f"auth_basic map; auth_basic_user_file {tmp_path}/users;"
            headers = {"Authorization": "Basic YW5uOnNlY3JldA=="}
            with nginx(tmp_path, port, f"location /map/ {{ proxy_pass {url}; {login} }}"):
                async with (
                    aiohttp.ClientSession(f"http://127.0.0.1:{port}/map/", headers=headers) as client,
                    client.get(f"events?token={token}") as events,
                ):
                    for seconds in range(10):
                        await client.post(f"reports?token={token}", json=packet("cart", seconds))
                        await events.content.readuntil(b"data: ")
                        assert json.loads(await events.content.readline())["time"] == seconds

    asyncio.run(main())
