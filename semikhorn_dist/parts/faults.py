"""One message for whatever goes wrong in a user's code."""

import importlib
import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from semikhorn_dist.errors import PartError, RunError

_OURS = (f"{Path(__file__).parents[1]}{os.sep}", "<frozen", importlib.__file__)
"""The path prefixes of Semikhorn's and importlib's frames, which are removed from the traceback of a user's code."""


@contextmanager
def faults_of(what: str) -> Iterator[None]:
    """Turn an exception into a message that starts with ``what``, and ends with the user's own traceback."""
    try:
        yield
    except (PartError, RunError):
        # It has its message already: from a station, or from the store.
        raise
    except (Exception, SystemExit) as error:
        report = traceback.TracebackException.from_exception(error)
        report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(_OURS)]
        raise PartError(f"{what}:\n{''.join(report.format()).rstrip()}") from error


def described(value: Any) -> str:
    """Describe a value's type, and an array's shape, for an error message."""
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype} with shape {value.shape}"
    return "None" if value is None else f"a {type(value).__name__}"
