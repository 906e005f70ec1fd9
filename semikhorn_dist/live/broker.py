"""Where the MQTT broker is, how to log in, and what its topics mean."""

import re
import ssl
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Self
from urllib.parse import quote, unquote, urlsplit

from semikhorn_dist.errors import InputError

REPORTS, POSITIONS = "semikhorn/reports/#", "semikhorn/positions/"
_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class Topic:
    """A topic filter, in which a level such as ``{device}`` is a wildcard that fills this key of the reports."""

    filter: str
    keys: dict[str, int]
    """The index of the topic level that fills each key."""

    @classmethod
    def of(cls, pattern: str) -> Self:
        levels, keys = pattern.split("/"), dict[str, int]()
        for place, level in enumerate(levels):
            is_wildcard = level == "+" or (level == "#" and place == len(levels) - 1)
            if (named := re.fullmatch(r"\{(\w+)\}", level)) and named[1] not in keys:
                keys[named[1]], levels[place] = place, "+"
            elif not (pattern and level.isprintable()) or (re.search("[{}+#]", level) and not is_wildcard):
                raise InputError(
                    f"--mqtt-topic cannot have the level {level!r}. A level is plain text, +, a last #, or a key that "
                    "stands once, as in site/{device}/{station}."
                )
        return cls("/".join(levels), keys)

    def values(self, topic: str) -> dict[str, str]:
        levels = topic.split("/")
        return {key: levels[place] for key, place in self.keys.items()}


def topic_of_positions(device: object) -> str:
    """Return the topic for a device's positions. The name is percent-encoded, so that it stays one topic level."""
    return POSITIONS + re.sub("[%/+#]", lambda found: quote(found[0], safe=""), str(device))


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    topic: Topic
    user: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None

    @classmethod
    def of(
        cls, url: str | None, topic: str | None = None, password: str | None = None, authority: Path | None = None
    ) -> Self | None:
        """Return the broker that the ``--mqtt`` flags name, or None without a URL.

        No error message repeats the URL, since it may hold the password.
        """
        if url is None:
            if topic or authority:
                raise InputError("--mqtt-topic and --mqtt-ca need a broker. Name it with --mqtt mqtt://HOST:PORT.")
            return None
        try:
            parts = urlsplit(url)
            port = parts.port or _DEFAULT_PORTS[parts.scheme]
            is_sound = parts.scheme in _DEFAULT_PORTS and not (parts.path.strip("/") or parts.query or parts.fragment)
        except (ValueError, KeyError):
            is_sound = False
        if not (is_sound and parts.hostname):
            raise InputError(
                "--mqtt must be mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS, with any USER@ before the host. Give "
                "a topic with --mqtt-topic, and a password in SEMIKHORN_MQTT_PASSWORD."
            )
        password = unquote(parts.password) if parts.password else password
        if password and not parts.username:
            raise InputError("There is a password for the broker, but no user. Name one as --mqtt mqtt://USER@HOST.")
        if authority and parts.scheme != "mqtts":
            raise InputError("--mqtt-ca is given, but mqtt:// has no TLS. Begin --mqtt with mqtts://.")
        try:
            tls = ssl.create_default_context(cafile=authority) if parts.scheme == "mqtts" else None
        except OSError as error:
            raise InputError(f"--mqtt-ca {authority} is no file of certificates in PEM: {error}") from None
        if not find_spec("paho"):
            raise InputError('--mqtt needs Paho. In the Semikhorn checkout, install it with: pip install ".[mqtt]"')
        user = unquote(parts.username) if parts.username else None
        return cls(parts.hostname, port, Topic.of(REPORTS if topic is None else topic), user, password, tls)

    @property
    def address(self) -> str:
        return f"{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"
