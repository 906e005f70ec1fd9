"""Lossless coding of integers, and the companding quantiser for dissimilarities."""

import math
import zlib
from typing import Any

import numpy as np

_MEMORY_LEVEL = 6
"""zlib's memory level. Deflate then makes a new Huffman code every 4,096 bytes, and so adapts from column to column."""
_MOST_GROUPED = 16
"""The most distinct values for which several numbers share a byte, since a Huffman code spends at least a bit a
byte."""


def companded(values: np.ndarray, typical: float, levels: int) -> np.ndarray:
    """Quantise x / (x + typical) to ``levels`` even steps. Near pairs get the finest steps, and no value overflows."""
    return np.rint(levels * values / (values + np.float32(typical))).clip(max=levels - 1).astype(np.int32)


def expanded(codes: np.ndarray, typical: float, levels: int) -> np.ndarray:
    """Invert :func:`companded`: return the dissimilarities that these codes stand for."""
    shares = np.arange(levels) / levels
    return (typical * shares / (1 - shares)).astype(np.float32)[codes]


def packed(numbers: np.ndarray) -> list[Any]:
    """Code (row, column) whole numbers without loss, in about the entropy of each column around its mean."""
    centres = np.rint(numbers.mean(axis=0) if len(numbers) else np.zeros(numbers.shape[1])).astype(np.int64)
    return [*_deflated(centres), *_deflated((numbers - centres).T.ravel())]


def unpacked(parts: list[Any], rows: int, columns: int) -> np.ndarray:
    """Invert :func:`packed`: return the (row, column) integers."""
    centres = _inflated(parts[0], parts[1], columns)
    return centres + _inflated(parts[2], parts[3], rows * columns).reshape(columns, rows).T


def _deflated(numbers: np.ndarray) -> tuple[int, bytes]:
    """Return the alphabet's size and the compressed bytes. Zigzag coding first maps 0, -1, 1, -2 to 0, 1, 2, 3."""
    folded = (numbers << 1) ^ (numbers >> 63)
    if (base := int(folded.max(initial=0)) + 1) == 1:
        return base, b""
    if base <= _MOST_GROUPED:
        places = _places(base)
        planes = [np.pad(folded, (0, -len(folded) % len(places))).reshape(-1, len(places)) @ places]
    else:
        planes = [folded >> shift for shift in range(0, (base - 1).bit_length(), 8)]
    coder = zlib.compressobj(wbits=-zlib.MAX_WBITS, memLevel=_MEMORY_LEVEL, strategy=zlib.Z_RLE)
    pieces = (coder.compress(plane.astype(np.uint8).tobytes()) + coder.flush(zlib.Z_BLOCK) for plane in planes)
    return base, b"".join(pieces) + coder.flush()


def _inflated(base: int, data: bytes, count: int) -> np.ndarray:
    if base == 1:
        return np.zeros(count, np.int64)
    plain = np.frombuffer(zlib.decompress(data, -zlib.MAX_WBITS), np.uint8)
    if base <= _MOST_GROUPED:
        folded = (np.arange(256)[:, None] // _places(base) % base)[plain].ravel()[:count]
    else:
        folded = np.zeros(count, np.int64)
        for number, plane in enumerate(plain.reshape(-1, count)):
            folded |= plane.astype(np.int64) << 8 * number
    return (folded >> 1) ^ -(folded & 1)


def _places(base: int) -> np.ndarray:
    """The place values of as many digits as fit in a byte."""
    return base ** np.arange(int(8 / math.log2(base)))
