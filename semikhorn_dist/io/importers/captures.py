"""Captures of Wi-Fi cards: Nexmon's pcap files and the Intel 5300 CSI Tool's logs. Each is one station.

csiread unpacks Intel's values. It trusts the lengths in a file, so it is handed one checked packet at a time.
"""

import logging
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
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
"""The usable tones on either side of the centre, by FFT size. 802.11a and g end at 26, and the pilots of a wide band
belong to no one stream.
"""
_STATUS = (0, 1, 2)
"""At 40 and 80 MHz, firmware that reports an RSSI may write its status over these tones."""
_FLOATS = {"4358": (9, 5), "4366c0": (12, 6)}
"""By chip, the bits of each signed mantissa and of their shared exponent. Other chips send two 16-bit integers."""
_FLOAT_SCALE = 26
"""The exponent of the power of two that brings unpacked floats to about the size of the other chips' integers."""
_EMPTY, _WEAK, _COHERENT = 0.01, 0.25, 0.4
"""A 20 MHz part of a band is empty if it has under ``_EMPTY`` of the strongest part's power, or under ``_WEAK`` while
the coherence of neighbouring tones is under ``_COHERENT``. A fade takes up to 13 dB from a part in a real capture.
"""
_UDP, _REPORT = 42, 18
"""The bytes of the network's headers, and of Nexmon's own."""
_BEAMFORMING, _RECORD = 0xBB, 21
"""The code of an Intel record with CSI, and the bytes before its values."""
_SOUGHT = 2**17
"""Bytes in which an Intel log's first record with CSI is sought: two records of the greatest length."""
_INTEL_DB = 44
"""The dB by which the Intel card's RSSI, less its gain, exceeds the power in dBm."""
_WIDE = 0x800
"""The flag for 40 MHz in the rate field of an Intel record."""


@dataclass
class _Frame:
    seconds: float
    layout: tuple[int, ...]
    """What must be the same in all frames: the band and the antennas."""
    csi: np.ndarray
    """(antenna, tone): the CSI of the first spatial stream."""
    rssi_dbm: float
    sender: str = ""


def is_intel(path: Path) -> bool:
    """Whether a file begins with a chain of Intel records that leads to one with CSI. Other records hold payloads."""
    with path.open("rb") as file:
        head = file.read(_SOUGHT)
    start = 0
    while start + 2 + _RECORD < len(head) and (length := int.from_bytes(head[start : start + 2])):
        if _is_sound(head[start + 2 : start + 2 + _RECORD], length):
            return True
        start += 2 + length
    return False


def import_nexmon(path: Path, options: SourceOptions) -> Dataset:
    found = [replace(each, layout=(*_filled(each.csi), *each.layout)) for each in _nexmon_frames(path, options.chip)]
    frames = _usual(path, found, "Nexmon's reports of CSI")
    width, middle, size, channel, *_ = frames[0].layout
    tones = middle + np.concatenate([-_CARRYING[width][::-1], _CARRYING[width]])
    if size > 64 and not np.isnan(frames[0].rssi_dbm):
        tones = np.setdiff1d(tones, _STATUS)
    # 802.11ac rotates the upper three quarters of an 80 MHz band by 180°, which is undone here.
    signs = np.where((width == 256) & (tones >= -64), -1, 1).astype(np.float32)
    centre = 1e6 * (5000 + 5 * channel if channel > 14 else 2484 if channel == 14 else 2407 + 5 * channel)
    if np.isnan(frames[0].rssi_dbm):
        log.warning(
            f"{path} is of a firmware that reports no RSSI. Its amplitudes follow the gain control and not the "
            "distance, so the positions are less accurate. Record with a current nexmon_csi."
        )
    return _dataset(frames, np.array([frame.csi[:, tones] for frame in frames]) * signs, centre + _TONE_HZ * tones)


def with_status_tone(station: StationData, tones: int) -> StationData:
    """Give a wide Nexmon capture its tone +2 again, as a copy of tone +3, if a fit that had it expects ``tones``.

    The release 8a53097 kept that tone, so its runs and the datasets that it converted have one more.
    """
    hertz, place = station.frequencies_hz, tones // 2
    is_wide = tones in (2 * len(_CARRYING[128]), 2 * len(_CARRYING[256]))
    if not is_wide or hertz is None or len(hertz) != tones - 1 or hertz[place] - hertz[place - 1] != 5 * _TONE_HZ:
        return station
    values = np.asarray(station.values[:])
    restored = np.insert(hertz, place, hertz[place] - _TONE_HZ)
    return replace(station, values=np.insert(values, place, values[..., place], axis=2), frequencies_hz=restored)


def _filled(csi: np.ndarray) -> tuple[int, int]:
    """How many tones wide a frame was, and its middle tone. A narrow frame leaves the rest of the band empty."""
    if (size := csi.shape[1]) == 64:
        return size, 0
    parts = np.fft.fftshift(csi, axes=1).astype(complex).reshape(len(csi), -1, 64)
    powers = np.median(np.square(np.abs(parts)).sum(axis=0), axis=1)
    turns = (parts[..., 1:] * parts[..., :-1].conj()).sum(axis=0)
    is_coherent = np.abs(np.exp(1j * np.angle(turns)).mean(axis=1)) > _COHERENT
    first, last = np.flatnonzero(powers >= np.where(is_coherent, _EMPTY, _WEAK) * powers.max())[[0, -1]].tolist()
    count = next(count for count in (1, 2, 4) if first // count == last // count)
    return 64 * count, 64 * (first - first % count) + 32 * count - size // 2


def _unpacked(words: np.ndarray, chip: str) -> np.ndarray:
    """The complex value in each 32-bit word of a report."""
    if chip not in _FLOATS:
        return words.view("<i2").astype(np.float32).view(np.complex64)
    (mantissa, exponent), bits = _FLOATS[chip], words.astype(np.int64)
    real, imaginary = (
        (part % 2 ** (mantissa - 1)) * (1 - 2 * (part >> (mantissa - 1) & 1))
        for part in (bits >> (exponent + mantissa), bits >> exponent)
    )
    powers = (bits + 2 ** (exponent - 1)) % 2**exponent - 2 ** (exponent - 1)
    return ((real + 1j * imaginary) * 2.0 ** (powers + _FLOAT_SCALE)).astype(np.complex64)


def import_intel(path: Path) -> Dataset:
    """Read an Intel 5300 log. Times count from the first frame, since the card keeps a clock of its own."""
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
    """Yield the header fields and the content of each record in a file. The last field must be the length."""
    content = path.read_bytes()
    while (body := start + header.size) <= len(content):
        fields = header.unpack_from(content, start)
        if body + fields[-1] > len(content):
            break
        yield fields, content[body : (start := body + fields[-1])]
    if start < len(content):
        log.warning(f"{path} is cut short or damaged at byte {start:,} of {len(content):,}. The rest is left out.")


def _nexmon_frames(path: Path, chip: str | None) -> Iterator[_Frame]:
    """Yield the frames of a Nexmon capture, each joined from its antennas' reports for the first spatial stream."""
    with path.open("rb") as file:
        order, unit = PCAP[file.read(4)]
    if chip and chip.lower().removeprefix("bcm") not in _CHIPS.values():
        raise InputError(f"--chip is {chip!r}, but must be one of {', '.join(dict.fromkeys(_CHIPS.values()))}.")
    frame, last = None, b""
    for (whole, part, _), packet in _records(path, 24, struct.Struct(f"{order}III4x")):
        report = packet[_UDP:]
        size = (len(report) - _REPORT) // 256 * 64
        if packet[6:12] != b"NEXMON" or not report.startswith(b"\x11\x11") or size not in _CARRYING:
            continue
        channel, version = struct.unpack_from("<BxH", report, 14)
        if not (name := chip.lower().removeprefix("bcm") if chip else _CHIPS.get(version)):
            raise InputError(f"{path} is of an unknown chip, {version:#06x}. Name it with --chip, such as 43455c0.")
        stream, core = divmod(report[12] % 64, 8)
        if stream:
            continue
        csi = _unpacked(np.frombuffer(report, "<u4", size, _REPORT), name)[None]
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
        raise InputError('Intel captures need csiread. In the Semikhorn checkout: pip install ".[wifi]"') from None
    return csiread
