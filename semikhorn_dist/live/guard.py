"""Who may reach the service. A page of another site must not, though a browser on this machine can."""

import ipaddress
import secrets
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self
from urllib.parse import urlsplit

from semikhorn_dist.errors import InputError

_SHORTEST_TOKEN = 16


@dataclass(frozen=True)
class Guard:
    names: frozenset[str]
    """By which it may be called, beside loopback addresses."""
    is_local: bool
    """Whether it listens on loopback alone. Otherwise it may be called by any address, which no site can rebind."""
    token: str | None

    @classmethod
    def of(cls, host: str, names: Sequence[str], token: str | None) -> Self:
        is_local = host == "localhost" or bool((address := _address(host)) and address.is_loopback)
        if not (is_local or token):
            raise InputError(
                f"--host {host} lets other machines in, which takes a token. Set SEMIKHORN_TOKEN to a secret of at "
                f"least {_SHORTEST_TOKEN} characters."
            )
        if token and not (len(token) >= _SHORTEST_TOKEN and token.isascii() and token.isprintable()):
            raise InputError(f"The token must have at least {_SHORTEST_TOKEN} characters, all of them plain ASCII.")
        own = ["localhost", *names, *(() if is_local else (host, socket.gethostname()))]
        return cls(frozenset(name.lower() for name in own), is_local, token or None)

    def refusal(self, host: str, origin: str | None, token: str) -> tuple[int, str] | None:
        """The status and the reason, from a request's Host and Origin and the token that it bears."""
        try:
            name, sender = urlsplit(f"//{host}").hostname or "", origin and urlsplit(origin).netloc
        except ValueError:
            return 403, "The Host or the Origin is malformed."
        address = _address(name)
        if "@" in host or not (name in self.names or (address and (address.is_loopback or not self.is_local))):
            return 403, "The Host is not this service's. If it is another name of it, give that with --allow-host."
        if origin is not None and (sender or "").lower() != host.lower():
            return 403, "The Origin is another site than this service."
        if self.token and not secrets.compare_digest(token.encode(errors="replace"), self.token.encode()):
            return 401, "The token is missing or wrong. Send it as Authorization: Bearer TOKEN, or as ?token=TOKEN."
        return None


def _address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(text)
    except ValueError:
        return None
