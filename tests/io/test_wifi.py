"""The recipes of docs/wifi.md, run as that page gives them."""

import re
import shlex
import struct
from pathlib import Path

import numpy as np
import pytest

from semikhorn_dist import Dataset, InputError, open_dataset
from semikhorn_dist.cli import main
from semikhorn_dist.io.preparing.repairs import repaired
from tests.io.channels import noise, stacked

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/wifi.md").read_text()
REAL = ROOT.parent / "shared/data/raw/nexmon_test_226_2_100.pcap"


@pytest.fixture
def recipe(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)), names)
    return names


def write_nexmon(path, csi, times):
    """A pcap file of the UDP packets in which the firmware reports 64 tones, the centre one first."""
    content = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
    for tones, time in zip(csi, times, strict=True):
        report = b"\x11" * 4 + bytes([2, 0, 0, 0, 0, 171]) + bytes(8)
        frame = b"\xff" * 6 + b"NEXMON" + bytes(30) + report + np.c_[tones.real, tones.imag].astype("<i2").tobytes()
        content += struct.pack("<4I", int(time), round(time % 1 * 1e6), len(frame), len(frame)) + frame
    Path(path).write_bytes(content)


def write_intel(path, csi, microseconds):
    """The CSI Tool's log of (packet, tone, antenna): for each tone three spare bits, then 8 bits a part."""
    content = b""
    for packet, clock in zip(csi, microseconds, strict=True):
        parts = np.stack([packet.real, packet.imag], axis=-1).astype(np.int8).view(np.uint8).reshape(30, 6)
        bits = np.c_[np.zeros((30, 3), np.uint8), np.unpackbits(parts, axis=1, bitorder="little")]
        payload = np.packbits(bits, bitorder="little").tobytes()
        record = struct.pack("<IHHBBBBBbBBHH", clock, 0, 0, 3, 1, 40, 40, 40, -92, 30, 0b100100, len(payload), 0)
        content += struct.pack(">HB", len(record + payload) + 1, 0xBB) + record + payload
    Path(path).write_bytes(content)


def test_nexmon_stations_that_miss_different_packets_become_one_dataset(recipe):
    csi, times = (300 * noise(6, 2, 64)).round(), 1.7e9 + 0.1 * np.arange(6)
    heard = np.array([[1, 1, 0, 1, 1, 1], [0, 1, 1, 1, 1, 0]], bool)
    for b in range(2):
        write_nexmon(f"ap{b}.pcap", csi[heard[b], b], times[heard[b]] + 0.003 * b)
        recipe["save_nexmon"](f"ap{b}.pcap", f"ap{b}.npz")
    with pytest.raises(SystemExit) as ended:
        main(shlex.split(re.search(r"^    semikhorn (convert .*)", PAGE, re.MULTILINE)[1]))
    assert ended.value.code == 0
    dataset, tones = open_dataset("site.zarr"), np.r_[-28:0, 1:29]
    np.testing.assert_array_equal(stacked(dataset)[:, :, 0], csi[..., tones] * heard.T[..., None])
    np.testing.assert_allclose(dataset.timestamps, times, rtol=0, atol=0.004)
    np.testing.assert_array_equal(dataset.stations[1].frequencies_hz, 312_500 * tones)
    assert set(dataset.tracks) == {"02:00:00:00:00:ab"}
    with pytest.raises(InputError, match="a packet capture"):
        open_dataset("ap0.pcap")


def test_an_intel_capture_keeps_its_antennas_and_survives_the_wrap_of_its_clock(recipe):
    csi = (20 * noise(3, 30, 3)).round()
    write_intel("log.dat", csi, [2**32 - 1000, 99_000, 199_000])
    recipe["save_intel"]("log.dat", "ap.npz", 50)
    dataset = open_dataset("ap.npz")
    read = stacked(dataset)[:, 0].swapaxes(1, 2)
    np.testing.assert_allclose(
        read / abs(read).max((1, 2), keepdims=True), csi / abs(csi).max((1, 2), keepdims=True), atol=1e-6
    )
    np.testing.assert_allclose(dataset.timestamps, [50, 50.1, 50.2])
    assert np.ptp(dataset.frequencies_hz) == 17.5e6


@pytest.mark.skipif(not REAL.exists(), reason="needs the shared capture")
def test_the_recipe_leaves_out_the_tones_that_are_junk_in_a_real_capture(recipe):
    recipe["save_nexmon"](str(REAL), "ap.npz")
    dataset = open_dataset("ap.npz")
    assert dataset.stations[0].values.shape == (100, 1, 56) and not repaired(dataset)[1]
    assert np.median(np.diff(dataset.timestamps)) == pytest.approx(0.1024, abs=1e-3)
    packets = recipe["csiread"].Nexmon(str(REAL), chip="43455c0", bw=20, if_report=False)
    packets.read()
    assert repaired(Dataset.from_array(packets.csi[:, None, None]))[1][0].junk == (0, *range(29, 36))
