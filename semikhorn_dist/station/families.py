"""The dissimilarities that a station offers.

A family is a function from moments to feature rows, and the norm under which rows are compared.
Fusion learns what each is worth. Each kind of reading gives one, and a user's ``features`` part is one more.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
from scipy import fft

from semikhorn_dist.evidence import KINDS
from semikhorn_dist.evidence.kind import Kind
from semikhorn_dist.numerics.distances import Norm
from semikhorn_dist.parts.method import Method
from semikhorn_dist.parts.part import Part
from semikhorn_dist.readings import COLUMNS
from semikhorn_dist.station.signal.moments import Moments
from semikhorn_dist.station.signal.paper_features import beamspace, pack_for_l1, pack_for_l2, scale_moments

Features = Callable[[Moments], np.ndarray | None]


@dataclass(frozen=True)
class Family:
    features: Features
    norm: Norm | Part
    """A built-in norm, or a user's ``distance`` part."""
    fewest_antennas: int = 1
    exponent: float = 0.5
    """The exponent on the distance. Under a root, one badly wrong family or station cannot dominate the sum."""
    starts_with_power: bool = False
    """Whether its first feature only repeats the link's power, if there is one antenna."""


FAMILIES: dict[str, Family] = {}


def family(
    norm: Norm, fewest_antennas: int = 1, exponent: float = 0.5, starts_with_power: bool = False
) -> Callable[[Features], Features]:
    """Register a function, under its own name, that returns (sample, feature) rows, or None where it has none."""

    def register(features: Features) -> Features:
        FAMILIES[features.__name__] = Family(features, norm, fewest_antennas, exponent, starts_with_power)
        return features

    return register


def offered(method: Method) -> dict[str, Family]:
    """Return a method's feature families by name, each with the distance that the method uses for it."""
    own = {}
    if part := method.parts.get("features"):
        # Learned weights go with the root of a Euclidean distance, which survives compression.
        learned = Family(partial(_of_part, part), "l2")
        own[own_family(method)] = (
            learned if method.learns_weights else replace(learned, norm=method.settings.norm, exponent=1)
        )
    elif method.names["features"] == "paper":
        own["paper"] = _papers(method.settings.norm, method.settings.path_loss_exponent)
    built_in = FAMILIES if method.recipe.finds_paths or not own else {}
    if not (name := method.names["distance"]):
        return built_in | own
    chosen = {key: _under(each, method.parts.get("distance") or name) for key, each in (own or built_in).items()}
    return built_in | chosen


def own_family(method: Method) -> str:
    """Return the family name of the method's ``features`` part, or "" if it has none."""
    part = method.parts.get("features")
    name = part.code.attribute.rpartition(".")[2] if part else ""
    return name if not part or (name.isidentifier() and name not in FAMILIES) else "features"


def _under(family: Family, distance: Part | str) -> Family:
    if distance == "squared":
        return replace(family, norm="l2", exponent=2 * family.exponent)
    return replace(family, norm=cast(Norm | Part, distance))


def _of_part(part: Part, moments: Moments) -> np.ndarray:
    links = moments.links()
    where = f"at station {links.station}"
    rows = part.checked(part(links, where=where), {"sample": len(links), "feature": None}, where, kinds="biufc")
    with np.errstate(over="ignore"):
        single = np.ascontiguousarray(rows, np.complex64 if rows.dtype.kind == "c" else np.float32)
    return part.checked(single, {"sample": len(links), "feature": None}, f"{where}, in single precision", kinds="fc")


def _papers(norm: str, exponent: float) -> Family:
    if norm == "l1":
        return Family(partial(_beams, path_loss_exponent=exponent), "modulus", exponent=1)
    # The beamspace transform is unitary, so it would change no L2 distance.
    return Family(partial(_packed, path_loss_exponent=exponent), "l2", exponent=1)


def _scaled(moments: Moments, path_loss_exponent: float) -> np.ndarray:
    covariance = moments.unit * moments.power[:, None, None]
    return scale_moments(covariance, path_loss_exponent).astype(np.complex64)


def _packed(moments: Moments, path_loss_exponent: float) -> np.ndarray:
    return pack_for_l2(_scaled(moments, path_loss_exponent))


def _beams(moments: Moments, path_loss_exponent: float) -> np.ndarray:
    return pack_for_l1(beamspace(_scaled(moments, path_loss_exponent), moments.array_rows))


@family("modulus", starts_with_power=True)
def paper(moments: Moments) -> np.ndarray:
    """Scaled moments in beamspace. It saturates once two users are a beam apart."""
    return _beams(moments, 1.0)


@family("l1", starts_with_power=True)
def power(moments: Moments) -> np.ndarray:
    """Received power on a log scale."""
    return np.log(moments.power)[:, None]


@family("l1", exponent=2, starts_with_power=True)
def power_squared(moments: Moments) -> np.ndarray:
    """Log power, compared by its squared difference, which suits shadowing that is Gaussian in decibels."""
    return np.log(moments.power).clip(-12, 12)[:, None]


@family("l1", fewest_antennas=2)
def transport(moments: Moments) -> np.ndarray:
    """The cumulative angular spectrum: its L1 distance is the cost of moving one spectrum onto another."""
    return _directions(moments.spectrum.cumsum(axis=1))


@family("l2", fewest_antennas=2)
def log_spectrum(moments: Moments) -> np.ndarray:
    """The angular spectrum on a log scale, where weak paths count."""
    return _directions(np.log(moments.spectrum + 1e-4 / moments.antennas))


@family("l2", fewest_antennas=2)
def root_spectrum(moments: Moments) -> np.ndarray:
    """The Hellinger distance of the angular spectra, where strong paths count."""
    return _directions(np.sqrt(moments.spectrum))


@family("l2", fewest_antennas=2)
def covariance(moments: Moments) -> np.ndarray:
    """The unit-trace covariance, which assumes nothing of the array."""
    return pack_for_l2(moments.unit)


@family("l2", fewest_antennas=2)
def log_euclidean(moments: Moments) -> np.ndarray:
    """The matrix logarithm of the unit-trace covariance, with a floor of -70 dB."""
    return pack_for_l2(moments.matrix_function(lambda values: np.log1p(values / 1e-7)))


@family("l2", fewest_antennas=2)
def antenna_gains(moments: Moments) -> np.ndarray:
    """Each antenna's share of the amplitude, which tells most when the antennas stand far apart."""
    return np.sqrt(moments.diagonal(0).real.clip(0))


@family("l2")
def tone_gains(moments: Moments) -> np.ndarray | None:
    """The amplitude at each tone, which needs no phase. Snapshots of an array count only if they are known as tones."""
    if moments.csi is None or moments.csi.shape[2] == 1 or (moments.band is None and moments.antennas > 1):
        return None
    return _pooled(np.abs(moments.csi), max(8, 256 // moments.antennas))


@family("l2")
def delay_profile(moments: Moments) -> np.ndarray | None:
    """The pattern of the echoes in time."""
    return None if moments.echoes is None else _whatever_the_clock(moments.echoes.sum(axis=1, keepdims=True), 128)


@family("l2", fewest_antennas=2)
def angle_delay(moments: Moments) -> np.ndarray | None:
    """The pattern of the echoes in each beam."""
    return None if moments.echoes is None or moments.echoes.shape[1] == 1 else _whatever_the_clock(moments.echoes, 32)


def _of_readings(kind: Kind, moments: Moments) -> np.ndarray | None:
    """The readings in their equation's unit, or as points on a circle if they go round.

    A link without one counts as 0. A family that is the same throughout gets no weight.
    """
    if not moments.readings.size:
        return None
    values = kind.factor * np.nan_to_num(moments.readings[:, [COLUMNS.index(kind.table)]])
    return np.hstack([np.cos(values), np.sin(values)]) if kind.goes_round else values


FAMILIES |= {
    kind.name: Family(partial(_of_readings, kind), "l2" if kind.goes_round else "l1")
    for kind in KINDS.values()
    if kind.table in COLUMNS
}


def _whatever_the_clock(echoes: np.ndarray, width: int) -> np.ndarray:
    """Return the Fourier magnitudes of delay profiles. A clock offset only shifts a profile, so it drops out."""
    return _pooled(np.abs(fft.rfft(echoes)[..., : echoes.shape[2] // 4]), width)


def _pooled(values: np.ndarray, width: int) -> np.ndarray:
    """Average the last axis down to at most ``width`` bins, and flatten each sample into one row."""
    starts = np.linspace(0, values.shape[2], min(width, values.shape[2]), endpoint=False).astype(int)
    return (np.add.reduceat(values, starts, axis=2) / np.diff(starts, append=values.shape[2])).reshape(len(values), -1)


def _directions(values: np.ndarray) -> np.ndarray:
    """Keep every second direction: the taper leaves no finer detail, and the rows cost half as much."""
    return values[:, ::2] / np.sqrt(values.shape[1])
