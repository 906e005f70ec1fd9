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

from semikhorn_dist import Anchors, Dataset, InputError, Settings, open_dataset
from semikhorn_dist.cli import main
from semikhorn_dist.io.preparing.repairs import repair_notes, repaired
from semikhorn_dist.io.store.fit_record import FitRecord
from semikhorn_dist.jobs.job import Job
from tests.io.channels import noise, stacked
from tests.support import SHARED, needs_shared

PAGE = (Path(__file__).parents[2] / "docs/wifi.md").read_text()
TONES = np.r_[-26:0, 1:27]


def integers(tones):
    return np.c_[tones.real, tones.imag].astype("<i2").tobytes()


def nexmon(csi, times, rssi=-60, chip=0x65, pack=integers):
    """A pcap file of the UDP packets in which the firmware reports (frame, antenna, tone), the centre tone first."""
    content = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
    for number, (antennas, time) in enumerate(zip(csi, times, strict=True)):
        for core, tones in enumerate(antennas):
            report = struct.pack("<HbB6sHBxHH", 0x1111, rssi - number, 8, b"\2\0\0\0\0\xab", number, core, 0xD024, chip)
            frame = b"\xff" * 6 + b"NEXMON" + bytes(30) + report + pack(tones)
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


@pytest.mark.parametrize(("chip", "mantissa", "exponent"), [(0xDEAD, 9, 5), (0x6A, 12, 6)])
def test_packed_floats_are_mantissas_times_a_power_of_two(tmp_path, chip, mantissa, exponent):
    csi, powers = (50 * noise(1, 1, 64)).round(), -8 - np.arange(64) % 5

    def pack(tones):
        real, imag = (np.abs(p).astype(int) | (p < 0) << (mantissa - 1) for p in (tones.real, tones.imag))
        return ((real << mantissa | imag) << exponent | powers % 2**exponent).astype("<u4").tobytes()

    found = stacked(opened(tmp_path / "ap.pcap", nexmon(csi, [1], chip=chip, pack=pack)))[:, 0]
    np.testing.assert_allclose(shape_and_dbm(found)[0], shape_and_dbm((csi * 2.0**powers)[..., TONES])[0], atol=1e-5)


@pytest.mark.parametrize(
    ("size", "low", "high", "ends", "count"),
    [(256, -128, 128, (-122, 122), 233), (256, 0, 128, (6, 122), 108), (128, -64, 0, (-58, -6), 52)],
)
def test_only_the_tones_that_a_frame_filled_are_read(tmp_path, caplog, size, low, high, ends, count):
    csi = (2 * noise(4, 1, size)).round()
    csi[:3, :, np.r_[low:high]] += 300
    csi[3, :, :64] += 300
    csi[..., :3] = 30_000
    dataset = opened(tmp_path / "ap.pcap", nexmon(csi, range(4)))
    tones, levels = (dataset.frequencies_hz - 5.18e9) / 312_500, np.abs(stacked(dataset))
    assert (tones[0], tones[-1]) == ends and len(tones) == count and levels.max() < 2 * levels.min()
    assert "1 of 4 frames have another band" in caplog.text


def test_an_intel_capture_may_begin_with_other_records(tmp_path):
    payload = struct.pack(">HB", 301, 0xC1) + bytes(300)
    assert opened(tmp_path / "log.dat", 2 * payload + intel((20 * noise(3, 30, 3)).round(), [1, 2, 3])).samples == 3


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
    router = stacked(open_dataset(SHARED / "raw/nexmon_4366c0.pcap"))[:, 0, 0]
    turns = router[:, 1:] * router[:, :-1].conj()
    assert router.shape == (293, 52) and np.median(np.abs(turns.sum(axis=1)) / np.abs(turns).sum(axis=1)) > 0.95
    assert open_dataset(SHARED / "raw/intel_with_payloads.dat").samples == 100
    card = open_dataset(SHARED / "raw/intel_2ghz.dat")
    assert shape_and_dbm(stacked(card)[0, 0])[1] == pytest.approx(-37.41, abs=0.01) and card.samples == 540
    assert "jump by quarter turns" in repair_notes(repaired(card)[1])[0]


@needs_shared
def test_the_junk_in_a_real_capture_that_was_unpacked_whole_is_found():
    import csiread

    packets = csiread.Nexmon(str(SHARED / "raw/nexmon_test_226_2_100.pcap"), chip="43455c0", bw=20, if_report=False)
    packets.read()
    assert repaired(Dataset.from_array(packets.csi[:, None, None]))[1][0].junk == (0, *range(29, 36))


@pytest.mark.parametrize("size", [128, 256])
def test_a_fit_that_had_the_status_tone_still_takes_new_captures(tmp_path, size):
    dataset = opened(tmp_path / "ap.pcap", nexmon((300 * noise(6, 1, size)).round(), 1.7e9 + np.arange(6)))
    hertz = np.sort(np.append(dataset.stations[0].frequencies_hz, 5.18e9 + 2 * 312_500))
    old = Dataset.from_array(noise(6, 1, 1, len(hertz)), frequencies_hz=hertz)
    (station,) = FitRecord(Job.of(old, Anchors.none(), Settings())).prepared(dataset)[0].stations
    np.testing.assert_array_equal(station.frequencies_hz, hertz)
    np.testing.assert_array_equal(np.delete(station.values[:], len(hertz) // 2, 2), dataset.stations[0].values[:])
