"""Take reports from an MQTT broker, and publish positions to it.

The service's own event loop drives the Paho client. A thread would have to win the GIL back after each of the several
system calls that a message takes, and so would starve just when the service is busy.
"""

import asyncio
import json
import logging
import math
import secrets
import socket
import ssl
import time
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.tables.quantities import NAMES, name_and_unit
from semikhorn_dist.live import limits
from semikhorn_dist.live.broker import POSITIONS, Broker, topic_of_positions
from semikhorn_dist.live.reports import JSON, MESSAGEPACK, unpacked
from semikhorn_dist.live.service import Service

if TYPE_CHECKING:
    from paho.mqtt.client import Client, MQTTMessage

log = logging.getLogger(__name__)

_KEEP_ALIVE_SECONDS = 4
"""MQTT's keep-alive interval. A broker that says nothing for twice as long counts as lost."""
_RETRY_SECONDS = 1.0
_TURN_SECONDS = 0.05
"""The time for which messages are read in one go, before the rest of the service has its turn."""
_BEHIND_SECONDS = 5.0
"""If unread messages have been waiting for so long without a break, the positions lag noticeably."""
_TOLD_SECONDS = 30.0
"""The time for which a problem with single messages stays listed after it last occurred."""


class Bridge:
    """Keeps a connection to the broker. No sender can be answered, so whatever goes wrong is listed as a problem."""

    def __init__(self, broker: Broker, service: Service) -> None:
        self._broker, self._service = broker, service
        self._problems: dict[str, tuple[str, float]] = {}
        """For each kind of problem: its latest message, and until when it is listed."""
        self._client: Client | None = None
        """The Paho client while it is subscribed, and otherwise None."""
        self._refusal: str | None = None
        self._messages = 0
        self._news = asyncio.Event()
        self.has_tried = asyncio.Event()
        """Set when the first attempt to subscribe has ended, well or not."""

    @property
    def problems(self) -> list[dict[str, str]]:
        now, address = time.monotonic(), self._broker.address
        return [{"broker": address, "message": message} for message, until in self._problems.values() if now < until]

    async def run(self) -> None:
        """Take reports and publish positions until cancelled. A lost connection is made anew."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._publish())
            while True:
                cause = await self._session()
                self._tell(
                    "connection",
                    f"No reports come from the MQTT broker at {self._broker.address}, and no positions go to it: "
                    f"{cause}. The service keeps trying.",
                    math.inf,
                )
                self.has_tried.set()
                await asyncio.sleep(_RETRY_SECONDS)

    async def _session(self) -> str:
        """Connect, and take messages for as long as the connection lasts. Returns why it ended."""
        client, self._refusal = self._new_client(), None
        try:
            await asyncio.to_thread(client.connect, self._broker.host, self._broker.port, _KEEP_ALIVE_SECONDS)
        except ssl.SSLCertVerificationError as error:
            return f"its certificate is not trusted ({error.verify_message}). Check its name, and --mqtt-ca"
        except (OSError, UnicodeError) as error:
            return f"it cannot be reached ({getattr(error, 'strerror', None) or error})"
        _watch(client, self._news)
        try:
            await self._read(client)
        except Exception as error:
            self._refusal = f"what it sent cannot be read ({error!r})"
        finally:
            was_subscribed, self._client = bool(self._client), None
            _hang_up(client)
        unanswered = "it does not answer in MQTT. Check the port, and whether it takes mqtt:// or mqtts://"
        return self._refusal or ("the connection was lost" if was_subscribed else unanswered)

    def _new_client(self) -> "Client":
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion

        client = Client(CallbackAPIVersion.VERSION2, f"semikhorn{secrets.token_hex(6)}", reconnect_on_failure=False)
        client.username_pw_set(self._broker.user, self._broker.password)
        if self._broker.tls:
            client.tls_set_context(self._broker.tls)
        client.on_connect, client.on_subscribe, client.on_message = self._connected, self._subscribed, self._received
        return client

    def _connected(self, client: "Client", _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            self._refusal = f"it refuses the login ({reason}). Check the user in --mqtt, and SEMIKHORN_MQTT_PASSWORD"
        else:
            client.subscribe(self._broker.topic.filter)

    def _subscribed(self, client: "Client", _data: Any, _number: int, reasons: list[Any], _properties: Any) -> None:
        if reasons[0].is_failure:
            self._refusal = f"it does not let this user subscribe to {self._broker.topic.filter}"
            return
        self._client = client
        self.has_tried.set()
        if self._problems.pop("connection", None):
            log.warning(f"The MQTT broker at {self._broker.address} is connected now.")

    async def _read(self, client: "Client") -> None:
        caught_up = time.monotonic()
        while client.socket() and not self._refusal:
            with suppress(TimeoutError):
                async with asyncio.timeout(_KEEP_ALIVE_SECONDS / 8):
                    await self._news.wait()
            self._news.clear()
            if self._read_a_turn(client):
                caught_up = time.monotonic()
            else:
                await asyncio.sleep(0)
                self._news.set()
            if time.monotonic() - caught_up > _BEHIND_SECONDS:
                self._tell(
                    "behind",
                    "MQTT messages come faster than they can be read, so positions lag and the broker may drop "
                    "reports. Put many reports into one message, or send fewer.",
                )
            client.loop_misc()

    def _read_a_turn(self, client: "Client") -> bool:
        """Read messages for one turn, and return whether none is left. Paho reads one MQTT packet a call."""
        end = time.monotonic() + _TURN_SECONDS
        while time.monotonic() < end:
            before = self._messages
            client.loop_read()
            connection = client.socket()
            if self._messages == before and not (isinstance(connection, ssl.SSLSocket) and connection.pending()):
                return True
        return False

    def _received(self, _client: "Client", _data: Any, message: "MQTTMessage") -> None:
        self._messages += 1
        if not self._service.is_ready:
            return
        # A retained message is an old one that the broker has kept, and an empty message only erases such a one.
        if message.retain or not message.payload or message.topic.startswith(POSITIONS):
            return
        fault: Exception | None
        try:
            reports = _reports(bytes(message.payload), self._broker.topic.values(message.topic))
        except InputError as error:
            self._service.metrics.reports.labels("bad").inc()
            fault = error
        else:
            _, fault = self._service.take(reports)
        if fault:
            self._tell("reports", f"Reports from MQTT are left out, the latest on {message.topic[:200]!r}. {fault}")

    async def _publish(self) -> None:
        """Publish new positions. Those that the broker cannot take now are dropped, since newer ones will follow."""
        while True:
            with self._service.latest.listening(is_limited=False) as listener:
                while events := await listener.get():
                    if self._client and self._client.want_write():
                        self._client.loop_write()
                    if not (client := self._client):
                        continue
                    if client.want_write():
                        self._tell("positions", "The MQTT broker takes positions too slowly, so some do not reach it.")
                        continue
                    for line in filter(None, events.splitlines()):
                        position = line.removeprefix(b"data: ")
                        client.publish(topic_of_positions(json.loads(position)["device"]), position)

    def _tell(self, kind: str, message: str, seconds: float = _TOLD_SECONDS) -> None:
        """List a problem for ``seconds``. It is logged when it begins, and when a lasting one's cause changes."""
        now = time.monotonic()
        before, until = self._problems.get(kind, ("", now))
        if until <= now or (until == math.inf and message != before):
            log.warning(f"Warning: {message}")
        self._problems[kind] = message, now + seconds


def _watch(client: "Client", readable: asyncio.Event) -> None:
    """Until the socket closes, have the event loop set ``readable`` on new data, and write the client's output."""
    if not (connection := client.socket()):
        return
    loop, number = asyncio.get_running_loop(), connection.fileno()

    def stop_writing(*_: Any) -> None:
        loop.remove_writer(number)

    def stop_reading(*_: Any) -> None:
        loop.remove_reader(number)

    loop.add_reader(number, readable.set)
    client.on_socket_register_write = lambda *_: loop.add_writer(number, client.loop_write)
    client.on_socket_unregister_write, client.on_socket_close = stop_writing, stop_reading


def _hang_up(client: "Client") -> None:
    """Disconnect the client. Paho closes its socket only once it has written DISCONNECT, or has failed to."""
    client.disconnect()
    client.loop_write()
    if isinstance(connection := client.socket(), socket.socket):
        with suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)
        client.loop_write()


def _reports(payload: bytes, levels: dict[str, str]) -> list[Any]:
    """Return the reports in a message, with the keys from its topic, and with the present time if they give none."""
    too_large = f"A message may have {limits.BODY_BYTES >> 20} MiB and {limits.REPORTS_A_BODY:,} reports. Split it."
    if len(payload) > limits.BODY_BYTES:
        raise InputError(too_large)
    # A message has no content type. MessagePack's maps and arrays begin with bytes that cannot begin JSON.
    if 0x80 <= payload[0] <= 0xDF:
        is_map = payload[0] <= 0x8F or payload[0] >= 0xDE
        items = unpacked(b"\x91" + payload if is_map else payload, MESSAGEPACK)
    else:
        items = unpacked(b"[%b]" % payload if payload.lstrip().startswith(b"{") else payload, JSON)
    if len(items) > limits.REPORTS_A_BODY:
        raise InputError(too_large)
    now = time.time()
    for item in items:
        if isinstance(item, dict):
            item |= levels
            if not any(isinstance(key, str) and _names_a_time(key[:64]) for key in item):
                item["time"] = now
    return items


@lru_cache(256)
def _names_a_time(key: str) -> bool:
    return name_and_unit(key)[0] in NAMES["time"]
