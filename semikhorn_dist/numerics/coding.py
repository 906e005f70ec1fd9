"""Dissimilarities in few bits.

A value x is sent as x / (x + typical) on an even scale. That is finest for the near pairs, which decide a chart,
and no value is too large for it.
"""

import numpy as np

EXACT = 32


def encode(values: np.ndarray, bits: int, typical: float | None = None) -> tuple[np.ndarray, float]:
    """The codes, packed along the last axis, and the typical value: by default the median."""
    if typical is None:
        typical = float(np.median(values)) if values.size else 0.0
    typical = typical or 1.0
    if bits == EXACT:
        return values, typical
    levels = np.float32(2**bits)
    codes = np.rint(levels * values / (values + np.float32(typical))).clip(max=levels - 1)
    if bits >= 8:
        return codes.astype(f"u{bits // 8}"), typical
    each = 8 // bits
    padded = np.pad(codes.astype(np.uint8), [(0, 0)] * (codes.ndim - 1) + [(0, -codes.shape[-1] % each)])
    return np.bitwise_or.reduce([padded[..., k::each] << bits * k for k in range(each)]), typical


def decode(codes: np.ndarray, bits: int, typical: float, columns: int | None = None) -> np.ndarray:
    """``columns`` is the length of the last axis before packing."""
    if bits == EXACT:
        return codes
    if bits < 8:
        parts = np.stack([codes >> shift & 2**bits - 1 for shift in range(0, 8, bits)], axis=-1)
        codes = parts.reshape(*codes.shape[:-1], codes.shape[-1] * (8 // bits))[..., :columns]
    shares = np.arange(2**bits) / 2**bits
    return (typical * shares / (1 - shares)).astype(np.float32)[codes]
