"""Repair raw captures into CSI: integer pairs, levels in dB, junk in null tones, and misordered or rotated tones.

A fit finds each station's repair from its values. New samples then get the same one.
"""

from collections import defaultdict
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from semikhorn_dist.data import Dataset, Rows, StationData
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.preparing.cards import flaws_of, is_dc_first, quarter_steps, roughness
from semikhorn_dist.io.preparing.junk_tones import FEWEST_SAMPLES, junk_tones
from semikhorn_dist.readings import Amplitudes

Form = Literal["csi", "pairs", "decibels", "signed"]

_PROBED_SAMPLES = 256
_PROBED_VALUES = 2**21
_PIECES = 8
_NOTES: dict[Form, str] = {
    "pairs": "the CSI is whole numbers of both signs, and is read as pairs of a real and an imaginary part. "
    "If they are something else, the positions are poor: give complex numbers.",
    "decibels": "the CSI is real and negative, and is read as levels in dB, without phase. "
    "For better positions, give complex CSI if you have it.",
    "signed": "the CSI is real with both signs, so it is neither complex nor an amplitude, and the positions may be "
    "poor. Join real and imaginary parts (the axis reim of --axes), or turn dB into amplitudes.",
}
_DC_FIRST = (
    "the tones come with the centre one first, as from an FFT, and were put in rising order. To silence this, give "
    "each tone's own frequency."
)


@dataclass(frozen=True)
class Repair:
    """How to turn one station's values into CSI."""

    form: Form
    tones: int
    """The number of tones, after pairs of real and imaginary parts are joined and before the junk is dropped."""
    junk: tuple[int, ...]
    is_dc_first: bool = False
    quarters: tuple[int, ...] = ()
    """The quarter turns by which each tone's phase is ahead. Empty if none is."""
    flaws: tuple[str, ...] = ()
    """Notes on what cannot be repaired."""

    @property
    def order(self) -> np.ndarray:
        """The indices of the given tones, junk included, in rising order of frequency."""
        return np.fft.fftshift(np.arange(self.tones)) if self.is_dc_first else np.arange(self.tones)

    @property
    def kept(self) -> np.ndarray:
        """The mask of the tones in ``order`` that hold a channel."""
        return ~np.isin(self.order, self.junk)

    def mended(self, csi: np.ndarray) -> np.ndarray:
        turned = csi * np.array([1, -1j, -1, 1j], np.complex64)[[*self.quarters]] if self.quarters else csi
        return turned.take(self.order[self.kept], axis=2)

    def as_sent(self, csi: np.ndarray) -> np.ndarray:
        """Undo :meth:`mended`, so that the CSI can pass through it again.

        CSI that lost junk tones is returned as it is, since its number of tones shows that it was mended.
        """
        if self.junk:
            return csi
        return csi[..., np.argsort(self.order)] * 1j ** np.array(self.quarters or 0)

    @property
    def notes(self) -> list[str]:
        dropped = (
            f"{len(self.junk)} of {self.tones} tones hold junk and no channel, and are left out: {_spans(self.junk)}. "
            "To silence this, remove them from the data."
        )
        turned = (
            f"the phase steps by quarter turns before tone {_spans(tuple(np.flatnonzero(np.diff(self.quarters)) + 1))}"
            ", as Wi-Fi's wide bands do. That was undone, so the positions do not suffer."
        )
        notes = [_NOTES[self.form]] if self.form in _NOTES else []
        notes += [dropped] * bool(self.junk) + [_DC_FIRST] * self.is_dc_first + [turned] * bool(self.quarters)
        return [*notes, *self.flaws]


Repairs = dict[int, Repair]
"""The repair of each station that needs one, by its number."""


def repaired(dataset: Dataset) -> tuple[Dataset, Repairs]:
    """The dataset as it is to be fitted, and what was done to it."""
    repairs = {b: repair for b, station in enumerate(dataset.stations) if (repair := _find(station, True))}
    return _apply(dataset, repairs), repairs


def repaired_alike(dataset: Dataset, repairs: Repairs) -> tuple[Dataset, Repairs]:
    """Apply a fit's repairs to new samples that still need them. Also return the repairs that only they needed."""
    fresh = {b: repair for b, station in enumerate(dataset.stations) if b not in repairs and (repair := _find(station))}
    needed = dict(fresh)
    for number, repair in repairs.items():
        if number >= len(dataset.stations) or (probe := _probe(station := dataset.stations[number])) is None:
            continue
        form = repair.form if _form(probe, station) == repair.form else "csi"
        tones = probe.shape[2] // (2 if form == "pairs" else 1)
        if repair.junk and tones not in (repair.tones, repair.tones - len(repair.junk)):
            raise InputError(
                f"{station.name!r} has {tones} tones, but had {repair.tones} in the fit, of which "
                f"{len(repair.junk)} were junk. Give the same tones."
            )
        needed[number] = plain = Repair(form, tones, repair.junk if tones == repair.tones else ())
        if tones == repair.tones and (repair.is_dc_first or repair.quarters):
            whole, csi = replace(repair, form=form), _as_csi(probe, form)
            if len(csi) < FEWEST_SAMPLES or roughness(whole.mended(csi)) < roughness(plain.mended(csi)):
                needed[number] = whole
    return _apply(dataset, needed), fresh


def repaired_link(values: np.ndarray, repair: Repair) -> np.ndarray:
    """Apply a fit's repair to one (1, antenna, tone) link, as far as the link still needs it."""
    if (
        not values.imag.any()
        and (values.real < 0).any()
        and values.shape[2] == repair.tones * (1 + (repair.form == "pairs"))
    ):
        values = _as_csi(values, repair.form)
    return repair.mended(values) if values.shape[2] == repair.tones else values


def repair_notes(repairs: Repairs) -> list[str]:
    """Return the warnings about the repairs, with one for all stations that had the same repair."""
    stations = defaultdict(list)
    for number, repair in sorted(repairs.items()):
        for note in repair.notes:
            stations[note].append(number)
    return [f"At station{'s' * (len(at) > 1)} {_spans(tuple(at))}, {note}" for note, at in stations.items()]


def repairs_to_json(repairs: Repairs) -> dict[str, Any]:
    return {str(number): asdict(repair) for number, repair in repairs.items()}


def repairs_from_json(stored: dict[str, Any]) -> Repairs:
    def repair(fields: dict[str, Any]) -> Repair:
        return Repair(**fields | {name: tuple(own) for name, own in fields.items() if isinstance(own, list)})

    return {int(b): repair(fields) for b, fields in stored.items()}


def _find(station: StationData, is_whole_site: bool = False) -> Repair | None:
    """Return the repair that a station's CSI needs, if any.

    Flaws are sought only in data from a whole site: at one place, the channel itself can look like any of them.
    """
    if _is_plain(station.values) or (probe := _probe(station)) is None:
        return None
    form = _form(probe, station)
    csi = _as_csi(probe, form)
    found, hertz = Repair(form, csi.shape[2], tuple(np.flatnonzero(junk := junk_tones(csi)).tolist())), None
    if station.frequencies_hz is not None:
        found = replace(found, is_dc_first=is_dc_first(csi * ~junk, station.frequencies_hz))
        found = replace(found, quarters=quarter_steps(csi * ~junk, station.frequencies_hz[np.argsort(found.order)]))
        hertz = station.frequencies_hz[found.kept]
    found = replace(found, flaws=tuple(flaws_of(found.mended(csi), hertz) if is_whole_site else ()))
    return found if found.notes else None


def _is_plain(values: Rows) -> bool:
    """Whether this is complex CSI of too few samples to show junk, so that a single new sample skips the search."""
    return isinstance(values, np.ndarray) and len(values) < FEWEST_SAMPLES and bool(values.imag.any())


def _probe(station: StationData) -> np.ndarray | None:
    """Some heard samples from all over the station's CSI. None if there are none, or the checks will refuse them."""
    shape = station.values.shape
    if station.kind != "csi" or isinstance(station.values, Amplitudes) or len(shape) != 3 or 0 in shape:
        return None
    wanted = int(np.clip(_PROBED_VALUES // (shape[1] * shape[2]), 4 * _PIECES, _PROBED_SAMPLES))
    # Each round reads on from the same starting points, in longer steps, until enough samples were heard.
    ends = [k * shape[0] // _PIECES for k in range(_PIECES + 1)]
    found: list[np.ndarray] = []
    offset, step = 0, wanted // _PIECES
    while sum(map(len, found)) < wanted // 2 and offset <= shape[0] // _PIECES:
        for start, end in pairwise(ends):
            if start + offset < end:
                values = np.asarray(station.values[start + offset : min(start + offset + step, end)])
                found.append(values[values.any(axis=(1, 2))][: wanted // 2])
        offset, step = offset + step, min(2 * step, max(wanted, _PROBED_VALUES // (shape[1] * shape[2])))
    probe = np.concatenate(found)[: 2 * wanted].astype(np.complex128)
    return probe if len(probe) and np.isfinite(probe).all() else None


def _form(probe: np.ndarray, station: StationData) -> Form:
    values = probe.real[probe.real != 0]
    if probe.imag.any() or values.min() > 0:
        return "csi"
    if (values < 0).mean() > 0.95 and -200 < np.median(values) < -10:
        return "decibels"
    paired = probe.shape[2] % 2 == 0 and station.frequencies_hz is None
    return "pairs" if paired and not (values % 1).any() and 0.3 < (values < 0).mean() < 0.7 else "signed"


def _as_csi(values: np.ndarray, form: Form) -> np.ndarray:
    if form == "pairs":
        return values.real[:, :, 0::2] + 1j * values.real[:, :, 1::2]
    if form == "decibels":
        return np.where(values.real == 0, 0, 10 ** (values.real.astype(np.float64) / 20))
    return values


def _apply(dataset: Dataset, repairs: Repairs) -> Dataset:
    if not repairs:
        return dataset
    stations = list(dataset.stations)
    for number, repair in repairs.items():
        tones = None if (station := stations[number]).frequencies_hz is None else station.frequencies_hz[repair.kept]
        stations[number] = replace(station, values=_Repaired(station.values, repair), frequencies_hz=tones)
    return replace(dataset, stations=tuple(stations), frequencies_hz=None)


@dataclass(frozen=True)
class _Repaired:
    values: Rows
    repair: Repair

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.values.shape[:2], self.repair.tones - len(self.repair.junk)

    def __getitem__(self, rows: slice, /) -> np.ndarray:
        return self.repair.mended(_as_csi(np.asarray(self.values[rows]), self.repair.form))


def _spans(numbers: tuple[int, ...]) -> str:
    """Ascending numbers as "0, 28 to 35"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs if len(run))
