"""Access control: check a request's Host, Origin and token.

A browser on the service's host can reach even a loopback port, so the pages of other sites must be kept out.
"""

import ipaddress
import secrets
import socket
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self
from urllib.parse import unquote, unquote_plus, urlsplit

from semikhorn_dist.errors import InputError

_SHORTEST_TOKEN = 16
_DEFAULT_PORTS = {"http": 80, "https": 443}


@dataclass(frozen=True)
class Guard:
    names: frozenset[str]
    """The host names by which the service may be called, on any port, beside loopback addresses."""
    is_local: bool
    """Whether the service listens on loopback alone. If not, any IP address is a valid Host: DNS cannot rebind it."""
    token: str | None
    origins: frozenset[str]
    """The origins of the other sites whose pages may read the service, as browsers spell them."""

    @classmethod
    def of(cls, host: str, names: Sequence[str], token: str | None, origins: Sequence[str] = ()) -> Self:
        is_local = host == "localhost" or bool((address := _address(host)) and address.is_loopback)
        if not (is_local or token):
            raise InputError(
                f"--host {host} lets other machines in, which takes a token. Set SEMIKHORN_TOKEN to a secret of at "
                f"least {_SHORTEST_TOKEN} characters."
            )
        if token and not (len(token) >= _SHORTEST_TOKEN and token.isascii() and token.isprintable()):
            raise InputError(f"The token must have at least {_SHORTEST_TOKEN} characters, all of them plain ASCII.")
        own = {"localhost", *(() if is_local else (host.lower(), socket.gethostname().lower()))}
        for name in names:
            if not (bare := _name(name)):
                raise InputError(f"--allow-host is {name!r}, but must be a name such as map.example.org.")
            own.add(bare)
        for origin in origins:
            if not _origin(origin):
                raise InputError(f"--allow-origin is {origin!r}, but must be a site such as https://example.org:3000.")
        return cls(frozenset(own), is_local, token or None, frozenset(map(_origin, origins)))

    def refusal(self, host: str, origin: str | None, only_reads: bool = True) -> str | None:
        """Return why a request with this Host and Origin is forbidden, or None if it is allowed."""
        address = _address(name := _name(host))
        if not name or not (name in self.names or (address and (address.is_loopback or not self.is_local))):
            return "The Host is not this service's. If it is another name of it, give that with --allow-host."
        if origin is None:
            return None
        sender = _origin(origin)
        if sender and sender == _origin(f"{sender.partition(':')[0]}://{host}"):
            return None
        if sender not in self.origins:
            return "The Origin is another site than this service. To let its pages read, give it with --allow-origin."
        return None if only_reads else "The Origin may read this service, but may not send it reports."

    def accepts(self, authorization: str, query: str) -> bool:
        """Whether the Authorization header or the undecoded query bears the token, or none is needed."""
        return not self.token or any(
            secrets.compare_digest(each.encode(errors="replace"), self.token.encode())
            for each in _tokens(authorization, query)
        )


def _tokens(authorization: str, query: str) -> Iterable[str]:
    scheme, _, credentials = authorization.partition(" ")
    if scheme.lower() == "bearer":
        yield credentials
    for key, _, value in (pair.partition("=") for pair in query.split("&")):
        if key == "token":
            # People paste a token as it is, and programs encode it. So a plus sign may be itself or a space.
            yield from (value, unquote(value), unquote_plus(value))


def _name(host: str) -> str:
    """Return the name or address in a host, with or without its port, or in a URL. It is empty if that is malformed."""
    if _address(host):
        return host.lower()
    try:
        return "" if "@" in host else urlsplit(host if "://" in host else f"//{host}").hostname or ""
    except ValueError:
        return ""


def _origin(url: str) -> str:
    """Return a URL's origin: its scheme, host and any port but the default. It is empty if the URL is no site's."""
    try:
        parts = urlsplit(url)
        name, port = (parts.hostname or "").encode("idna").decode(), parts.port
    except ValueError:
        return ""
    if parts.scheme not in _DEFAULT_PORTS or not name or "*" in name:
        return ""
    site = f"{parts.scheme}://{f'[{name}]' if ':' in name else name}"
    return site if port in (None, _DEFAULT_PORTS[parts.scheme]) else f"{site}:{port}"


def _address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(text)
    except ValueError:
        return None
