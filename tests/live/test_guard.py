from urllib.parse import quote, quote_plus

import pytest

from semikhorn_dist import InputError
from semikhorn_dist.live.guard import Guard

TOKEN = "a secret+that/is %41long="


@pytest.mark.parametrize(
    ("host", "origin", "gets_in"),
    [
        ("127.0.0.1:8000", None, True),
        ("LOCALHOST:8000", "http://localhost:8000", True),
        ("[::1]:8000", None, True),
        ("map.test", None, True),
        ("proxy.test:8443", "https://proxy.test:8443", True),
        ("map.test:443", "https://map.test", True),
        ("map.test", "https://map.test:443", True),
        ("map.test:443", "http://map.test", False),
        ("localhost", "https://board.test", True),
        ("localhost", "http://board.test", False),
        ("localhost", "https://board.test:x", False),
        ("elsewhere.test:8000", None, False),
        ("localhost.elsewhere.test", None, False),
        ("elsewhere.test@localhost", None, False),
        ("192.0.2.1", None, False),
        ("[", None, False),
        ("", None, False),
        ("localhost:8000", "http://localhost:9000", False),
        ("localhost:8000", "null", False),
    ],
)
def test_on_loopback_only_its_own_names_and_the_allowed_pages_get_in(host, origin, gets_in):
    guard = Guard.of("127.0.0.1", ["map.test", "Proxy.test:8443"], None, ["https://Board.test:443/wall"])
    assert (guard.refusal(host, origin) is None) == gets_in


def test_what_could_never_match_is_refused_at_the_start():
    for origin in ("*", "board.test", "null", "https://*.test"):
        with pytest.raises(InputError, match="--allow-origin"):
            Guard.of("127.0.0.1", [], None, [origin])
    with pytest.raises(InputError, match="--allow-host"):
        Guard.of("127.0.0.1", [":8443"], None)


def test_any_other_interface_takes_a_token():
    for host, token in (("0.0.0.0", None), ("", None), ("::", ""), ("0.0.0.0", "short")):
        with pytest.raises(InputError, match="token"):
            Guard.of(host, [], token)
    guard = Guard.of("0.0.0.0", [], TOKEN)
    assert guard.refusal("192.0.2.1:8000", None) is None and "Host" in guard.refusal("elsewhere.test", None)
    assert not any(guard.accepts(f"Bearer {token}", f"token={token}") for token in ("", "é", TOKEN[:-1]))
    assert guard.accepts(f"bearer {TOKEN}", "") and not guard.accepts(f"Basic {TOKEN}", "")
    for spelled in (TOKEN, quote(TOKEN, safe="+"), quote_plus(TOKEN)):
        assert guard.accepts("Basic YTpi", f"device=3&token={spelled}")
