"""Captures of Wi-Fi cards: Nexmon's pcap files and the Intel 5300 CSI Tool's logs. Each is one station.

csiread unpacks the values. It trusts the lengths in a file, so it is handed one checked packet at a time.
"""

import logging
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.options import SourceOptions
from semikhorn_dist.readings import scales_to_power

log = logging.getLogger(__name__)

PCAP = {
    b"\xd4\xc3\xb2\xa1": ("<", 1e-6),
    b"\xa1\xb2\xc3\xd4": (">", 1e-6),
    b"\x4d\x3c\xb2\xa1": ("<", 1e-9),
    b"\xa1\xb2\x3c\x4d": (">", 1e-9),
}
"""The byte order and the unit of time, by a file's first bytes."""
_TONE_HZ = 312_500.0
_CHIPS = {0x0001: "4339", 0x0065: "43455c0", 0xA6DC: "43455c0", 0x0003: "4358", 0xDEAD: "4358"}
_CHIPS |= {0x006A: "4366c0", 0xE834: "4366c0"}
_CARRYING = {
    64: np.r_[1:27],
    128: np.setdiff1d(np.r_[2:59], [11, 25, 53]),
    256: np.setdiff1d(np.r_[2:123], [11, 39, 75, 103]),
}
"""On either side of the centre. 802.11a and g end at 26, and the pilots of a wide band belong to no one stream."""
_UDP, _REPORT = 42, 18
"""The bytes of the network's headers, and of Nexmon's own."""
_BEAMFORMING, _RECORD = 0xBB, 21
"""The code of an Intel record with CSI, and the bytes before its values."""
_INTEL_DB = 44
"""By which its RSSI, less its gain, exceeds dBm."""
_WIDE = 0x800
"""The flag for 40 MHz in its rate."""


@dataclass
class _Frame:
    seconds: float
    layout: tuple[int, ...]
    """What must be the same in all frames: the band and the antennas."""
    csi: np.ndarray
    """(antenna, tone), of the first stream."""
    rssi_dbm: float
    sender: str = ""


def is_intel(head: bytes) -> bool:
    return len(head) > 2 + _RECORD and _is_sound(head[2:], int.from_bytes(head[:2]))


def import_nexmon(path: Path, options: SourceOptions) -> Dataset:
    frames = _usual(path, [*_nexmon_frames(path, options.chip)], "Nexmon's reports of CSI")
    size, channel, *_ = frames[0].layout
    tones = np.concatenate([-_CARRYING[size][::-1], _CARRYING[size]])
    # 802.11ac sends the upper three quarters of 80 MHz half a turn ahead.
    signs = np.where((size == 256) & (tones >= -64), -1, 1).astype(np.float32)
    centre = 1e6 * (5000 + 5 * channel if channel > 14 else 2484 if channel == 14 else 2407 + 5 * channel)
    if np.isnan(frames[0].rssi_dbm):
        log.warning(
            f"{path} is of a firmware that reports no RSSI. Its amplitudes follow the gain control and not the "
            "distance, so the positions are less accurate. Record with a current nexmon_csi."
        )
    return _dataset(frames, np.array([frame.csi[:, tones] for frame in frames]) * signs, centre + _TONE_HZ * tones)


def import_intel(path: Path) -> Dataset:
    """Its times count from the first frame, since the card keeps a clock of its own."""
    frames = _usual(path, [*_intel_frames(path)], "records of CSI")
    microseconds = np.unwrap([frame.seconds for frame in frames], period=2**32)
    for frame, own in zip(frames, microseconds - microseconds[0], strict=True):
        frame.seconds = own / 1e6
    tones = _csiread().scidx(*((40, 4) if frames[0].layout[0] else (20, 2)))
    return _dataset(frames, np.array([frame.csi for frame in frames]), _TONE_HZ * tones)


def _dataset(frames: list[_Frame], csi: np.ndarray, hertz: np.ndarray) -> Dataset:
    scales = np.nan_to_num(scales_to_power(csi, np.array([frame.rssi_dbm for frame in frames])), nan=1)
    return Dataset(
        (StationData("station 0", (csi * scales).astype(np.complex64)),),
        timestamps=np.array([frame.seconds for frame in frames]),
        tracks=np.array([frame.sender for frame in frames]) if frames[0].sender else None,
        frequencies_hz=hertz,
    )


def _usual(path: Path, frames: list[_Frame], wanted: str) -> list[_Frame]:
    if not frames:
        raise InputError(f"{path} is a packet capture, but holds no {wanted}. Check the filter that recorded it.")
    layouts = [frame.layout for frame in frames]
    usual = max(dict.fromkeys(layouts), key=layouts.count)
    if odd := len(frames) - layouts.count(usual):
        log.warning(f"{path}: {odd} of {len(frames)} frames have another band or other antennas, and are left out.")
    return [frame for frame in frames if frame.layout == usual]


def _records(path: Path, start: int, header: struct.Struct) -> Iterator[tuple[tuple[int, ...], bytes]]:
    """Each one's header, which ends with its length, and its content."""
    content = path.read_bytes()
    while (body := start + header.size) <= len(content):
        fields = header.unpack_from(content, start)
        if body + fields[-1] > len(content):
            break
        yield fields, content[body : (start := body + fields[-1])]
    if start < len(content):
        log.warning(f"{path} is cut short or damaged at byte {start:,} of {len(content):,}. The rest is left out.")


def _nexmon_frames(path: Path, chip: str | None) -> Iterator[_Frame]:
    """A frame comes as a report for each antenna and stream."""
    with path.open("rb") as file:
        order, unit = PCAP[file.read(4)]
    if chip and chip.lower().removeprefix("bcm") not in _CHIPS.values():
        raise InputError(f"--chip is {chip!r}, but must be one of {', '.join(dict.fromkeys(_CHIPS.values()))}.")
    parsers, frame, last = {}, None, b""
    for (whole, part, _), packet in _records(path, 24, struct.Struct(f"{order}III4x")):
        report = packet[_UDP:]
        size = (len(report) - _REPORT) // 256 * 64
        if packet[6:12] != b"NEXMON" or not report.startswith(b"\x11\x11") or size not in _CARRYING:
            continue
        channel, version = struct.unpack_from("<BxH", report, 14)
        if not (name := chip.lower().removeprefix("bcm") if chip else _CHIPS.get(version)):
            raise InputError(f"{path} is of an unknown chip, {version:#06x}. Name it with --chip, such as 43455c0.")
        if (name, size) not in parsers:
            parsers[name, size] = _csiread().NexmonPull46(None, name, size * 20 // 64, False)
        (parser := parsers[name, size]).pmsg(report)
        if parser.spatial[0]:
            continue
        core, csi = int(parser.core[0]), parser.csi[:1].astype(np.complex64)
        if frame and report[4:12] == last and frame.layout[:2] == (size, channel) and core > frame.layout[-1]:
            frame.layout, frame.csi = (*frame.layout, core), np.vstack([frame.csi, csi])
            continue
        yield from [frame] if frame else ()
        # The first firmware had two more magic bytes where the RSSI is now.
        rssi = np.nan if report[2:4] == b"\x11\x11" else int.from_bytes(report[2:3], signed=True)
        frame, last = _Frame(whole + unit * part, (size, channel, core), csi, rssi, report[4:10].hex(":")), report[4:12]
    yield from [frame] if frame else ()


def _intel_frames(path: Path) -> Iterator[_Frame]:
    parser = _csiread().Intel(None, 3, 3, if_report=False)
    for (length,), record in _records(path, 0, struct.Struct(">H")):
        if _is_sound(record, length) and any(record[11:14]):
            parser.pmsg(record)
            antennas = sorted(parser.perm[0, : record[9]].tolist())
            layout, csi = (int(parser.rate[0]) & _WIDE, *antennas), parser.csi[0, :, :, 0].T[antennas]
            rssi = 10 * np.log10(sum(10 ** (chain / 10) for chain in record[11:14] if chain)) - record[15] - _INTEL_DB
            yield _Frame(float(parser.timestamp_low[0]), layout, csi.astype(np.complex64), rssi)


def _is_sound(record: bytes, length: int) -> bool:
    """Whether these are the first bytes of an Intel record with CSI, whose sizes agree with its ``length``."""
    if length < _RECORD or record[0] != _BEAMFORMING:
        return False
    antennas, streams, chains = record[9], record[10], [record[16] >> shift & 3 for shift in (0, 2, 4)]
    values = (30 * (16 * antennas * streams + 3) + 7) // 8
    is_possible = 1 <= antennas <= 3 and 1 <= streams <= 3 and len({*chains[:antennas]} - {3}) == antennas
    return is_possible and int.from_bytes(record[17:19], "little") == values == length - _RECORD


def _csiread() -> ModuleType:
    try:
        import csiread
    except ImportError:
        raise InputError('Wi-Fi captures need csiread. In the Semikhorn checkout: pip install ".[wifi]"') from None
    return csiread
