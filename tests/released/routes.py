"""What the service answers on each route: the status, the kind of content, and the names in it."""

import asyncio
import json

from prometheus_client.parser import text_string_to_metric_families

from tests.live.test_service import packet, served, until
from tests.support import ranged_fit


def names_in(value, prefix=""):
    """Every key of a JSON value, with those of the objects within it."""
    if isinstance(value, list):
        return {name for entry in value for name in names_in(entry, prefix)}
    if not isinstance(value, dict):
        return set()
    return {name for key, entry in value.items() for name in (prefix + key, *names_in(entry, f"{prefix}{key}."))}


async def answer(response):
    names = set()
    if response.content_type == "application/json":
        names = names_in(await response.json())
    elif response.content_type == "text/plain":
        families = text_string_to_metric_families(await response.text())
        names = {sample.name for family in families for sample in family.samples if family.name.startswith("semikhorn")}
    elif response.content_type == "text/event-stream":
        while not (line := await response.content.readline()).startswith(b"data: "):
            pass
        names = names_in(json.loads(line.removeprefix(b"data: ")))
    return [response.status, response.content_type, sorted(names)]


async def ask_all():
    async with served(ranged_fit()) as (_, client), client.get("/events") as events:
        found = {"POST /reports": await answer(await client.post("/reports", json=packet("cart", 1.0)))}
        found["POST /reports, bad"] = await answer(await client.post("/reports", json=[{"device": "cart"}]))
        await until(client, "/positions", bool)
        for route in ("/", "/positions", "/health", "/metrics", "/site"):
            found[f"GET {route}"] = await answer(await client.get(route))
        return found | {"GET /events": await answer(events)}


def routes():
    return asyncio.run(ask_all())
