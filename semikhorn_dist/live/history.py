"""The history of all devices' positions. It lies in SQLite, which keeps whatever was committed before a kill.

Rows go in and out as one JSON text, since a thread that stepped through them would wait for the GIL at each row.
"""

import asyncio
import json
import logging
import sqlite3
import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from semikhorn_dist.errors import InputError
from semikhorn_dist.live import limits

log = logging.getLogger(__name__)

_VERSION = 1
_SET_UP = f"""
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
CREATE TABLE IF NOT EXISTS positions (device TEXT, time REAL, heard REAL, position TEXT);
CREATE INDEX IF NOT EXISTS by_time ON positions (time, device);
PRAGMA user_version = {_VERSION};
"""
_INSERT = """
INSERT INTO positions SELECT json_extract(value, '$[0]'), json_extract(value, '$[2].time'), json_extract(value, '$[1]'),
json_extract(value, '$[2]') FROM json_each(?)
"""
_TRIM = "DELETE FROM positions WHERE rowid <= (SELECT max(rowid) FROM positions) - ?"
_EARLIEST = "SELECT min(time) FROM positions"
_AS_JSON = "SELECT '[' || ifnull(group_concat(json_array(device, heard, json(position))), '') || ']' FROM ({})"
# The bounds are parsed as the times were, so that they round alike.
_BETWEEN = """
SELECT * FROM positions WHERE time BETWEEN json_extract(:low, '$') AND json_extract(:high, '$')
AND (:device IS NULL OR device = :device) LIMIT :most
"""
_LAST = """
SELECT device, heard, position, max(rowid) FROM positions WHERE heard > (SELECT max(heard) FROM positions) - :idle
GROUP BY device
"""
_WRITE_SECONDS = 0.5
_MOST_UNWRITTEN = 100_000

Row = tuple[str, float, dict[str, Any]]
"""A device's key, when the packet was heard in seconds since 1970, and the position."""


class History:
    def __init__(self, path: Path | None, most: int = limits.HISTORY) -> None:
        """Keep the last ``most`` positions at ``path``, or else in a temporary file that goes with the process."""
        self._most, self._thread, self._rows, self._written = most, ThreadPoolExecutor(1), list[str](), 0.0
        self._writing: Future[None] | None = None
        self.warnings: list[str] = []
        try:
            self._base = sqlite3.connect(path or "", check_same_thread=False)
            if self._base.execute("PRAGMA user_version").fetchone()[0] > _VERSION:
                raise InputError(f"{path} was written by a later Semikhorn. Upgrade, or choose another --record.")
            self._base.executescript(_SET_UP)
            self.last = self._read(_LAST, {"idle": limits.IDLE_SECONDS})
            """The last row of each device that the service knew when it last ended."""
            self.earliest: float | None = self._base.execute(_EARLIEST).fetchone()[0]
        except sqlite3.Error as error:
            raise InputError(f"Cannot keep positions in {path or 'a temporary file'}: {error}. Move it away.") from None

    def add(self, device: str, heard: float, position: str) -> None:
        if len(self._rows) < _MOST_UNWRITTEN:
            self._rows.append(f"[{json.dumps(device)},{heard:.3f},{position}]")
        else:
            self._warn("the disk is too slow")

    def tick(self, now: float) -> None:
        if self._rows and now - self._written >= _WRITE_SECONDS and (self._writing is None or self._writing.done()):
            self._written = now
            self._flush()

    async def between(self, device: str | None, start: float | None, end: float | None) -> list[dict[str, Any]]:
        self._flush()
        bounds = (
            min(max(each, -1e300), 1e300)
            for each in (-1e300 if start is None else start, 1e300 if end is None else end)
        )
        low, high = map(repr, map(float, bounds))
        asked = {"device": device, "low": low, "high": high, "most": limits.HISTORY_AT_ONCE + 1}
        rows = await asyncio.wrap_future(self._thread.submit(self._read, _BETWEEN, asked))
        now = time.time()
        if len(rows) > limits.HISTORY_AT_ONCE:
            raise InputError(f"Over {limits.HISTORY_AT_ONCE:,} positions match. Name a device, or narrow from and to.")
        aged = (position | {"age_s": round(now - heard, 1)} for _, heard, position in rows)
        return sorted(aged, key=lambda position: position["time"])

    def close(self) -> None:
        self._flush()
        self._thread.shutdown()
        self._base.close()

    def _flush(self) -> None:
        if self._rows:
            self._writing, self._rows = self._thread.submit(self._write, f"[{','.join(self._rows)}]"), []

    def _write(self, rows: str) -> None:
        try:
            with self._base:
                self._base.execute(_INSERT, (rows,))
                self._base.execute(_TRIM, (self._most,))
                self.earliest = self._base.execute(_EARLIEST).fetchone()[0]
        except sqlite3.Error as error:
            self._warn(str(error))

    def _read(self, query: str, asked: dict[str, Any]) -> list[Row]:
        rows: list[Row] = json.loads(self._base.execute(_AS_JSON.format(query), asked).fetchone()[0])
        return rows

    def _warn(self, cause: str) -> None:
        text = f"The history lacks some positions: {cause}. Live ones are not affected. Check the disk."
        if not self.warnings:
            log.warning(f"Warning: {text}")
        self.warnings = [text]
