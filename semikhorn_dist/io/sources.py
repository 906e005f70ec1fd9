"""Open channels in any format. A file is known by its first bytes, not by its name."""

import glob
import inspect
import logging
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from semikhorn_dist.data import Dataset
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.importers import arrays, captures, numpy_files, wide_tables
from semikhorn_dist.io.importers.companions import tuned_dataset
from semikhorn_dist.io.importers.variables import Catalogue, natural_order
from semikhorn_dist.io.limits import reading
from semikhorn_dist.io.options import SourceOptions, flag_of, option_of
from semikhorn_dist.io.preparing import adjustments
from semikhorn_dist.io.preparing.matching import match_stations
from semikhorn_dist.io.store.dataset import Location, is_url, read_dataset, tidy
from semikhorn_dist.io.tables.sheets import is_table
from semikhorn_dist.readings import TABLES, even_tones

log = logging.getLogger(__name__)

_FORMATS = (
    "a Semikhorn dataset, .npz, .npy, .mat, HDF5, TFRecords, a Wi-Fi capture, a DeepMIMO v3 folder, a log, or a table "
    "with --rssi"
)
_STORED = ("timestamps", "tracks", "frequencies_hz", "antenna_positions_m", *TABLES)
"""The variables of a Zarr dataset that have options. Such an option accepts only its variable's name, or none."""
_REFUSED = {
    b"\x80": "a pickle, which is never loaded because it can run code. Save the arrays with numpy.savez",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"\x0a\x0d\x0d\x0a": "a packet capture in the format pcapng. Save it as pcap, as with `editcap -F pcap`",
    b"# Created by Octave": "in Octave's text format. Save it with -v7",
    b"version https://git-lfs": "a Git LFS pointer, not the data. Fetch it with `git lfs pull`",
}


@dataclass(frozen=True)
class _Importer:
    title: str
    options: tuple[str, ...]
    """The options that it takes, beside those that every format takes."""
    read: Callable[[SourceOptions], Dataset]


def open_dataset(path: Location, options: SourceOptions | None = None, **flags: Any) -> Dataset:
    """Open a dataset, or any file that ``semikhorn run`` reads. A large file is read only as it is sliced.

    Parameters
    ----------
    path : path or URL
        A Zarr dataset, a NumPy, MATLAB or HDF5 file, a capture, or a log with a row for each reading.
    options : SourceOptions, optional
        The flags as one object, as the commands pass them.
    **flags
        The flags of the commands, with ``_`` for ``-``, as in ``csi="H", axes="antenna,sample"``. A list stands for
        values with commas between them.

    Returns
    -------
    Dataset

    Examples
    --------
    >>> from pathlib import Path
    >>> import semikhorn_dist as sk
    >>> rows = ["time,device,station,range_m", "0,cart,A,5.0", "0,cart,B,7.1", "1,cart,A,5.2", "1,cart,B,6.9"]
    >>> _ = Path("log.csv").write_text("\\n".join(rows))
    >>> sk.open_dataset("log.csv").ranges_m.shape
    (2, 2)
    """
    options = (options or SourceOptions()).with_flags(flags)
    _check_band(options)
    if options.match_ms is not None:
        return _matched(str(path), options)
    path = tidy(path) if is_url(path) else path
    with reading(path):
        importer = _importer(path)
        _refuse_other_options(path, importer, options)
        dataset = adjustments.adjusted(importer.read(options), options)
    if dataset.tracks is not None and dataset.timestamps is None and options.timestamps != "none":
        log.warning(f"{path} has tracks, which are of use only with timestamps. Name those with --timestamps.")
    return dataset


vars(open_dataset)["__signature__"] = inspect.Signature(
    [
        *[*inspect.signature(open_dataset).parameters.values()][:2],
        *(
            p.replace(kind=p.KEYWORD_ONLY, annotation=p.empty)
            for p in inspect.signature(SourceOptions).parameters.values()
        ),
    ]
)


def _matched(pattern: str, options: SourceOptions) -> Dataset:
    paths = sorted(glob.glob("*".join(map(glob.escape, pattern.split("*")))), key=natural_order)  # noqa: PTH207
    if len(paths) < 2:
        raise InputError(
            f"--match-ms joins a file of each station, but {len(paths)} match {pattern}. Give a pattern in quotes, "
            "such as 'ap*.npz'."
        )
    recordings = [open_dataset(path, replace(options, match_ms=None, odometry=None)) for path in paths]
    stems = [Path(path).stem for path in paths]
    joined = match_stations(recordings, (options.match_ms or 0) / 1e3, stems if len({*stems}) == len(stems) else paths)
    return adjustments.with_odometry(joined, options)


def _check_band(options: SourceOptions) -> None:
    if options.bandwidth_mhz is None:
        return
    if not 0.01 <= options.bandwidth_mhz <= 1e5:
        raise InputError(f"--bandwidth-mhz is {options.bandwidth_mhz:g}, but must be above 0: 0.01 to 100,000 MHz.")
    if options.frequencies_hz not in (None, "none"):
        raise InputError("Both --frequencies-hz and --bandwidth-mhz are given. Choose one.")


def _importer(location: Location) -> _Importer:
    path = Path(location)
    if is_url(location) or (path / "zarr.json").exists():
        taken = (*map(option_of, _STORED), "reading", "bandwidth_mhz")
        return _Importer("a Semikhorn dataset", taken, lambda o: _stored(location, o))
    return _folder_importer(path) if path.is_dir() else _file_importer(path)


def _stored(location: Location, options: SourceOptions) -> Dataset:
    dataset = read_dataset(location)
    for name in _STORED:
        if (chosen := options.table(name)) not in (None, "none") and (chosen != name or getattr(dataset, name) is None):
            raise InputError(
                f"{options.flag_for(name)} does not apply to {location}, a Semikhorn dataset without {chosen!r}."
            )
    if not dataset.has_channels and (options.bandwidth_mhz or options.marks):
        raise InputError(
            f"{location} holds powers or readings, with NaN where unheard. Drop --bandwidth-mhz and --unheard."
        )
    if not options.bandwidth_mhz:
        return dataset
    tones = [even_tones(station.values.shape[2], 1e6 * options.bandwidth_mhz) for station in dataset.stations]
    tuned = tuned_dataset(dataset.stations, tones)
    return replace(dataset, stations=tuned.stations, frequencies_hz=tuned.frequencies_hz)


def _folder_importer(folder: Path) -> _Importer:
    if (folder / "params.mat").exists():
        from semikhorn_dist.io.importers import deepmimo

        return _Importer("a DeepMIMO folder", deepmimo.OPTIONS, lambda o: deepmimo.import_deepmimo(folder, o))
    if (folder / "params.json").exists():
        raise InputError(
            f"{folder} seems to be a DeepMIMO v4 scenario, which stores no channels. Compute them with "
            "DeepMIMO, save one array a station with numpy.savez, and give --csi 'bs*' --axes "
            "sample,snapshot,antenna,tone."
        )
    if recordings := [path for pattern in ("tfrecord", "tfrecords") for path in folder.glob(f"[!.]*.{pattern}")]:
        return _sounder_importer(sorted(recordings, key=lambda path: natural_order(path.name)))
    if any(folder.glob("*.npy")):
        return _array_importer(lambda: numpy_files.npy_folder_catalogue(folder))
    raise InputError(f"The folder {folder} holds no channels that can be read. Give {_FORMATS}.")


def _file_importer(path: Path) -> _Importer:
    with path.open("rb") as file:
        head = file.read(128)
    if head.startswith(b"\x93NUMPY"):
        return _array_importer(lambda: numpy_files.npy_catalogue(path))
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")) and not is_table(path):
        return _array_importer(lambda: numpy_files.npz_catalogue(path))
    if head[:4] in captures.PCAP:
        return _Importer("a Nexmon capture", ("chip",), lambda o: captures.import_nexmon(path, o))
    if captures.is_intel(path):
        return _Importer("an Intel 5300 capture", (), lambda _: captures.import_intel(path))

    import h5py

    from semikhorn_dist.io.importers import hdf5, matlab, tfrecord

    if head.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
        return _array_importer(lambda: hdf5.hdf5_catalogue(path, head.startswith(b"MATLAB")))
    if head[124:] in (b"\0\1IM", b"\1\0MI"):
        return _array_importer(lambda: matlab.matlab_catalogue(path))
    if tfrecord.is_tfrecord(head):
        return _sounder_importer([path])
    if head and not head.startswith(tuple(_REFUSED)) and is_table(path):
        return _Importer(
            "a table, or of an unknown format", wide_tables.OPTIONS, lambda o: wide_tables.import_table(path, o)
        )
    unknown = f"truncated or of an unknown format. Give {_FORMATS}" if head else "empty. Copy or save it again"
    raise InputError(f"{path} is {next((v for k, v in _REFUSED.items() if head.startswith(k)), unknown)}.")


def _array_importer(catalogue: Callable[[], Catalogue]) -> _Importer:
    return _Importer("a file of arrays", arrays.OPTIONS, lambda o: arrays.import_arrays(catalogue(), o))


def _sounder_importer(paths: list[Path]) -> _Importer:
    from semikhorn_dist.io.importers import sounders

    return _Importer("in TFRecord format", sounders.OPTIONS, lambda o: sounders.import_sounder(paths, o))


def _refuse_other_options(path: Location, importer: _Importer, options: SourceOptions) -> None:
    for field in fields(options):
        value = getattr(options, field.name)
        left_out = value == "none" and field.name in (*adjustments.OPTIONAL, "rssi")
        general = left_out or field.name in adjustments.OPTIONS
        if value != field.default and not general and field.name not in importer.options:
            raise InputError(
                f"{flag_of(field.name)} does not apply to {path}, which is {importer.title}. Drop the flag."
            )
