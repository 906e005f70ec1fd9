"""MAT files up to version 7, through SciPy. Version 7.3 is HDF5."""

import math
import struct
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import scipy.io

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.importers.variables import Catalogue, Variable
from semikhorn_dist.io.limits import DEFLATE_RATIO, MOST, reading

NUMERIC_CLASSES = {
    "double",
    "single",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}

_HEADER_BYTES = 128
_COMPRESSED = 15


def matlab_catalogue(path: Path) -> Catalogue:
    variables: list[Variable] = []
    for name, shape, kind in _contents(path):
        if kind in ("cell", "struct"):
            variables += _members(name, _load(path, name, shape))
        elif kind in NUMERIC_CLASSES:
            variables.append(_lazy(path, name, shape))
        else:
            variables.append(Variable.unusable(name, shape, f"MATLAB class {kind}, not a plain numeric array"))
    return Catalogue(str(path), variables, from_matlab=True)


def variable_names(path: Path) -> list[str]:
    with reading(path):
        return [name for name, *_ in _contents(path)]


def load_variables(path: Path, *names: str) -> list[np.ndarray]:
    """Load these variables from a MAT file, and refuse it if one is missing."""
    with reading(path):
        shapes = {name: shape for name, shape, _ in _contents(path)}
        if missing := [name for name in names if name not in shapes]:
            raise InputError(f"{path} lacks the variable {missing[0]}. It holds {', '.join(shapes)}.")
        return [_load(path, name, shapes[name]) for name in names]


def _contents(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """Each variable's name, shape and class, from the headers alone."""
    room = _room(path)
    contents = scipy.io.whosmat(path, appendmat=False, chars_as_strings=False)
    for name, shape, kind in contents:
        if kind != "sparse" and kind != "logical" and math.prod(shape) > room:
            raise InputError(
                f"{path} is damaged: {name} claims the shape {shape}, but the file can hold at most "
                f"{room:,} values. Copy or save it again."
            )
    return [entry for entry in contents if not entry[0].startswith("__")]


def _room(path: Path) -> int:
    """The most bytes that the variables can unpack to. Refuses a file that ends within one."""
    size, room = path.stat().st_size, 0
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
        while tag := file.read(8):
            kind, length = struct.unpack(f"{order}II", tag)
            if (end := file.seek(length, 1)) > size:
                raise InputError(
                    f"{path} is truncated: a variable runs to byte {end:,}, but the file ends at {size:,}. "
                    "Copy or save it again."
                )
            room += length * (DEFLATE_RATIO if kind == _COMPRESSED else 1)
    return room


def _load(path: Path, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if (needed := 16 * math.prod(shape)) > (free := psutil.virtual_memory().available):
        raise InputError(
            f"{path}: loading {name} {shape} may take {needed >> 20:,} MiB, but {free >> 20:,} MiB are free. "
            "Save it with -v7.3, which is read in pieces."
        )
    values = scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]
    if not isinstance(values, np.ndarray):  # SciPy returns the text of a read error in place of the array.
        raise ValueError(values)
    return values


def _lazy(path: Path, name: str, shape: tuple[int, ...]) -> Variable:
    whole = cache(lambda: _load(path, name, shape))
    return Variable(name, shape, lambda index: whole()[index])


def _members(name: str, value: Any) -> Iterator[Variable]:
    """The arrays within cells and structs. A struct array's field counts as a cell."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names:
        for field in value.dtype.names:
            yield from _members(f"{name}.{field}", value[field].item() if value.size == 1 else value[field])
    elif value.dtype.hasobject and value.size > MOST["stations"]:
        yield Variable.long_cell(name, value.shape)
    elif value.dtype.hasobject:
        for number, entry in enumerate(value.ravel(order="F"), 1):
            yield from _members(f"{name}{{{number}}}", entry)
    elif value.dtype.kind in "iufc":
        yield Variable(name, value.shape, value.__getitem__)
