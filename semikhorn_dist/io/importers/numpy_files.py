""".npy and .npz files. Only their headers are parsed, so nothing in them is ever unpickled."""

import math
import shutil
import struct
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO, Self

import numpy as np
from numpy.lib import format as npy

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.importers.variables import Catalogue, Index, Variable
from semikhorn_dist.io.limits import DEFLATE_RATIO

_IN_MEMORY_BYTES = 2**26


def npy_catalogue(path: Path) -> Catalogue:
    return Catalogue(str(path), [_npy_variable(path)], nameless=True)


def npy_folder_catalogue(folder: Path) -> Catalogue:
    return Catalogue(str(folder), [_npy_variable(path) for path in sorted(folder.glob("[!.]*.npy"))])


def npz_catalogue(path: Path) -> Catalogue:
    variables = []
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                size = min(member.file_size, DEFLATE_RATIO * member.compress_size)
                with archive.open(member) as file:
                    header = _Header.read(file, size, f"{path}: {member.filename}")
                name = member.filename.removesuffix(".npy")
                variables.append(header.variable(name, _Member(path, member, header).read))
    if not variables:
        raise InputError(f"{path} is an archive without NumPy arrays. Unpack it, or save with numpy.savez.")
    return Catalogue(str(path), variables)


def _npy_variable(path: Path) -> Variable:
    with path.open("rb") as file:
        header = _Header.read(file, path.stat().st_size, str(path))
    return header.variable(path.stem, lambda index: header.slice(path, 0, index))


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype
    length: int

    @classmethod
    def read(cls, file: IO[bytes], size: int, source: str) -> Self:
        parse = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        header = cls(*parse(file), file.tell())
        claimed = math.prod(header.shape) * header.dtype.itemsize
        if not header.dtype.hasobject and claimed > size - header.length:
            raise InputError(
                f"{source} is truncated: its header claims the shape {header.shape}, or {claimed:,} bytes, "
                f"but at most {size - header.length:,} follow. Copy or save it again."
            )
        return header

    def variable(self, name: str, read: Callable[[Index], np.ndarray]) -> Variable:
        return Variable(name, self.shape, read, self.refusal, labels=self.dtype.kind in "bSUMm")

    @property
    def refusal(self) -> str:
        if self.dtype.hasobject:
            return "pickled Python objects, which are never loaded; save plain arrays, one a station if need be"
        return "" if self.dtype.kind in "iufc" else f"values of type {self.dtype}, not numbers"

    def slice(self, file: Path | IO[bytes], start: int, index: Index) -> np.ndarray:
        # Mapped anew each time, so that the pages already read do not count as this process's memory.
        mapped = np.memmap(file, self.dtype, "r", start + self.length, self.shape, "F" if self.fortran_order else "C")
        return np.array(mapped[index])


@dataclass(frozen=True)
class _Member:
    """An array in an .npz file: held in memory if it is small, and otherwise read from disk."""

    path: Path
    member: zipfile.ZipInfo
    header: _Header

    def read(self, index: Index) -> np.ndarray:
        if self.member.file_size <= _IN_MEMORY_BYTES:
            return self._whole[index]
        if self.member.compress_type == zipfile.ZIP_STORED:
            return self.header.slice(self.path, self._start, index)
        return self.header.slice(self._unpacked, 0, index)

    @cached_property
    def _whole(self) -> np.ndarray:
        with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as file:
            return npy.read_array(file, allow_pickle=False)

    @cached_property
    def _start(self) -> int:
        """Where the member's bytes begin: after a local header of 30 bytes and its two variable fields."""
        with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as file:
            while file.read(2**22):  # Reading to the end verifies the checksum, which mapping would not.
                pass
        with self.path.open("rb") as raw:
            raw.seek(self.member.header_offset + 26)
            return self.member.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4)))

    @cached_property
    def _unpacked(self) -> IO[bytes]:
        if self.member.file_size > (free := shutil.disk_usage(tempfile.gettempdir()).free):
            raise InputError(
                f"{self.path} unpacks to {self.member.file_size >> 20:,} MiB, but {tempfile.gettempdir()} "
                f"has {free >> 20:,} MiB free. Set TMPDIR to a larger disk."
            )
        scratch = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the variable)
        with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as file:
            shutil.copyfileobj(file, scratch, 2**22)
        scratch.flush()
        return scratch
