"""Infer which variable of a file holds the channels and the order of its axes, or ask if the file is ambiguous."""

import logging
import re
from dataclasses import dataclass

import numpy as np

from semikhorn_dist.data import Kind
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.importers.axes import parse_axes
from semikhorn_dist.io.importers.variables import Catalogue, Variable
from semikhorn_dist.io.options import SourceOptions
from semikhorn_dist.readings import COLUMNS, LINK_TABLES, TABLES

log = logging.getLogger(__name__)

_STANDARD: dict[Kind, tuple[str, ...]] = {
    "csi": ("sample", "station", "antenna", "snapshot"),
    "covariance": ("sample", "station", "antenna", "antenna"),
}


@dataclass(frozen=True)
class Channels:
    """The variables that hold the channels. If there are several, each belongs to one station."""

    variables: list[Variable]
    kind: Kind
    roles: tuple[str, ...]


def find_channels(catalogue: Catalogue, options: SourceOptions) -> Channels:
    name, kind = _name_and_kind(catalogue, options)
    variables = catalogue.select(name, f"--{kind or 'csi'}")
    one_a_station = [variable.name for variable in variables] != [name.strip().strip("/")]
    roles = parse_axes(options.axes) if options.axes else None
    is_standard = name in (kind, "cir")
    settled = kind is not None and (roles is not None or is_standard)
    kind = kind or _kind(catalogue, variables[0], roles)
    if roles is None:
        roles = _plain_axes(catalogue, variables[0], kind, is_standard or name == kind, one_a_station)
    elif one_a_station and not _has_station_axis(variables, roles):
        roles = tuple(role for role in roles if role != "station")
    if kind == "csi" and options.axes and _is_hermitian(catalogue, variables[0], roles):
        raise catalogue.doubt(
            f"is to give CSI, but {name} is Hermitian in its two antenna axes",
            f"Give --covariance {name}, or if it is the CSI of a planar array, call the axes row and column.",
        )
    if not settled or (not options.axes and len(roles) > len(variables[0].shape)):
        log.warning(f"{catalogue.source}: reading {name} as {kind} with the axes {','.join(roles)}.")
    return Channels(variables, kind, roles)


def find_reported(catalogue: Catalogue, options: SourceOptions) -> tuple[dict[str, list[Variable]], bool]:
    """The variables of each table of (sample, station) that is to be used, and whether there are channels too."""
    found = {}
    for name in TABLES:
        if (chosen := options.table(name)) != "none" and (chosen or catalogue.matching(name)):
            pattern = catalogue.variables[0].name if catalogue.nameless else chosen or name
            found[name] = catalogue.select(pattern, options.flag_for(name))
    is_named, are_taps = bool(options.csi or options.covariance), has_taps(catalogue, options)
    if options.table("rssi_dbm") not in (None, "none") and not are_taps:
        if is_named:
            raise InputError(f"Both --rssi and --{'csi' if options.csi else 'covariance'} are given. Choose one.")
        return found, False
    others = (
        v for v in catalogue.variables if v.name not in LINK_TABLES and not any(v in own for own in found.values())
    )
    are_likely = any(map(catalogue.matching, _STANDARD)) or (
        found.keys() <= {"rssi_dbm"} and any(map(_could_be_channels, others))
    )
    has_antennas = options.axes and "antenna" in parse_axes(options.axes)
    has_channels = bool(is_named or are_taps or are_likely or has_antennas or not found)
    if has_channels and not are_taps and bool(found.pop("rssi_dbm", [])) and are_likely and not is_named:
        log.warning(f"{catalogue.source}: rssi_dbm is left out. To use it in place of channels, give --rssi rssi_dbm.")
    return found, has_channels


def has_taps(catalogue: Catalogue, options: SourceOptions) -> bool:
    """Whether the channels are impulse responses."""
    if options.csi or options.covariance or (any(map(catalogue.matching, _STANDARD)) and not options.cir):
        return bool(options.tap_seconds)
    return options.cir != "none" and bool(options.cir or options.tap_seconds or catalogue.matching("cir"))


def _name_and_kind(catalogue: Catalogue, options: SourceOptions) -> tuple[str, Kind | None]:
    if options.csi and options.covariance:
        raise InputError("Both --csi and --covariance are given. Choose one.")
    taps = None if options.cir == "none" else options.cir
    if taps and (options.csi or options.covariance):
        raise InputError(f"Both --cir and --{'csi' if options.csi else 'covariance'} are given. Choose one.")
    if has_taps(catalogue, options) and catalogue.matching("cir"):
        taps = taps or "cir"
    if named := options.csi or options.covariance or taps:
        named = catalogue.variables[0].name if catalogue.nameless else named
        return named, "covariance" if options.covariance else "csi"
    remedy = "Name the channels with --csi NAME, --covariance NAME, --rssi or --ranges, and their axes with --axes."
    standard = [kind for kind in _STANDARD if catalogue.matching(kind)]
    if len(standard) > 1:
        raise catalogue.doubt("has both csi and covariance", remedy)
    if standard:
        return standard[0], standard[0]
    variables = catalogue.variables
    large = (
        variables if len(variables) == 1 else [v for v in variables if _could_be_channels(v) and v.name not in COLUMNS]
    )
    names = {re.sub(r"\{\d+\}$", "", variable.name) for variable in large}
    if len(names) != 1:
        raise catalogue.doubt("has no variable called csi or covariance", remedy)
    return names.pop(), None


def _could_be_channels(variable: Variable) -> bool:
    """Whether the variable's shape could be that of channels, unlike a scalar, a list or a table of coordinates."""
    sizes = [size for size in variable.shape if size > 1]
    return not variable.refusal and (len(sizes) > 2 or (len(sizes) == 2 and min(sizes) > 3))


def _kind(catalogue: Catalogue, variable: Variable, roles: tuple[str, ...] | None) -> Kind:
    hermitian = _is_hermitian(catalogue, variable, roles)
    if hermitian is None:
        raise catalogue.doubt("may hold CSI or covariances", f"Give --csi or --covariance {variable.name}.")
    return "covariance" if hermitian else "csi"


def _is_hermitian(catalogue: Catalogue, variable: Variable, roles: tuple[str, ...] | None) -> bool | None:
    """Whether the first samples are Hermitian in two antenna axes. None if they do not show it."""
    shape = variable.shape
    pair = [axis for axis, role in enumerate(roles) if role == "antenna"] if roles else [-2, -1]
    if len(pair) != 2 or len(shape) < 3 or pair[1] >= len(shape) or shape[pair[0]] != shape[pair[1]]:
        return False
    longest = np.argmax(shape)
    corner = catalogue.read(variable, tuple(slice(512 if a == longest else 8) for a in range(len(shape))))
    if not corner.any() or "reim" in (roles or ()):
        return None
    side = range(min(corner.shape[axis] for axis in pair))
    corner = corner.take(side, pair[0]).take(side, pair[1]).astype(np.complex128)
    return bool(np.abs(corner - corner.conj().swapaxes(*pair)).max() <= 1e-4 * np.abs(corner).max())


def _has_station_axis(variables: list[Variable], roles: tuple[str, ...]) -> bool:
    """Whether "station" means an axis within each variable, and not the cell that holds them."""
    return max(len(variable.shape) for variable in variables) >= len(roles)


def _plain_axes(
    catalogue: Catalogue, variable: Variable, kind: Kind, has_standard_name: bool, one_a_station: bool
) -> tuple[str, ...]:
    """Infer the roles of the axes where --axes is not given, or raise an error that asks for it."""
    shape = variable.shape
    standard = tuple(role for role in _STANDARD[kind] if role != "station" or not one_a_station)
    paired = shape[-1:] == (2,) and (kind == "csi" or len(shape) > len(standard))
    if paired and np.isrealobj(catalogue.read(variable, (slice(1),) * len(shape))):
        raise _ask_for_axes(
            catalogue, variable, kind, "is real, so its last axis may be reim, the two parts", reim=True
        )
    if has_standard_name and len(shape) == len(standard):
        return standard
    if kind == "covariance" and len(shape) == 3 and len(set(shape)) == 2:
        return tuple("sample" if shape.count(size) == 1 else "antenna" for size in shape)
    # With no name to go by, or a snapshot axis that MATLAB dropped, the sizes must confirm the standard order.
    plausible = (
        len(shape) > 1 and shape[0] > max(shape[1:]) and (one_a_station or shape[1:3] == tuple(sorted(shape[1:3])))
    )
    dropped = kind == "csi" and has_standard_name and catalogue.from_matlab and len(shape) == len(standard) - 1
    unnamed = (catalogue.nameless or kind == "covariance") and len(shape) == len(standard)
    if plausible and (dropped or unnamed):
        return standard
    raise _ask_for_axes(catalogue, variable, kind, f"does not show which axis is which of {', '.join(standard)}")


def _ask_for_axes(catalogue: Catalogue, variable: Variable, kind: Kind, fault: str, reim: bool = False) -> InputError:
    """Return the error that asks for --axes. Its example has the samples first or on the longest axis."""
    shape = variable.shape[: len(variable.shape) - reim]
    others = [*_STANDARD[kind][1 if len(shape) > 3 else 2 :], *["snapshot"] * len(shape)]
    samples = 0 if variable.name == kind and not catalogue.from_matlab else np.argmax(shape or [0])
    example = ["sample" if axis == samples else others.pop(0) for axis in range(len(shape))] + ["reim"] * reim
    return catalogue.doubt(
        f"needs --axes: {variable} {fault}",
        f"Name its axes in that order, for instance --axes {','.join(example) or 'sample,antenna'}.",
    )
