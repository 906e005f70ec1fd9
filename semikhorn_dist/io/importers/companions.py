"""The optional variables that go with the channels: times, tracks and the frequencies of the tones."""

import logging
import re
import shlex
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import product
from typing import TypeVar

import numpy as np

from semikhorn_dist.data import Dataset, StationData
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.importers.variables import Catalogue
from semikhorn_dist.io.limits import MOST
from semikhorn_dist.io.options import SourceOptions, flag_of
from semikhorn_dist.io.tables.headings import FLOOR_NAMES
from semikhorn_dist.io.tables.quantities import NAMES, name_and_unit
from semikhorn_dist.readings import as_timestamps, as_tracks

log = logging.getLogger(__name__)

T = TypeVar("T")

_LOOK_MEANT = {
    "timestamps": ((*NAMES["time"], "times"), "each sample's time, which makes the positions more accurate"),
    "tracks": (
        (*NAMES["device"], "devices", "mac"),
        "the device, without which all samples are taken for one device's",
    ),
    "frequencies_hz": (
        ("f", "freq.*", "subcarriers?", "tones"),
        "the tones' frequencies in Hz, which make the positions far more accurate",
    ),
    "floors": (FLOOR_NAMES, "the true floors, without which all floors count as one"),
}
"""For each option, the names that seem meant for it, and what it is for."""


def note_unused(
    source: str,
    present: Iterable[tuple[str, str, int]],
    dataset: Dataset,
    options: SourceOptions,
    lacking: dict[str, int],
) -> None:
    """Warn of unused columns or variables that have the name and the size of something that the dataset lacks.

    ``present`` gives the description, name and size of each. ``lacking`` maps options to the size that they expect;
    missing timestamps or tracks are added to it.
    """
    if dataset.timestamps is None or dataset.tracks is None:
        lacking = {"timestamps" if dataset.timestamps is None else "tracks": dataset.samples} | lacking
    for (what, name, size), option in product(present, lacking):
        spellings, purpose = _LOOK_MEANT[option]
        is_like = re.fullmatch("|".join(spellings), name_and_unit(name)[0]) and size == lacking[option]
        if is_like and getattr(options, option) is None and name != option:
            log.warning(
                f"{source}: {what} is not used. If it holds {purpose}, give {flag_of(option)} {shlex.quote(name)}."
            )


def read_timeline(
    catalogue: Catalogue, options: SourceOptions, samples: int
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The timestamps and the tracks."""
    return (
        read_companion(catalogue, options, "timestamps", lambda found: as_timestamps(found, samples)),
        read_companion(catalogue, options, "tracks", lambda found: as_tracks(found, samples)),
    )


def tuned_dataset(stations: tuple[StationData, ...], frequencies: list[np.ndarray]) -> Dataset:
    """Return a dataset of the stations with their tones' frequencies, given once for all if they are the same."""
    if all(np.array_equal(each, frequencies[0]) for each in frequencies):
        return Dataset(stations, frequencies_hz=frequencies[0])
    return Dataset(tuple(replace(s, frequencies_hz=own) for s, own in zip(stations, frequencies, strict=True)))


def read_companion(catalogue: Catalogue, options: SourceOptions, name: str, fit: Callable[[np.ndarray], T]) -> T | None:
    """Read the variable that the option ``name`` selects, or else the one called ``name``, and convert it by ``fit``.

    If ``fit`` refuses it, a selected variable is an error, and the other is left out with a warning.
    """
    chosen = getattr(options, name)
    if chosen == "none" or (chosen is None and not catalogue.matching(name)):
        return None
    variable, *others = catalogue.find(chosen or name, flag_of(name))
    try:
        if others:
            raise InputError(f"{name} must be one array, and {len(others) + 1} match.")
        if variable.refusal and not variable.labels:
            raise InputError(f"{name} must be a plain array.")
        if np.prod(variable.shape, dtype=float) > MOST["samples"]:
            raise InputError(f"{name} must be a list.")
        return fit(catalogue.read(variable))
    except InputError as error:
        if chosen:
            raise InputError(f"{catalogue.source}: cannot use {variable}. {error}") from None
        log.warning(f"{catalogue.source}: {variable} is left out. {error}")
        return None
