"""HDF5 files, and MAT files of version 7.3, which are HDF5 with every array's axes reversed."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from semikhorn_dist.io.importers.matlab import NUMERIC_CLASSES
from semikhorn_dist.io.importers.variables import Catalogue, Index, Variable
from semikhorn_dist.io.limits import MOST

_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))
_DEEPEST = 12
# Reading a few samples at a time touches the same chunks again and again.
_CHUNK_CACHE = {"rdcc_nbytes": 2**26, "rdcc_nslots": 10_007}


def hdf5_catalogue(path: Path, from_matlab: bool) -> Catalogue:
    file = h5py.File(path, "r", locking="best-effort", **_CHUNK_CACHE)  # Stays open while it is in use.
    from_matlab = from_matlab or any("MATLAB_class" in node.attrs for _, node in _children(file))
    variables = [v for name, node in _children(file) for v in _members(name, node, from_matlab, 0)]
    return Catalogue(str(path), variables, from_matlab)


def _children(group: h5py.Group) -> Iterator[tuple[str, Any]]:
    """Yield the names and members of a group, except MATLAB's bookkeeping and broken links."""
    for name in group:
        if name not in ("#refs#", "#subsystem#") and (node := group.get(name)) is not None:
            yield name, node


def _members(name: str, node: Any, from_matlab: bool, depth: int) -> Iterator[Variable]:
    if depth > _DEEPEST:
        return
    if isinstance(node, h5py.Group):
        for child, member in _children(node):
            yield from _members(f"{name}{'.' if from_matlab else '/'}{child}", member, from_matlab, depth + 1)
    elif not isinstance(node, h5py.Dataset) or node.shape is None:
        return
    elif not h5py.check_ref_dtype(node.dtype):
        yield _variable(name, node, from_matlab)
    elif node.size > MOST["stations"]:
        yield Variable.long_cell(name, node.shape[::-1])
    else:
        for number, reference in enumerate(np.ravel(node[()]), 1):
            if reference:
                yield from _members(f"{name}{{{number}}}", node.file[reference], from_matlab, depth + 1)


def _variable(name: str, node: h5py.Dataset, from_matlab: bool) -> Variable:
    shape = node.shape[::-1] if from_matlab else node.shape
    fields = {field.lower(): field for field in node.dtype.names or ()}
    parts = next(([fields[part] for part in pair] for pair in _PARTS if fields.keys() == set(pair)), None)
    kind = np.asarray(node.attrs.get("MATLAB_class", "double")).astype(str).item()
    if node.attrs.get("MATLAB_empty"):
        return Variable.unusable(name, (0, 0), "it is empty; give zeros for a station that heard nothing")
    if kind not in NUMERIC_CLASSES:
        return Variable.unusable(name, shape, f"MATLAB class {kind}, not a plain numeric array")
    if not parts and node.dtype.kind not in "iufc":
        labels = node.dtype.kind == "b" or h5py.check_string_dtype(node.dtype) is not None
        return Variable(name, shape, node.__getitem__, f"values of type {node.dtype}, not numbers", labels)
    if node.size and not (node.is_virtual or node.external or node.id.get_storage_size()):
        return Variable.unusable(name, shape, "its values were never written")

    def read(index: Index) -> np.ndarray:
        values = np.asarray(node[index[::-1]].T if from_matlab else node[index])
        return values[parts[0]] + 1j * values[parts[1]] if parts else values

    return Variable(name, shape, read)
