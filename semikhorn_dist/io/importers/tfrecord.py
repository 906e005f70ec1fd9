"""TFRecord files of ``tf.train.Example`` messages, read without TensorFlow."""

import struct
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.limits import check_count, reading

MOST_RECORD_BYTES = 2**28

_HEAD = struct.Struct("<QI")
_FOOT = struct.Struct("<I")
_DTYPES = {1: "<f4", 2: "<f8", 3: "<i4", 8: "<c8", 9: "<i8", 18: "<c16"}

# The parts of TensorFlow's Example and TensorProto that are needed, as {field: (number, type)}.
# A * marks a repeated field. On the wire a map is a repeated entry of key and value.
_SCHEMA = {
    "Example": {"features": (1, "Features")},
    "Features": {"entries": (1, "Entry*")},
    "Entry": {"key": (1, "string"), "feature": (2, "Feature")},
    "Feature": {"bytes": (1, "Bytes"), "floats": (2, "Floats"), "integers": (3, "Integers")},
    "Bytes": {"values": (1, "bytes*")},
    "Floats": {"values": (1, "float*")},
    "Integers": {"values": (1, "int64*")},
    "Tensor": {"dtype": (1, "int32"), "shape": (2, "Shape"), "content": (4, "bytes")},
    "Shape": {"axes": (2, "Axis*")},
    "Axis": {"size": (1, "int64")},
}


def is_tfrecord(head: bytes) -> bool:
    return len(head) >= _HEAD.size and _HEAD.unpack_from(head)[1] == _checksum(head[:8])


class Record:
    """The features of one example."""

    def __init__(self, payload: bytes) -> None:
        entries = _message("Example").FromString(payload).features.entries
        self._features = {entry.key: entry.feature for entry in entries}
        self.names = sorted(self._features)

    def value(self, name: str, needed: bool) -> Any:
        """Return a feature's numbers. Without any, raise if they are ``needed``; else give its bytes in hex, or NaN."""
        try:
            return self.array(name).squeeze()
        except (ValueError, DecodeError):
            if needed:
                raise
            return self._raw(name).hex() if name in self._features else np.nan

    def _raw(self, name: str) -> bytes:
        return b"".join(self._features[name].bytes.values)

    def array(self, name: str) -> np.ndarray:
        """A feature that is a list of numbers or a numeric tensor from ``tf.io.serialize_tensor``."""
        if name not in self._features:
            raise ValueError(f"a record lacks the feature {name}")
        if floats := self._features[name].floats.values:
            return np.array(floats, dtype=np.float32)
        if integers := self._features[name].integers.values:
            return np.array(integers, dtype=np.int64)
        tensor = _message("Tensor").FromString(self._raw(name))
        if tensor.dtype not in _DTYPES:
            raise ValueError(f"the feature {name} is not a numeric tensor")
        values = np.frombuffer(tensor.content, _DTYPES[tensor.dtype])
        return values.reshape([axis.size for axis in tensor.shape.axes])


class RecordFile:
    """The records of a file by number. Opening it reads only their lengths."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with reading(path):
            self._spans = np.fromiter(self._scan(), np.dtype((np.int64, 2)))
        check_count("samples", len(self), str(path))

    def __len__(self) -> int:
        return len(self._spans)

    def records(self, start: int = 0, stop: int | None = None) -> Iterator[Record]:
        with self.path.open("rb") as file:
            for number, (offset, length) in enumerate(self._spans[start:stop], start):
                file.seek(offset)
                payload = file.read(length)
                if _FOOT.unpack(file.read(_FOOT.size))[0] != _checksum(payload):
                    raise ValueError(f"record {number} fails its checksum")
                yield Record(payload)

    def _scan(self) -> Iterator[tuple[int, int]]:
        size, number = self.path.stat().st_size, 0
        with self.path.open("rb", buffering=0) as file:
            while head := file.read(_HEAD.size):
                if not is_tfrecord(head):
                    raise ValueError(f"record {number} has no valid header")
                length, offset = _HEAD.unpack(head)[0], file.tell()
                if length > MOST_RECORD_BYTES:
                    raise InputError(
                        f"{self.path}: record {number} claims {length:,} bytes; the limit is {MOST_RECORD_BYTES:,}."
                    )
                if (end := file.seek(length + _FOOT.size, 1)) > size:
                    raise ValueError(f"record {number} runs to byte {end:,}, and the file ends at {size:,}")
                yield offset, length
                number += 1


def _checksum(data: bytes) -> int:
    crc = google_crc32c.value(data)
    return int((((crc >> 15) | (crc << 17)) + 0xA282EAD8) & 0xFFFFFFFF)


@cache
def _message(name: str) -> Any:
    return message_factory.GetMessageClass(_pool().FindMessageTypeByName(name))


@cache
def _pool() -> Any:
    field = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="tfrecord.proto", syntax="proto3")
    for message, fields in _SCHEMA.items():
        described = file.message_type.add(name=message)
        for name, (number, kind) in fields.items():
            label = field.LABEL_REPEATED if kind.endswith("*") else field.LABEL_OPTIONAL
            added = described.field.add(name=name, number=number, label=label)
            if (kind := kind.removesuffix("*")) in _SCHEMA:
                added.type, added.type_name = field.TYPE_MESSAGE, f".{kind}"
            else:
                added.type = field.Type.Value(f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return pool
