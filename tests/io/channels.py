"""Small synthetic channels, and writers for the formats that hold them."""

import itertools
from pathlib import Path

import h5py
import numpy as np

from semikhorn_dist.io.options import SourceOptions
from semikhorn_dist.io.sources import open_dataset

FIXTURES = Path(__file__).parent / "fixtures"


def noise(*shape, seed=0):
    return (np.random.default_rng(seed).normal(size=(*shape, 2)) @ (1, 1j)).astype(np.complex64)


def covariances(csi):
    return csi @ csi.conj().swapaxes(-1, -2)


def opened(path, **options):
    return open_dataset(path, SourceOptions(**options))


def stacked(dataset):
    """(sample, station, antenna, snapshot), read in two pieces as a stream would."""
    pieces = [np.concatenate([s.values[:2], s.values[2:]]) for s in dataset.stations]
    assert [piece.shape for piece in pieces] == [s.values.shape for s in dataset.stations]
    return np.stack(pieces, axis=1)


def as_matlab(array):
    """The array without the trailing axes that MATLAB drops."""
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def save_v73(path, variables):
    """Write a MAT file of version 7.3. A list or an object array becomes a cell, and a dict a struct."""
    numbers = itertools.count()

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, member in value.items():
                put(node, field, member)
        elif isinstance(value, list) or value.dtype.hasobject:
            entries = [put(group.file.require_group("#refs#"), str(next(numbers)), v).ref for v in value]
            node, kind = group.create_dataset(name, data=[entries], dtype=h5py.ref_dtype), "cell"
        else:
            stored = value.T
            if np.iscomplexobj(value):
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            node, kind = group.create_dataset(name, data=stored, compression="gzip"), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def cell(*arrays):
    entries = np.empty(len(arrays), dtype=object)
    for place, array in enumerate(arrays):
        entries[place] = array
    return entries
