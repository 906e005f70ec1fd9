"""Files on servers that have folders and one connection, as FTP does. Object stores need none of this."""

from collections.abc import Iterator, MutableMapping
from contextlib import suppress
from posixpath import dirname
from typing import Any

from zarr.core.buffer import Buffer, cpu


def put(filesystem: Any, path: str, content: bytes) -> None:
    """Write a remote file. Folders are made only after a write fails, since in an object store that makes a bucket."""
    try:
        filesystem.pipe_file(path, content)
    except Exception:
        if filesystem.async_impl:
            raise
        filesystem.makedirs(dirname(path), exist_ok=True)
        filesystem.pipe_file(path, content)


class Files(MutableMapping[str, Buffer]):
    """A remote folder as a mapping for Zarr's ``MemoryStore``, which asks for one file at a time.

    Zarr's ``FsspecStore`` asks for many at once, which a single connection cannot serve.
    """

    def __init__(self, filesystem: Any, root: str) -> None:
        self._filesystem, self._root = filesystem, root

    def __getitem__(self, key: str) -> Buffer:
        with suppress(FileNotFoundError):
            return cpu.Buffer.from_bytes(self._filesystem.cat_file(f"{self._root}/{key}"))
        raise KeyError(key)

    def __setitem__(self, key: str, value: Buffer) -> None:
        put(self._filesystem, f"{self._root}/{key}", value.to_bytes())

    def __delitem__(self, key: str) -> None:
        if key not in self:
            raise KeyError(key)
        self._filesystem.rm(f"{self._root}/{key}")

    def __iter__(self) -> Iterator[str]:
        return (path.removeprefix(f"{self._root}/") for path in self._filesystem.find(self._root))

    def __len__(self) -> int:
        return len([*iter(self)])
