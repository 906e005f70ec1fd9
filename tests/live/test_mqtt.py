"""Against a real Mosquitto. tests/actors/faults/test_gateways.py kills it."""

import asyncio
import json
import time

import msgpack
import numpy as np
import pytest

from semikhorn_dist import InputError
from semikhorn_dist.live import limits
from semikhorn_dist.live.broker import Broker, Topic
from tests.live.programs import PASSWORD, eventually, free_port, gateway, mosquitto
from tests.live.test_service import packet, served, until
from tests.support import ranged_fit


def told(words):
    return lambda health: any(words in each["message"] for each in health["problems"] if "broker" in each)


def test_reports_come_in_every_form_and_positions_go_out_but_retained_reports_are_ignored(tmp_path, caplog):
    port, topic = free_port(), "semikhorn/reports/any/where"

    async def main():
        async with gateway(port) as (sender, heard):
            sender.publish(topic, json.dumps(packet("old", 1)), qos=1, retain=True).wait_for_publish()
            async with served(ranged_fit(), broker=Broker.of(f"mqtt://127.0.0.1:{port}")) as (_, client):
                sender.publish(topic, json.dumps(packet("list", 1)), retain=True)
                sender.publish(topic, b"", retain=True)
                sender.publish(topic, msgpack.packb(packet("packed", 1)))
                for single, packed in zip(packet("a/b#+", 1), packet(7, 1), strict=True):
                    sender.publish(topic, f" {json.dumps(single)}")
                    sender.publish(topic, msgpack.packb(packed))
                await client.post("reports", json=packet("http", 1))
                await eventually(lambda: len(heard) == 5)
                return heard, await (await client.get("positions")).json()

    with mosquitto(tmp_path, port):
        heard, positions = asyncio.run(main())
    found = {topic.removeprefix("semikhorn/positions/"): json.loads(payload) for topic, payload in heard}
    assert found.keys() == {"list", "packed", "a%2Fb%23%2B", "7", "http"} and len(positions) == 5
    assert all(np.hypot(each["x"] - 12, each["y"] - 9) < each["radius90"] < 2 for each in found.values())
    assert found["a%2Fb%23%2B"]["device"] == "a/b#+" and not caplog.text


def test_over_tls_the_topic_fills_keys_and_the_limits_hold(tmp_path, caplog):
    port, certificate = free_port(), tmp_path / "broker.pem"

    async def main():
        # The service's own positions match this topic too.
        broker = Broker.of(f"mqtts://gate%20way@127.0.0.1:{port}", "+/{device}/{station}", PASSWORD, certificate)
        async with served(ranged_fit(), broker=broker) as (_, client), gateway(port, certificate) as (sender, heard):
            before = time.time()
            for report in packet("", 0):
                sender.publish(f"site/cart/{report['station']}", json.dumps({"range_m": report["range_m"]}))
                sender.publish(f"site/timed/{report['station']}", json.dumps({"t": 5, "range_m": report["range_m"]}))
            await eventually(lambda: len(heard) == 2)
            times = {each["device"]: each["time"] for each in (json.loads(payload) for _, payload in heard)}
            assert before < times["cart"] < time.time() and times["timed"] == 5 and not caplog.text
            for device, payload, words in (
                ("garbled", b"\xff{", "neither JSON"),
                ("large", bytes(limits.BODY_BYTES + 1), "Split it"),
                ("long", json.dumps([0] * (limits.REPORTS_A_BODY + 1)), "Split it"),
                ("n" * (limits.NAME_LENGTH + 1), '{"range_m": 3}', "printable characters"),
                ("loud", json.dumps([{"t": t, "range_m": 3} for t in range(1200)]), "packets a second"),
            ):
                sender.publish(f"site/{device}/0", payload)
                assert told(words)(await until(client, "health", told(f"'site/{device}/0'")))

    with mosquitto(tmp_path, port, is_secure=True):
        asyncio.run(main())
    assert caplog.text.count("Reports from MQTT are left out") == 1


def test_why_the_broker_cannot_be_used_is_told_and_http_goes_on(tmp_path, caplog):
    port, certificate = free_port(), tmp_path / "broker.pem"

    async def main():
        for url, authority, words in (
            (f"mqtts://gate%20way:mistaken@127.0.0.1:{port}", certificate, "refuses the login"),
            (f"mqtts://127.0.0.1:{port}", None, "certificate is not trusted"),
            (f"mqtts://localhost:{port}", certificate, "mismatch"),
            (f"mqtt://127.0.0.1:{port}", None, "mqtt:// or mqtts://"),
        ):
            async with served(ranged_fit(), broker=Broker.of(url, authority=authority)) as (_, client):
                assert told(words)(await (await client.get("health")).json()) and words in caplog.text
                assert (await client.post("reports", json=packet("cart", 0))).status == 202

    with mosquitto(tmp_path, port, is_secure=True):
        asyncio.run(main())
    assert "mistaken" not in caplog.text


def test_flags_that_cannot_work_are_named_without_the_password(tmp_path):
    for arguments, words in (
        (("broker.test",), "--mqtt must be"),
        (("http://ann:secret@broker.test:80",), "--mqtt must be"),
        (("mqtt://ann:secret/x@broker.test",), "--mqtt must be"),
        (("mqtt://broker.test/topic",), "--mqtt-topic"),
        (("mqtt://broker.test", None, "secret"), "no user"),
        (("mqtt://broker.test", None, None, tmp_path), "no TLS"),
        (("mqtts://broker.test", None, None, tmp_path / "none.pem"), "none.pem"),
        ((None, "site/#"), "need a broker"),
    ):
        with pytest.raises(InputError, match=words) as caught:
            Broker.of(*arguments)
        assert "secret" not in str(caught.value)
    for pattern in ("", "a/#/b", "a/tag-{device}", "{device}/{device}", "a+"):
        with pytest.raises(InputError, match="--mqtt-topic"):
            Topic.of(pattern)
    assert Topic.of("a/{tag}/+/#") == Topic("a/+/+/#", {"tag": 1})
    assert Broker.of("mqtts://[::1]").address == "[::1]:8883"
