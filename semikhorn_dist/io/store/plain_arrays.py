"""Read and write uncompressed Zarr 3 arrays, chunked along their first axis, directly as files.

Such a chunk is just the values' bytes. Zarr's own machinery takes milliseconds an array, and a run of 500
stations reads and writes 100,000 small ones.
"""

import json
import math
from collections.abc import Callable, Iterator

import numpy as np

_CHUNK_BYTES = 2**24
_FILL_VALUES = {"f": "NaN", "c": [0.0, 0.0], "b": False, "i": 0, "u": 0}


def array_files(values: np.ndarray) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the content of each file of the Zarr array that holds these values."""
    parts = max(1, math.ceil(values.nbytes / _CHUNK_BYTES))
    rows = max(1, math.ceil(len(values) / parts))
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": values.shape,
        "data_type": values.dtype.name,
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": [rows, *(max(1, length) for length in values.shape[1:])]},
        },
        "chunk_key_encoding": {"name": "default"},
        "fill_value": _FILL_VALUES[values.dtype.kind],
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
    }
    yield "zarr.json", json.dumps(metadata).encode()
    for number, name in enumerate(_chunk_names(values.shape, rows)):
        chunk = values[number * rows : (number + 1) * rows].astype(values.dtype.newbyteorder("<"), copy=False)
        yield name, chunk.tobytes().ljust(rows * chunk[0].nbytes, b"\0")


def read_array(content_of: Callable[[str], bytes]) -> np.ndarray:
    """Read an array through ``content_of``, which returns a file by name. Damage may go unnoticed, so check it."""
    metadata = json.loads(content_of("zarr.json"))
    shape, dtype = metadata["shape"], np.dtype(metadata["data_type"]).newbyteorder("<")
    names = _chunk_names(shape, metadata["chunk_grid"]["configuration"]["chunk_shape"][0])
    chunks = [np.frombuffer(content_of(name), dtype) for name in names]
    return np.concatenate([np.empty(0, dtype), *chunks])[: math.prod(shape)].reshape(shape)


def _chunk_names(shape: tuple[int, ...], rows: int) -> Iterator[str]:
    starts = range(0, shape[0] if all(shape) else 0, rows)
    return (f"c/{start // rows}" + "/0" * (len(shape) - 1) for start in starts)
