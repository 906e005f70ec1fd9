"""Encode and decode fronthaul messages: sequences of arrays, which are read in the order in which they were written.

The built-in codec quantises each array with the step that comes with it, and entropy-codes the integers. A user's codec
is given the array instead. Masks and counts must be lossless, so they always use the built-in codec.
"""

import math
from typing import Any

import msgpack
import numpy as np

from semikhorn_dist.errors import PartError
from semikhorn_dist.jobs.job import Block
from semikhorn_dist.numerics.coding import packed, unpacked
from semikhorn_dist.parts.faults import described
from semikhorn_dist.parts.part import Part

CODED = "coded"
"""The name of a block's one array, if it holds a message."""
Step = float | np.ndarray | None
"""A quantiser step: one for all values, one for each, or None to keep single precision."""

_LARGEST = 2.0**52
"""The largest magnitude of a quantised value, in steps. Beyond it, a double soon cannot hold every integer."""


class Writer:
    def __init__(self, codec: Part | None = None, station: int | None = None) -> None:
        self.codec = codec
        self._station = station
        self._entries: list[Any] = []

    def note(self, value: Any) -> None:
        """Add anything that JSON could hold."""
        self._entries.append(value)

    def whole(self, numbers: np.ndarray) -> None:
        """Add whole numbers or a mask, without loss."""
        self._entries.append([numbers.shape, packed(_as_table(numbers))])

    def put(self, values: np.ndarray, step: Step) -> None:
        """Add real numbers. NaN costs only its place in a mask. The receiver must know a ``step`` that is an array."""
        shape, is_given = values.shape, np.isfinite(values)
        gaps = None if is_given.all() else packed(_as_table(is_given))
        if gaps is not None:
            values, step = values[is_given], step[is_given] if isinstance(step, np.ndarray) else step
        table, content = _as_table(values), dict[str, Any]()
        if self.codec and table.size:
            content["e"] = exponent = math.frexp(float(np.abs(table).max()))[1]
            content["c"] = self._encoded(self.codec, np.ldexp(table, -exponent).astype(np.float32))
        elif step is None:
            content["x"] = table.astype("<f4").tobytes()
        else:
            content["q"] = packed(_as_table(np.rint(values / step).clip(-_LARGEST, _LARGEST).astype(np.int64)))
            content |= {} if isinstance(step, np.ndarray) else {"s": float(step)}
        self._entries.append([shape, gaps, content])

    def echo(self, step: Step = None) -> np.ndarray:
        """Return the last array as the receiver will decode it, so that the next can be coded relative to it."""
        return Reader(self._entries[-1:], self.codec, self._station).get(step)

    def block(self, name: str = CODED) -> Block:
        return Block({name: np.frombuffer(msgpack.packb(self._entries), np.uint8)})

    def _encoded(self, codec: Part, table: np.ndarray) -> bytes:
        where = f"at station {self._station}"
        with codec.running(f"to encode {where}"):
            data = codec.made().encode(np.ascontiguousarray(table))
        if not isinstance(data, bytes | bytearray | memoryview):
            raise PartError(f"{codec.code.title}, {where}, encoded to {described(data)}, but must give bytes.")
        return bytes(data)


class Reader:
    """Its methods undo those of :class:`Writer`."""

    def __init__(self, message: np.ndarray | list[Any], codec: Part | None = None, station: int | None = None) -> None:
        self._entries = iter(msgpack.unpackb(message.data) if isinstance(message, np.ndarray) else message)
        self._codec = codec
        self._station = station

    def note(self) -> Any:
        return next(self._entries)

    def whole(self) -> np.ndarray:
        shape, parts = next(self._entries)
        return unpacked(parts, *_table_shape(shape)).reshape(shape)

    def get(self, step: Step = None) -> np.ndarray:
        shape, gaps, content = next(self._entries)
        if gaps is None:
            return self._values(content, shape, step)
        values, is_given = np.full(shape, np.nan), unpacked(gaps, *_table_shape(shape)).reshape(shape) > 0
        step = step[is_given] if isinstance(step, np.ndarray) else step
        values[is_given] = self._values(content, [int(is_given.sum())], step)
        return values

    def _values(self, content: dict[str, Any], shape: list[int], step: Step) -> np.ndarray:
        if "x" in content:
            return np.frombuffer(content["x"], "<f4").reshape(shape)
        rows, columns = _table_shape(shape)
        if "q" in content:
            return unpacked(content["q"], rows, columns).reshape(shape) * content.get("s", step)
        assert self._codec
        where = f"for station {self._station}"
        with self._codec.running(f"to decode {where}"):
            table = self._codec.made().decode(content["c"])
        # Bytes have no shape, and a codec need not send one.
        is_flat = isinstance(table, np.ndarray) and table.shape == (rows * columns,)
        table = table.reshape(rows, columns) if is_flat else table
        table = self._codec.checked(table, {"row": rows, "column": columns}, where)
        return np.ldexp(table.astype(np.float64), content["e"]).reshape(shape)


def _table_shape(shape: tuple[int, ...] | list[int]) -> tuple[int, int]:
    return shape[0], math.prod(shape[1:])


def _as_table(values: np.ndarray) -> np.ndarray:
    return values.reshape(_table_shape(values.shape))
