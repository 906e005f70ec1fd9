"""Captures of Wi-Fi cards, as written here in their formats and as recorded."""

import re
import shlex
import struct
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from semikhorn_dist import Dataset, InputError, open_dataset
from semikhorn_dist.cli import main
from semikhorn_dist.io.preparing.repairs import repair_notes, repaired
from tests.io.channels import noise, stacked
from tests.support import SHARED, needs_shared

PAGE = (Path(__file__).parents[2] / "docs/wifi.md").read_text()
TONES = np.r_[-26:0, 1:27]


def nexmon(csi, times, rssi=-60, chip=0x65):
    """A pcap file of the UDP packets in which the firmware reports (frame, antenna, tone), the centre tone first."""
    content = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
    for number, (antennas, time) in enumerate(zip(csi, times, strict=True)):
        for core, tones in enumerate(antennas):
            report = struct.pack("<HbB6sHBxHH", 0x1111, rssi - number, 8, b"\2\0\0\0\0\xab", number, core, 0xD024, chip)
            frame = b"\xff" * 6 + b"NEXMON" + bytes(30) + report + np.c_[tones.real, tones.imag].astype("<i2").tobytes()
            content += struct.pack("<4I", int(time), round(time % 1 * 1e6), len(frame), len(frame)) + frame
    return content


def intel(csi, microseconds):
    """The CSI Tool's log of (packet, tone, antenna): for each tone three spare bits, then 8 bits a part."""
    content = b""
    for number, (packet, clock) in enumerate(zip(csi, microseconds, strict=True)):
        parts = np.stack([packet.real, packet.imag], axis=-1).astype(np.int8).view(np.uint8).reshape(30, 6)
        bits = np.c_[np.zeros((30, 3), np.uint8), np.unpackbits(parts, axis=1, bitorder="little")]
        payload, gain = np.packbits(bits, bitorder="little").tobytes(), 30 + 10 * number
        record = struct.pack("<IHHBBBBBbBBHH", clock, 0, 0, 3, 1, 40, 40, 40, -92, gain, 0b100100, len(payload), 0)
        content += struct.pack(">HB", len(record + payload) + 1, 0xBB) + record + payload
    return content


def opened(path, content, **flags):
    path.write_bytes(content)
    return open_dataset(path, **flags)


def shape_and_dbm(csi):
    levels = np.sqrt(np.square(np.abs(csi)).mean(axis=(-2, -1)))
    return csi / levels[..., None, None], 20 * np.log10(levels)


def test_nexmon_stations_that_miss_different_packets_become_one_dataset_with_their_powers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    csi, times = (300 * noise(6, 2, 2, 64)).round(), 1.7e9 + 0.1 * np.arange(6)
    heard = np.array([[1, 1, 0, 1, 1, 1], [0, 1, 1, 1, 1, 0]], bool)
    for b in range(2):
        Path(f"ap{b}.pcap").write_bytes(nexmon(csi[heard[b], b], times[heard[b]] + 0.003 * b))
    with pytest.raises(SystemExit, match="0"):
        main(shlex.split(re.search(r"^    semikhorn (convert .*)", PAGE, re.MULTILINE)[1]))
    dataset = open_dataset("site.zarr")
    shapes, powers = shape_and_dbm(stacked(dataset)[heard[1], 1])
    np.testing.assert_allclose(shapes, shape_and_dbm(csi[heard[1], 1][..., TONES])[0], atol=1e-5)
    np.testing.assert_allclose(powers, [-60, -61, -62, -63], atol=1e-4)
    np.testing.assert_array_equal(stacked(dataset).any(axis=(2, 3)), heard.T)
    np.testing.assert_allclose(dataset.timestamps, times, rtol=0, atol=0.004)
    np.testing.assert_array_equal(dataset.stations[1].frequencies_hz, 5.18e9 + 312_500 * TONES)
    assert set(dataset.tracks) == {"02:00:00:00:00:ab"}


def test_an_unknown_chip_an_empty_capture_and_one_that_is_cut_short_are_named(tmp_path, caplog):
    path, content = tmp_path / "ap.pcap", nexmon((300 * noise(3, 1, 64)).round(), [1, 2, 3], chip=0x1234)
    for part, flags, fault in ((content, {}, "0x1234"), (content, {"chip": "x"}, "4339"), (content[:24], {}, "filter")):
        with pytest.raises(InputError, match=fault):
            opened(path, part, **flags)
    assert opened(path, content[:-9], chip="BCM43455c0").samples == 2 and "cut short" in caplog.text


def test_an_intel_capture_keeps_its_antennas_and_its_power_and_survives_the_wrap_of_its_clock(tmp_path):
    csi = (20 * noise(3, 30, 3)).round()
    dataset = opened(tmp_path / "log.dat", intel(csi, [2**32 - 1000, 99_000, 199_000]))
    shapes, powers = shape_and_dbm(stacked(dataset)[:, 0])
    np.testing.assert_allclose(shapes, shape_and_dbm(csi.swapaxes(1, 2))[0], atol=1e-5)
    np.testing.assert_allclose(powers, 40 + 10 * np.log10(3) - 44 - np.array([30, 40, 50]), atol=1e-4)
    np.testing.assert_allclose(dataset.timestamps, [0, 0.1, 0.2])
    assert np.ptp(dataset.frequencies_hz) == 17.5e6


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.booleans(), st.lists(st.tuples(st.integers(0, 100) | st.integers(0, 430), st.integers(0, 255)), max_size=4))
def test_a_damaged_capture_gives_finite_values_or_an_input_error(tmp_path_factory, is_intel, changes):
    values = (20 * noise(2, 64, 3)).round()
    content = bytearray(intel(values[:, :30], [1, 2]) if is_intel else nexmon(values.swapaxes(1, 2), [1, 2]))
    for place, value in changes:
        content[place % len(content)] = value
    with suppress(InputError):
        dataset = opened(tmp_path_factory.getbasetemp() / "capture", content)
        assert np.isfinite(stacked(dataset)).all() and np.isfinite(dataset.timestamps).all()


@needs_shared
def test_real_captures(caplog):
    narrow, wide = (open_dataset(SHARED / f"raw/nexmon_{name}.pcap") for name in ("test_226_2_100", "80mhz"))
    assert narrow.stations[0].values.shape == (100, 1, 52) and not repaired(narrow)[1] and "no RSSI" in caplog.text
    assert np.median(np.diff(narrow.timestamps)) == pytest.approx(0.1024, abs=1e-3)
    csi, is_next = stacked(wide)[0, 0], np.diff(wide.frequencies_hz) == 312_500
    assert csi.shape == (2, 234) and np.abs(np.angle((csi[:, 1:] * csi[:, :-1].conj()).sum(0)[is_next])).max() < 1.2
    card = open_dataset(SHARED / "raw/intel_2ghz.dat")
    assert shape_and_dbm(stacked(card)[0, 0])[1] == pytest.approx(-37.41, abs=0.01) and card.samples == 540
    assert "jump by quarter turns" in repair_notes(repaired(card)[1])[0]


@needs_shared
def test_the_junk_in_a_real_capture_that_was_unpacked_whole_is_found():
    import csiread

    packets = csiread.Nexmon(str(SHARED / "raw/nexmon_test_226_2_100.pcap"), chip="43455c0", bw=20, if_report=False)
    packets.read()
    assert repaired(Dataset.from_array(packets.csi[:, None, None]))[1][0].junk == (0, *range(29, 36))
