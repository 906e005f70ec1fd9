"""`serve` in a process of its own, while its broker, its senders and it itself fall silent."""

import asyncio
import json
import signal
from contextlib import asynccontextmanager

import aiohttp
from PIL import Image

from tests.actors.commands import Command
from tests.live.programs import PASSWORD, browser_page, eventually, expect, free_port, gateway, mosquitto
from tests.live.test_mqtt import told
from tests.live.test_service import TOKEN, packet, until
from tests.support import ranged_fit

PLAIN_MS = 10_000
"""Within which the page must show that something has fallen silent."""


@asynccontextmanager
async def serve(folder, port, *flags, env=None):
    if not (folder / "run").exists():
        ranged_fit().save(folder / "run")
    server = Command("serve", folder / "run", "--no-ray", "--port", port, *flags, env=env)
    try:
        assert "Serving" in await asyncio.to_thread(server.process.stdout.readline), server.process.stderr.read()
        async with aiohttp.ClientSession(f"http://127.0.0.1:{port}/") as client:
            yield server, client
    finally:
        server.process.kill()


def test_the_service_outlives_a_broker_that_is_killed_or_suspended(tmp_path):
    port, certificate = free_port(), tmp_path / "broker.pem"
    flags = "--mqtt", f"mqtts://gate%20way@127.0.0.1:{port}", "--mqtt-ca", certificate, "--mqtt-topic", "site/{device}"

    async def passes(client, device):
        await until(client, "health", lambda health: not told("")(health))
        async with gateway(port, certificate) as (sender, heard):
            sender.publish(f"site/{device}", json.dumps(packet("", 0)))
            await eventually(lambda: f"semikhorn/positions/{device}" in dict(heard))

    async def main(broker):
        async with serve(tmp_path, free_port(), *flags, env={"SEMIKHORN_MQTT_PASSWORD": PASSWORD}) as (server, client):
            await passes(client, "first")
            broker.kill()
            await until(client, "health", told("cannot be reached"))
            await client.post("reports", json=packet("meanwhile", 0))
            await until(client, "positions", lambda found: len(found) == 2)
            with mosquitto(tmp_path, port, is_secure=True) as broker:
                await passes(client, "second")
                broker.send_signal(signal.SIGSTOP)
                await until(client, "health", told("was lost"))
                broker.send_signal(signal.SIGCONT)
                await passes(client, "third")
                server.process.terminate()
                return server.ends()

    with mosquitto(tmp_path, port, is_secure=True) as broker:
        console = asyncio.run(main(broker))
    assert console.count("is connected now") == 2 and PASSWORD not in console


def test_the_page_tells_what_has_fallen_silent_and_follows_a_restart(tmp_path):
    port = free_port()
    Image.new("RGB", (4, 2), "white").save(tmp_path / "plan.png")
    plan = "--floor-plan", tmp_path / "plan.png", "--floor-plan-extent", "0,40,0,20"

    async def keep_sending(client):
        for seconds in range(1, 1000):
            await client.post("reports", json=packet("cart", seconds)[1:])
            await asyncio.sleep(0.5)

    async def main():
        async with browser_page() as page:
            banner, silent, stations = (page.locator(name) for name in ("#banner", "#silent", "#stations"))
            async with serve(tmp_path, port, "--mqtt", f"mqtt://127.0.0.1:{free_port()}") as (server, client):
                await page.goto(f"http://127.0.0.1:{port}/")
                await expect(page.locator("#problems li")).to_contain_text("No reports come from the MQTT broker")
                await client.post("reports", json=packet("cart", 0) + packet("tug", 0))
                sending = asyncio.create_task(keep_sending(client))
                await asyncio.gather(
                    expect(silent).to_have_text("Silent 1", timeout=PLAIN_MS),
                    expect(stations).to_have_text("Stations 1 silent", timeout=PLAIN_MS),
                )
                await page.reload()
                await expect(page.locator("#rows button:has(.silent) b")).to_have_text("tug", timeout=PLAIN_MS / 2)

                server.process.send_signal(signal.SIGSTOP)
                await expect(banner).to_contain_text("does not answer", timeout=PLAIN_MS)
                assert await silent.inner_text() == "Silent 2"
                await stations.click()
                await expect(page.locator("#rows .unknown")).to_have_count(8)
                server.process.send_signal(signal.SIGCONT)
                await expect(banner).to_be_hidden()
                sending.cancel()
            await expect(banner).to_contain_text("does not answer", timeout=PLAIN_MS)

            async with serve(tmp_path, port, "--token", TOKEN, *plan):
                await expect(banner).to_contain_text("A token is needed")
                await page.fill("#token", TOKEN)
                await page.keyboard.press("Enter")
                await expect(banner).to_be_hidden()
                await expect(page.locator("#devices")).to_have_text("Devices 0")
                assert await page.evaluate("map.floor.extent") == [0, 40, 0, 20]

    asyncio.run(main())
