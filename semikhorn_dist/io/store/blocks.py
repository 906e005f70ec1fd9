"""Blocks in Zarr, in a folder or at an fsspec URL.

Each block is a group. Its attributes are written last and hold a checksum of every array, so a block that is
unfinished, or of which a chunk is lost or changed, is never taken for a finished one.
"""

import json
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from fsspec.implementations.local import LocalFileSystem

from semikhorn_dist.errors import InputError, RunError
from semikhorn_dist.io.atomic import write_atomically
from semikhorn_dist.io.store.dataset import entries_of, filesystem_of, is_url, tidy
from semikhorn_dist.io.store.plain_arrays import array_files, read_array
from semikhorn_dist.io.store.remote import put
from semikhorn_dist.jobs.job import FORMAT_VERSION, Block

FORMAT = "semikhorn-run"


class DamagedBlock(RunError):
    """A block is missing or fails its checksum. The argument is its key."""

    def __str__(self) -> str:
        return f"The block {self.args[0]} is missing or damaged. Repeat the run's command to recompute it."


def check_version(attributes: dict[str, Any], location: object) -> None:
    if attributes["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{location} has run format version {attributes['format_version']}, but this Semikhorn reads up to "
            f"version {FORMAT_VERSION}. Upgrade Semikhorn."
        )


class BlockStore:
    def __init__(self, location: str | Path) -> None:
        self.location = tidy(location)
        self._filesystem, self._root = filesystem_of(self.location)
        self._local = isinstance(self._filesystem, LocalFileSystem)

    def header(self) -> dict[str, Any] | None:
        """The root's attributes, or None if nothing is there. Anything but a run's store is refused."""
        with self._reaching("read"):
            attributes = self._attributes("")
            if attributes.get("format") == FORMAT:
                check_version(attributes, self.location)
                return attributes
            # A kill can leave the temporary file of the very first write.
            if self._filesystem.exists(self._root) and any(
                not name.endswith((".partial", "/")) for name in self._filesystem.find(self._root)
            ):
                raise InputError(f"{self.location} is not the store of a run, so it is left alone. Choose another.")
        return None

    def write_header(self, attributes: dict[str, Any]) -> None:
        with self._reaching("write"):
            self._write_group("", attributes | {"format": FORMAT, "format_version": FORMAT_VERSION})

    def names(self) -> list[str]:
        return [name for name in entries_of(self.location) if name != "zarr.json"]

    def remove(self, name: str) -> None:
        with self._reaching("write"):
            path = f"{self._root}/{_folder(name)}"
            if self._local and Path(path).is_dir() and not Path(path).is_symlink():
                shutil.rmtree(path)
            elif self._filesystem.exists(path):
                self._filesystem.rm(path, recursive=True)

    def __getitem__(self, key: str) -> Block:
        with self._reaching("read"):
            try:
                mark = self._attributes(_folder(key))
                arrays = {name: read_array(partial(self._read, _folder(key), name)) for name in mark["arrays"]}
                block = Block(arrays, mark["notes"])
                if mark["checksum"] == _checksum(block):
                    return block
            except (LookupError, ValueError, TypeError, FileNotFoundError):
                pass
        raise DamagedBlock(key)

    def __contains__(self, key: str) -> bool:
        """Whether the block is there and undamaged. This reads all of it."""
        try:
            self[key]
        except DamagedBlock:
            return False
        return True

    def __setitem__(self, key: str, block: Block) -> None:
        self.remove(key)
        with self._reaching("write"):
            for name, values in block.arrays.items():
                for file, content in array_files(values):
                    self._write(f"{self._root}/{_folder(key)}/{name}/{file}", content)
            mark = {"arrays": list(block.arrays), "notes": block.notes, "checksum": _checksum(block)}
            self._write_group(_folder(key), mark)

    def _read(self, *names: str) -> bytes:
        path = "/".join([self._root, *filter(None, names)])
        return Path(path).read_bytes() if self._local else self._filesystem.cat_file(path)

    def _write(self, path: str, content: bytes) -> None:
        if self._local:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            Path(path).write_bytes(content)
        else:
            put(self._filesystem, path, content)

    def _attributes(self, name: str) -> dict[str, Any]:
        try:
            return dict(json.loads(self._read(name, "zarr.json"))["attributes"])
        except (FileNotFoundError, NotADirectoryError, KeyError, ValueError, TypeError):
            return {}

    def _write_group(self, name: str, attributes: dict[str, Any]) -> None:
        """Write a group's metadata alone, in one step, and leave its arrays as they are."""
        text = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()
        path = "/".join(filter(None, (self._root, name, "zarr.json")))
        if self._local:
            write_atomically(Path(path), text)
        else:
            self._write(path, text)

    @contextmanager
    def _reaching(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (InputError, RunError):
            raise
        except Exception as error:
            # Each remote filesystem has exceptions of its own.
            if not isinstance(error, OSError) and not is_url(self.location):
                raise
            raise RunError(
                f"Cannot {verb} the store {self.location}: {getattr(error, 'strerror', None) or error}. "
                "Finished blocks are kept: mend the cause and repeat the command."
            ) from error


def _folder(key: str) -> str:
    return key.replace("/", ".")


def _checksum(block: Block) -> int:
    layout = {name: (values.shape, values.dtype.name) for name, values in block.arrays.items()}
    checksum = zlib.crc32(json.dumps([layout, block.notes], sort_keys=True).encode())
    for values in block.arrays.values():
        checksum = zlib.crc32(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data, checksum)
    return checksum
