"""The live map's page. Its files are sent as one document, so it needs neither the internet nor a token for each."""

import base64
import hashlib
from collections.abc import Iterable
from pathlib import Path

_SCRIPTS = "words.js", "trails.js", "map.js", "gestures.js", "list.js", "feed.js", "main.js"


def page_and_policy(framing_origins: Iterable[str]) -> tuple[str, str]:
    """Return the page's HTML, and a Content-Security-Policy under which only its own script runs."""
    script = '"use strict";\n' + "\n".join(map(_text, _SCRIPTS))
    page = _text("index.html").replace("/* style */", _text("style.css")).replace("/* script */", script)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    framing = " ".join(sorted(framing_origins)) or "'none'"
    return page, (
        f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'; img-src data:; "
        f"connect-src 'self'; frame-ancestors {framing}"
    )


def _text(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")
