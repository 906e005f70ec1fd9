"""The live map in Chromium. tests/actors/faults/test_gateways.py has what it shows when things fall silent."""

import asyncio

import numpy as np
import pytest

from semikhorn_dist import Anchors, SemiKhorn
from semikhorn_dist.io.floor_plans import FloorPlan
from tests.live.programs import browser_page, expect
from tests.live.test_service import TOKEN, packet, served, until
from tests.support import building, ranged_fit


async def drawn(page, expression):
    """The value of an expression in the page, once all that has happened is drawn."""
    return await page.evaluate(f"() => (render(), {expression})")


async def walk(client, device, times, start):
    reports = [report for t in times for report in packet(device, t, (start[0] + 0.5 * (t - times[0]), start[1]))]
    await client.post("reports", json=reports)
    await until(client, "positions", lambda found: (device, times[-1]) in {(e["device"], e["time"]) for e in found})


def test_at_a_desk_one_device_among_a_thousand_is_found_followed_and_traced_back():
    places = np.random.default_rng(0).uniform([3, 3], [37, 17], (999, 2))

    async def main():
        async with served(ranged_fit()) as (url, client), browser_page() as page:
            await walk(client, "Tug-7", range(20), (5, 9))
            await client.post("reports", json=[r for n, at in enumerate(places) for r in packet(f"cart {n}", 19, at)])
            await page.goto(url)
            rows = page.locator("#rows b")
            await expect(page.locator("#devices")).to_have_text("Devices 1,000")
            assert (await rows.all_inner_texts())[:11] == [f"cart {n}" for n in range(11)]
            await page.evaluate("$('#list').scrollTop = 1e6")
            await expect(rows.last).to_have_text("Tug-7")

            whole = await drawn(page, "map.view")
            await page.fill("#search", "tug 7")
            await expect(rows).to_have_text(["Tug-7"])
            await page.keyboard.press("Enter")
            await walk(client, "Tug-7", range(20, 24), (15, 9))
            await expect(page.locator("#place")).to_contain_text("x 16.")
            view = await drawn(page, "map.view")
            assert view["x"] == pytest.approx(16.5, abs=0.5) and view["scale"] > 1.5 * whole["scale"]
            trail = (
                "stretches(feed.devices.get('Tug-7').trail, map.floor).map(each => [each[0].time, each.at(-1).time])"
            )
            assert await drawn(page, trail) == [[0, 23]] and page.url.endswith("#device=Tug-7")

            await expect(page.locator("#slider")).to_have_attribute("min", "-23")
            await page.fill("#slider", "-13")
            await expect(page.locator("#heard")).to_have_text("At t = 10 s")
            await expect(page.locator("#devices")).to_have_text("Devices 1")
            assert await drawn(page, "map.view.x") == pytest.approx(10, abs=0.5)
            await page.click("#live")
            await expect(page.locator("#devices")).to_have_text("Devices 1,000")

            await page.mouse.move(400, 300)
            await page.mouse.down()
            await page.mouse.move(500, 300)
            await page.mouse.up()
            assert await drawn(page, "map.view.x") == pytest.approx(view["x"] - 100 / view["scale"])
            await expect(page.locator("#follow")).to_have_attribute("aria-pressed", "false")

            # As in a second replay, it turns up elsewhere.
            await walk(client, "Tug-7", range(100, 104), (30, 15))
            await walk(client, "Tug-7", range(130, 134), (5, 5))
            await page.reload()
            await expect(page.locator("#place")).to_contain_text("x 6.")
            await page.evaluate("lookUp('Tug-7')")
            assert await drawn(page, trail) == [[100, 103], [130, 133]]
            back = "[5, 6, 1, 2].reduce((trail, time) => (extend(trail, { time }), trail), []).map(each => each.time)"
            assert await drawn(page, back) == [1, 2]

            # As when the service has forgotten every device, and only the history knows them.
            await page.route(lambda address: "/positions" in address, lambda route: route.fulfill(json=[]))
            await page.goto(url)
            await expect(page.locator("#empty")).to_have_text("No device has been heard yet.")
            await page.fill("#search", "Tug-7")
            await page.keyboard.press("Enter")
            await expect(page.locator("#heard")).to_have_text("At t = 133 s")

    asyncio.run(main())


def test_on_a_phone_a_token_is_asked_for_fingers_select_and_zoom_and_names_stay_text():
    dataset, truth, floors = building("rssi_dbm")
    name, floors = "<img src=x onerror=document.title=1>", np.char.replace(floors, "attic", "<i>")
    fitted = SemiKhorn().fit(dataset, Anchors(some := np.arange(0, 400, 5), truth[some], floors=floors[some]))
    plan = FloorPlan(np.array([[[0, 0], [40, 0.0]]]), np.full((2, 2, 4), 200, np.uint8), (0, 40, 0, 20))
    phone = {"viewport": {"width": 360, "height": 700}, "is_mobile": True, "has_touch": True}

    async def main():
        async with served(fitted, f"{TOKEN}+&#", plans=[plan]) as (url, client), browser_page(**phone) as page:
            client.headers["Authorization"], asked = f"Bearer {TOKEN}+&#", []
            for device, row in ((name, 300), ("below", 100)):
                heard = enumerate(dataset.rssi_dbm[row])
                await client.post("reports", json=[{"t": 0, "device": device, "ap": b, "rssi": p} for b, p in heard])
            page.on("request", lambda request: asked.append(request.url))
            await page.goto(url)
            await expect(page.locator("#trouble")).to_have_text("A token is needed.")
            await page.fill("#token", f"{TOKEN}+&#")
            await page.tap("#login button")
            await expect(page.locator("#rows b")).to_have_text([name, "below"])
            await expect(page.locator("#floor option")).to_have_text(["<i>", "ground"])

            ((left, top),) = await drawn(page, "map.marks.map(mark => [mark.left, mark.top])")
            await page.touchscreen.tap(left + 8, top + 8)
            await expect(page.locator("#chosen")).to_have_text(name)
            before, screen = await drawn(page, "map.view.scale"), await page.context.new_cdp_session(page)
            for kind, spread in (("touchStart", 30), ("touchMove", 60), ("touchMove", 90), ("touchEnd", 0)):
                fingers = [{"x": 180 + side * spread, "y": 200} for side in (-1, 1) if spread]
                await screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
            assert await drawn(page, "map.view.scale") == pytest.approx(3 * before)

            await page.tap("#rows button:has-text('below')")
            await expect(page.locator("#floor")).to_have_value("ground")
            await page.tap("#stations")
            await expect(page.locator("#rows b")).to_have_count(8)
            assert await page.locator("img").count() == 0 and await drawn(page, "document.body.scrollWidth") == 360
            assert all(each.startswith((url, "data:")) for each in asked)

    asyncio.run(main())
