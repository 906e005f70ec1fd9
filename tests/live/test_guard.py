import pytest

from semikhorn_dist import InputError
from semikhorn_dist.live.guard import Guard

TOKEN = "a secret that is long"


@pytest.mark.parametrize(
    ("host", "origin", "status"),
    [
        ("127.0.0.1:8000", None, None),
        ("LOCALHOST:8000", "http://localhost:8000", None),
        ("[::1]:8000", None, None),
        ("map.test", None, None),
        ("elsewhere.test:8000", None, 403),
        ("localhost.elsewhere.test", None, 403),
        ("elsewhere.test@localhost", None, 403),
        ("192.0.2.1", None, 403),
        ("[", None, 403),
        ("", None, 403),
        ("localhost:8000", "http://localhost:9000", 403),
        ("localhost:8000", "null", 403),
    ],
)
def test_on_loopback_only_its_own_names_and_its_own_page_get_in(host, origin, status):
    assert (Guard.of("127.0.0.1", ["map.test"], None).refusal(host, origin, "") or [None])[0] == status


def test_any_other_interface_takes_a_token():
    for host, token in (("0.0.0.0", None), ("", None), ("::", ""), ("0.0.0.0", "short")):
        with pytest.raises(InputError, match="token"):
            Guard.of(host, [], token)
    guard = Guard.of("0.0.0.0", [], TOKEN)
    assert guard.refusal("192.0.2.1:8000", None, TOKEN) is None
    assert [guard.refusal("192.0.2.1", None, token)[0] for token in ("", "é", TOKEN[:-1])] == [401] * 3
    assert guard.refusal("elsewhere.test", None, TOKEN)[0] == 403
