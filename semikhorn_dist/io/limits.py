"""The largest inputs that are read. They are checked against a file's header, before any of its data."""

import errno
import math
from collections.abc import Iterator
from contextlib import contextmanager

from semikhorn_dist.errors import InputError

MOST = {"samples": 10_000_000, "stations": 1_000, "antennas": 1_024, "snapshots": 1_000_000}
MOST_VALUES_IN_SAMPLE = 2**24
MOST_VALUES = 2**36
MOST_TEXT_BYTES = 2**28
DEFLATE_RATIO = 1_032
"""No deflate stream unpacks to more than this many times its size."""


def check_count(what: str, count: int, source: str, remedy: str = "") -> None:
    if not 1 <= count <= MOST[what]:
        raise InputError(f"{source} has {count:,} {what}, but must have 1 to {MOST[what]:,}. {remedy}".strip())


def check_station_shape(shape: tuple[int, ...], stations: int, source: str, remedy: str = "") -> None:
    """Refuse a station's (sample, antenna, snapshot) shape if it, or ``stations`` such, exceed the limits."""
    counts = zip(("stations", "samples", "antennas", "snapshots"), (stations, *shape), strict=True)
    for what, count in counts:
        check_count(what, count, source, remedy)
    for count, most, where in (
        (math.prod(shape[1:]), MOST_VALUES_IN_SAMPLE, "for one sample at one station"),
        (math.prod(shape) * stations, MOST_VALUES, "in all"),
    ):
        if count > most:
            raise InputError(f"{source} has {count:,} values {where}, but the limit is {most:,}. Keep fewer snapshots.")


@contextmanager
def reading(source: object) -> Iterator[None]:
    """Turn any exception from reading ``source`` into an InputError. Libraries raise all kinds at damaged bytes."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"Cannot read {source}: {error.strerror or error}. Check the path.") from error
    except MemoryError as error:
        raise InputError(f"Cannot read {source}: it is damaged, or too large for the free memory.") from error
    except Exception as error:
        cause = str(error) or type(error).__name__
        if "://" in str(source) and not isinstance(error, ValueError):
            raise InputError(f"Cannot read {source}: {cause}. Check the URL and your access to it.") from error
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise InputError(f"The disk filled while unpacking {source}. Set TMPDIR to a larger one.") from error
        raise InputError(
            f"Cannot read {source}: it is truncated or damaged ({cause}). Copy or save it again."
        ) from error
