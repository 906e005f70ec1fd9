"""How a station sends what it has measured of each link: its power, its readings and its paths.

A path's direction and length are quantised in steps of about their own standard deviations, which are sent first. The
receiver adds the quantisation variance to theirs. Rather than exceed two deviations, the weakest paths are left out.
"""

import numpy as np

from semikhorn_dist.jobs.job import Block
from semikhorn_dist.readings import REFERENCE
from semikhorn_dist.station.fronthaul.codec import Reader, Step, Writer
from semikhorn_dist.station.observing.measurements import median_power

Arrays = dict[str, np.ndarray]

_ERRORS = {"lengths": "length_errors", "directions": "direction_errors", "elevations": "direction_errors"}
"""For each field, the field that holds its deviation. A panel's elevations are about as accurate as its directions."""
_DEVIATIONS: tuple[str, ...] = ("length_errors", "direction_errors")
PATH_FIELDS = ("shares", *_DEVIATIONS, *_ERRORS)
_COARSEST = 2.0
"""The largest quantiser step, in standard deviations. It adds a third to the variance."""
_SHARE_STEP, _ERROR_STEP = 0.25, 0.5
"""The steps of log shares and of log deviations. Shares only rank the paths, and a deviation is known no better."""
_ERROR_RANGE = 1e-5, 1e3
"""The limits of the deviations that are sent, in metres or as cosines. They stand for "exact" and for "unknown"."""
_WIDEST_STEPS = {"lengths": 1.0, "directions": 0.125, "elevations": 0.125}
"""The largest step of each field, in metres or as a cosine. A wider step would save next to nothing."""
_FINE_STEP = 2.0**-14
"""The step for values of order 1 without a known deviation: a cosine without tones, a calibration, or a log power.
Samples are also ranked by power, so ties must be rare, or the result would depend on the order of the samples."""
_WIDEST_POWER_STEP = 0.25
"""The largest step of a log power, in nats: about a decibel."""


def measurements_block(writer: Writer, measured: Block, coarseness: float) -> Block:
    """Encode the block of the step ``measure`` for sending."""
    arrays = dict(measured.arrays)
    put_power(writer, power := arrays.pop("power"), coarseness)
    of_links = {name: arrays.pop(name)[power > 0] for name in (*PATH_FIELDS, "readings") if name in arrays}
    put_paths(writer, of_links, coarseness)
    writer.note([measured.notes, [*arrays]])
    for values in arrays.values():
        put_calibration(writer, values)
    return writer.block()


def get_measurements(reader: Reader) -> Block:
    power = get_power(reader)
    arrays = {name: spread(values, power > 0, np.nan) for name, values in get_paths(reader).items()}
    notes, names = reader.note()
    return Block({"power": power} | arrays | {name: get_calibration(reader) for name in names}, notes)


def put_power(writer: Writer, power: np.ndarray, coarseness: float) -> None:
    writer.note(reference := median_power(power))
    step = min(_FINE_STEP * max(1, coarseness) ** 3, _WIDEST_POWER_STEP)
    writer.put(np.log(np.where(power > 0, power / reference, np.nan)), step)


def get_power(reader: Reader) -> np.ndarray:
    return reader.note() * np.nan_to_num(np.exp(reader.get()))


def put_calibration(writer: Writer, values: np.ndarray) -> None:
    writer.note(is_complex := values.dtype.kind == "c")
    parts = np.stack([values.real, values.imag], axis=-1) if is_complex else values
    writer.put(parts, _FINE_STEP)


def get_calibration(reader: Reader) -> np.ndarray:
    return reader.get() @ np.array([1, 1j]) if reader.note() else reader.get()


def put_readings(writer: Writer, readings: np.ndarray) -> None:
    """Write (link, column) readings in single precision, unquantised, since a station does not know their noise."""
    writer.note(readings.shape[1])
    for column in readings.T:
        writer.put(column, None)


def get_readings(reader: Reader) -> np.ndarray:
    readings = np.column_stack([reader.get() for _ in range(reader.note())])
    # The number of a station must stay whole, whatever a codec has done to it.
    readings[:, REFERENCE] = np.rint(readings[:, REFERENCE])
    return readings


def put_paths(writer: Writer, paths: Arrays, coarseness: float) -> None:
    """Write the (link, slot) fields of the paths, strongest first, and the ``readings`` if there are any."""
    slots = paths["shares"].shape[1] if "shares" in paths else 0
    kept, fineness = max(1, round(slots * min(1, _COARSEST / coarseness))), min(coarseness, _COARSEST)
    writer.note([[name for name in (*PATH_FIELDS, "readings") if name in paths], slots, fineness])
    if "readings" in paths:
        put_readings(writer, paths["readings"])
    if not slots:
        return
    is_found = paths["shares"][:, :kept] > 0
    writer.whole(is_found)
    found = {name: paths[name][:, :kept][is_found].astype(np.float64) for name in PATH_FIELDS if name in paths}
    writer.put(np.log(found["shares"]), _SHARE_STEP * fineness)
    # Predictive coding: a deviation goes with 1 / √share, and a path's second deviation follows its first.
    expected, errors = -writer.echo() / 2, {}
    for name in (name for name in _DEVIATIONS if name in found):
        writer.put(np.log(found[name].clip(*_ERROR_RANGE)) - expected, _ERROR_STEP * fineness)
        expected = expected + np.nan_to_num(writer.echo())
        errors[name] = np.exp(expected)
    for name in (name for name in _ERRORS if name in found):
        step, is_first = _step(name, errors, fineness), is_found.nonzero()[1] == 0
        writer.put(found[name][is_first], _at(step, is_first))
        strongest = _of_strongest(name, writer.echo(_at(step, is_first)), is_first)
        writer.put(found[name][~is_first] - strongest, _at(step, ~is_first))


def get_paths(reader: Reader) -> Arrays:
    names, slots, fineness = reader.note()
    readings = {"readings": get_readings(reader).astype(np.float32)} if "readings" in names else {}
    if not slots:
        return readings
    is_found, logs = reader.whole() > 0, reader.get()
    expected, errors, found = -logs / 2, {}, {"shares": np.exp(logs)}
    for name in (name for name in _DEVIATIONS if name in names):
        expected = expected + np.nan_to_num(reader.get())
        errors[name] = np.exp(expected)
    for name in (name for name in _ERRORS if name in names):
        step, is_first = _step(name, errors, fineness), is_found.nonzero()[1] == 0
        values = found[name] = np.empty(len(is_first))
        values[is_first] = reader.get(_at(step, is_first))
        values[~is_first] = reader.get(_at(step, ~is_first)) + _of_strongest(name, values[is_first], is_first)
    for name, error in _ERRORS.items():
        if error in errors and error not in found:
            found[error] = np.sqrt(errors[error] ** 2 + np.square(np.asarray(_step(name, errors, fineness))) / 12)
    is_found = np.pad(is_found, ((0, 0), (0, slots - is_found.shape[1])))
    return readings | {name: spread(values.astype(np.float32), is_found, np.nan) for name, values in found.items()}


def spread(values: np.ndarray, mask: np.ndarray, fill: float) -> np.ndarray:
    """Undo the indexing by ``mask``, with ``fill`` where that is false."""
    found = np.full((*mask.shape, *values.shape[1:]), fill, values.dtype)
    found[mask] = values
    return found


def _step(name: str, errors: Arrays, fineness: float) -> Step:
    if _ERRORS[name] in errors:
        return (fineness * errors[_ERRORS[name]]).clip(max=_WIDEST_STEPS[name])
    return None if name == "lengths" else _FINE_STEP * fineness


def _at(step: Step, paths: np.ndarray) -> Step:
    return step[paths] if isinstance(step, np.ndarray) else step


def _of_strongest(name: str, values: np.ndarray, is_first: np.ndarray) -> np.ndarray | float:
    """Return the values relative to which the weaker paths are coded.

    A link's lengths share its clock offset, so they are coded relative to its strongest path's. Other fields use 0.
    """
    return np.nan_to_num(values)[is_first.cumsum()[~is_first] - 1] if name == "lengths" and len(values) else 0.0
