"""What a user says about the input files. Each field is also a flag, with its annotation as the help.

Further annotations are other names of the flag.
"""

import difflib
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar, get_args

from semikhorn_dist.errors import InputError
from semikhorn_dist.recipes import KINDS, PartKind

T = TypeVar("T")


@dataclass(frozen=True)
class SourceOptions:
    """How to read a data file: what the file itself does not say."""

    csi: Annotated[
        str | None, "The variable that holds the CSI. For one a station: a cell, a group, 'H1,H2' or 'H*'."
    ] = None
    covariance: Annotated[str | None, "The variable that holds covariances, in place of --csi."] = None
    rssi: Annotated[
        str | None, "Powers in dBm, in place of --csi: a variable, or a table's columns, such as 'WAP*'.", "--rssi-dbm"
    ] = None
    unheard: Annotated[list[str] | None, "The values that mark a link as not heard, such as 100 or -200,nan."] = None
    axes: Annotated[
        str | None,
        "The variable's axes in order, from sample, station, antenna, row, column, snapshot, tone, tap, reim, _.",
    ] = None
    positions: Annotated[str | None, "The variable that holds the true positions, or 'none'."] = None
    station_positions: Annotated[str | None, "The variable that holds the stations' positions."] = None
    timestamps: Annotated[str | None, "The variable or column with each sample's time in seconds, or 'none'."] = None
    tracks: Annotated[str | None, "The variable or column that says whose each sample is, or 'none'."] = None
    frequencies_hz: Annotated[str | None, "The variable with each tone's frequency, or 'none'.", "--frequencies"] = None
    bandwidth_mhz: Annotated[float | None, "The band that evenly spaced tones share (DeepMIMO: default 10)."] = None
    match_ms: Annotated[
        float | None, "DATA is a pattern such as 'ap*.npz', with a file a station. Join packets this close in time."
    ] = None
    array_rows: Annotated[str | None, "Rows of a planar array numbered row by row: one number, or one a station."] = (
        None
    )

    by_column: Annotated[bool, "With --array-rows: antennas are numbered column by column, as in Sionna."] = False
    polarisations: Annotated[
        int | None, "The antenna axis holds this many polarisations, one after the other, as in Sionna."
    ] = None

    antennas: Annotated[
        str | None, "DeepMIMO: the array, as 16 (the default) or as rows x columns, 2x8; or one a station."
    ] = None
    array_azimuth: Annotated[
        str | None, "DeepMIMO: the array's direction in degrees from x (default 90); or one a station."
    ] = None
    tones: Annotated[int | None, "DeepMIMO: the number of tones (default 8)."] = None
    keep_unheard: Annotated[bool, "DeepMIMO: keep the users that no station hears."] = False

    spec: Annotated[str | None, "TFRecords: the JSON file with the antenna assignments, or 'none'."] = None
    calibration: Annotated[str | None, "DICHASUS: the JSON file of phase and time offsets, or 'none'."] = None

    antenna_positions_m: Annotated[
        str | None,
        "The variable with each antenna's place to the front, left and up, or 'none'.",
        "--antenna-positions",
    ] = None
    carrier_ghz: Annotated[float | None, "The carrier, for the antennas' positions if the tones are not absolute."] = (
        None
    )

    cir: Annotated[str | None, "The variable that holds impulse responses, in place of --csi."] = None
    tap_seconds: Annotated[str | None, "The time between two taps, such as 1e-9, or the variable with it."] = None
    ranges_m: Annotated[str | None, "Two-way ranges: a variable, a table's columns, or 'none'.", "--ranges"] = None
    arrival_times_s: Annotated[str | None, "Likewise, times of arrival on a shared clock.", "--arrival-times"] = None
    azimuths_deg: Annotated[str | None, "Likewise, azimuths from the array's front.", "--azimuths"] = None
    elevations_deg: Annotated[str | None, "Likewise, elevations.", "--elevations"] = None
    columns: Annotated[str | None, "The header of a table without one, such as time_ms,device,station,_,rssi."] = None
    window_ms: Annotated[float | None, "A log's readings within this time make one sample, by their medians."] = None
    floors: Annotated[str | None, "A wide table's column with each sample's true floor."] = None
    position_scale: Annotated[float | None, "Multiply the true positions by this, such as a tile's side."] = None
    chip: Annotated[str | None, "Nexmon: the chip, such as 43455c0, if the capture does not tell it."] = None
    range_differences_m: Annotated[
        str | None, "TDoA: the variable or column with each range less its reference's.", "--range-differences"
    ] = None
    references: Annotated[str | None, "The variable or column with the station that each of those counts against."] = (
        None
    )
    odometry: Annotated[
        str | None, "A table of time, device, forward_m, turn_rad and perhaps heading_deg; or of speeds; or 'none'."
    ] = None
    reading: Annotated[
        list[str] | None, "Any kind of reading, with its variable or columns, as in ranges_m='AP* RTT'. Repeatable."
    ] = None

    @property
    def marks(self) -> list[float]:
        """The values of ``unheard`` as numbers: those that mark a link as not heard."""
        given = self.unheard if isinstance(self.unheard, list | tuple) else [self.unheard] * (self.unheard is not None)
        try:
            return [float(word) for each in given for word in str(each).split(",")]
        except ValueError:
            raise InputError(f"--unheard is {given}, but needs numbers, such as 100 or -200,nan.") from None

    def table(self, name: str) -> str | None:
        """Return the variable or columns that the options name for a table, by ``reading`` or by its own option."""
        from semikhorn_dist.readings import TABLES

        named = {}
        for each in self.reading or ():
            table, _, chosen = each.partition("=")
            if table not in TABLES or not chosen:
                raise InputError(f"--reading is {each!r}, but needs KIND=NAME, with a kind of {', '.join(TABLES)}.")
            named[table] = chosen
        return named.get(name, getattr(self, option_of(name), None))

    def flag_for(self, name: str) -> str:
        """The flag that named a variable, for messages."""
        is_own = self.table(name) == getattr(self, option_of(name), "")
        return flag_of(option_of(name)) if is_own else f"--reading {name}"

    def with_flags(self, flags: dict[str, Any]) -> Self:
        """Return these options, changed by keywords that stand for flags. A list stands for comma-separated values."""
        known = {field.name: field for field in fields(self)}
        values: dict[str, Any] = {}
        for name, value in flags.items():
            if (field := known.get(option_of(name))) is None:
                close = difflib.get_close_matches(name, known, n=1)
                hint = f"Did you mean {close[0]!r}?" if close else f"The options are {', '.join(known)}."
                raise InputError(f"There is no option {name!r}. {hint}")
            values[field.name] = field.default if value is None else _as_flag(name, value, get_args(field.type)[0])
        return replace(self, **values)

    @property
    def alters_stations(self) -> bool:
        """Whether the stations of a Zarr dataset, read with these options, differ from those that are stored."""
        from semikhorn_dist.readings import READINGS

        arrays = self.array_rows, self.polarisations, self.antenna_positions_m, self.carrier_ghz
        readings = map(self.table, READINGS)
        return any((*arrays, self.frequencies_hz, self.bandwidth_mhz, self.marks, *readings))


@dataclass(frozen=True)
class JobOptions:
    """The anchors, the truth and the settings."""

    anchors: Annotated[Path | None, "Surveyed samples: CSV or xlsx with sample or time, x, y and perhaps z, floor."] = (
        None
    )
    anchor_fraction: Annotated[float | None, "Draw this share of the true positions as anchors."] = None
    truth: Annotated[Path | None, "True positions, in the same form as the anchors. For scoring only."] = None
    stations: Annotated[Path | None, "Where stations hang, for fitting: station,x,y and perhaps z,facing_deg."] = None
    one_based: Annotated[bool, "The tables count samples and stations from 1, as MATLAB does."] = False
    config: Annotated[Path | None, "A TOML file of settings. Flags take precedence over it."] = None
    method: Annotated[str | None, "auto (the default), paper, another built-in method, or FILE.py:NAME."] = None
    perplexity: Annotated[float | None, "The effective number of neighbours (default: from the data)."] = None
    seed: Annotated[int | None, "Seeds the draw of anchors and the solver (default 0)."] = None
    anchor_columns: Annotated[str | None, "The header of anchors and truth without one, such as time_ms,x,y."] = None
    station_columns: Annotated[str | None, "Likewise, of the table of --stations."] = None
    features: Annotated[str | None, "A part in place of that step: FILE.py:NAME, module:NAME or a built-in."] = None
    distance: Annotated[str | None, "Likewise, the distance between a station's features."] = None
    codec: Annotated[str | None, "Likewise, the codec of the fronthaul."] = None
    fuse: Annotated[str | None, "Likewise, the rule that merges the stations' dissimilarities."] = None
    embed: Annotated[str | None, "Likewise, the embedding."] = None
    param: Annotated[list[str] | None, "NAME=VALUE, for every part that takes NAME. Repeatable."] = None
    bytes_per_link: Annotated[
        float | None, "The most that a station may send for each sample that it heard, on average."
    ] = None


@dataclass(frozen=True)
class CodeOptions:
    """Which of a user's code a stored run may execute."""

    trust_code: Annotated[bool, "Run the copy of your parts that lies in the run's folder."] = False
    features: Annotated[str | None, "Or name the run's part again, as FILE.py:NAME or module:NAME."] = None
    distance: Annotated[str | None, "Likewise."] = None
    codec: Annotated[str | None, "Likewise."] = None
    fuse: Annotated[str | None, "Likewise."] = None
    embed: Annotated[str | None, "Likewise."] = None
    method: Annotated[str | None, "Likewise."] = None


@dataclass(frozen=True)
class ClusterOptions:
    """Where the work is done and kept, and what happens when a station fails."""

    address: Annotated[str | None, "A Ray cluster's HOST:PORT. Without it, Ray runs on this machine alone."] = None
    store: Annotated[str | None, "A folder or URL for the blocks, which all nodes can reach."] = None
    overwrite: Annotated[bool, "Replace earlier work in the folder, instead of resuming it."] = False
    station_files: Annotated[
        int | None, "This many stations each read DATA on their own node, with {station} as their number."
    ] = None
    station_timeout: Annotated[
        float, "Give up on a silent actor, or on a station's missing node, after this many seconds (default 120)."
    ] = 120.0
    skip_lost_stations: Annotated[bool, "Go on without a station that is given up, with a warning."] = False
    drop_stations: Annotated[str | None, "Emulation: leave out these stations, such as 0,3."] = None
    drop_samples: Annotated[
        str | None,
        "Emulation: the share of its samples that a station misses; one for all, or one a station.",
    ] = None
    no_ray: Annotated[bool, "Do the same work in this one process, without Ray."] = False
    lose_stations: Annotated[str | None, "Emulation: leave out this many stations, drawn by the seed."] = None


def _as_flag(name: str, value: Any, annotation: Any) -> Any:
    kind = (get_args(annotation) or (annotation,))[0]
    parts = value if isinstance(value, list | tuple) else [value]
    kind, is_list = (str, True) if kind == list[str] else (kind, False)
    if kind is str and all(isinstance(part, str | Real | PathLike) for part in parts):
        return [*map(str, parts)] if is_list else ",".join(map(str, parts))
    if kind is not str and isinstance(value, Real if kind is float else Integral):
        return kind(value)
    needed = {
        str: "a name, a number or a list of them",
        float: "a number",
        int: "a whole number",
        bool: "True or False",
    }
    raise InputError(f"The option {name} is of type {type(value).__name__}, but needs {needed[kind]}.")


def parts_named(options: JobOptions | CodeOptions) -> dict[PartKind, str]:
    return {kind: name for kind in KINDS if (name := getattr(options, kind)) is not None}


def option_of(variable: str) -> str:
    return "rssi" if variable == "rssi_dbm" else variable


def flag_of(field: str) -> str:
    return f"--{field.replace('_', '-')}"


def for_each_station(text: str, stations: int, flag: str, parse: Callable[[str], T], example: str) -> list[T]:
    """Parse a flag that gives one value for all stations, or one for each with commas between."""
    try:
        values = [parse(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} is {text!r}, but needs values such as {example}.") from None
    if len(values) not in (1, stations):
        raise InputError(f"{flag} has {len(values)} values, but needs 1, or {stations}: one a station.")
    return values * (stations // len(values))
