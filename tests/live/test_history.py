import asyncio
import json

import pytest

from semikhorn_dist import InputError
from semikhorn_dist.live import limits
from semikhorn_dist.live.history import History


def test_it_keeps_the_latest_positions_and_gives_them_by_device_and_time(tmp_path, monkeypatch):
    history, times = History(tmp_path / "positions.sqlite", 6), [1.7e9 + step / 3 for step in (0, 1, 2, 4, 3)]
    for seconds in times:
        for device in ("a'", 'b"'):
            history.add(device, seconds, json.dumps({"device": device, "time": seconds}))
    assert [each["time"] for each in asyncio.run(history.between("a'", None, None))] == sorted(times[2:])
    assert [each["device"] for each in asyncio.run(history.between(None, times[4], times[4]))] == ["a'", 'b"']
    monkeypatch.setattr(limits, "HISTORY_AT_ONCE", 5)
    with pytest.raises(InputError, match="narrow from and to"):
        asyncio.run(history.between(None, None, None))
    history.close()
    assert [last["time"] for *_, last in History(tmp_path / "positions.sqlite").last] == [times[4]] * 2


def test_another_file_is_left_alone(tmp_path):
    (path := tmp_path / "positions.sqlite").write_text("notes " * 100)
    with pytest.raises(InputError, match="Cannot keep positions"):
        History(path)
    assert path.read_text() == "notes " * 100
