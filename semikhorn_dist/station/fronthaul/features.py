"""How a station sends its features: by transform coding.

A family's rows are rotated onto their principal axes. The allowed distortion is a fraction of the distance between a
row and its nearest neighbour, since no chart resolves more than that. Reverse water-filling then decides which
components are left out, and how finely the others are quantised.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from semikhorn_dist.jobs.job import Block
from semikhorn_dist.numerics.compression import all_axes, nearest_gap, water_level
from semikhorn_dist.station.features.dissimilarity import WIDEST_FAMILY, FeatureRows, LocalDissimilarity
from semikhorn_dist.station.fronthaul.codec import Reader, Writer
from semikhorn_dist.station.fronthaul.links import get_calibration, put_calibration, spread

_DISTORTION = 0.3
"""The RMS distortion of a family of average weight at coarseness 1, as a fraction of the distance to the nearest
row."""
_LEAST_GAP = 1 / 64
"""The lower limit on the distance to the nearest row, as a fraction of the rows' spread. In a family of one feature
that distance is almost 0, but the feature deserves no more than a byte."""
_AXIS_STEPS = 8
"""The quantiser steps in a typical entry of an axis. Approximate axes suffice, if both ends use the same."""
_KEPT = 8.0
"""The variance, in water levels, from which a component is sent. It then takes about two bits. With fewer bits, most
values are rounded to the mean, and a link with only such values seems near to every other."""
_STEPS_AN_OCTAVE = 8
"""The step is rounded to so many values an octave, so that the result does not depend on the last digits of the CSI."""
_NARROW = 2
"""The number of features up to which a family is not worth rotating onto its principal axes."""


@dataclass(frozen=True)
class Turned:
    """A family's rows, ready to be sent at any coarseness."""

    rows: np.ndarray
    """The (link, component) values to send."""
    gap: float
    """The typical distance between neighbouring rows, adjusted for the family's weight. It sets the distortion."""
    is_turned: bool = False
    """Whether the components are principal ones, so that the last can be left out."""
    axes: np.ndarray | None = None
    """The (feature, component) axes, quantised to integers, if the receiver needs them."""
    centre: np.ndarray | None = None
    """The (feature,) mean, if the receiver must rotate the rows back because their norm is not Euclidean."""

    @classmethod
    def of(cls, rows: np.ndarray, probe: np.ndarray, weight: float = 1.0) -> Self:
        """Wrap unrotated rows. ``probe`` picks the rows that give the gap; ``weight`` is 1 for an average family."""
        least = _LEAST_GAP * float(np.sqrt(rows.var(axis=0, dtype=np.float64).sum()))
        return cls(rows, max(nearest_gap(rows[probe]), least) / np.sqrt(weight))

    def on_axes(self, is_euclidean: bool) -> Self:
        """Rotate the rows onto their principal axes, unless sending the axes would cost more than it saves."""
        count, width = self.rows.shape
        if not _NARROW < width <= min(WIDEST_FAMILY, count):
            return self
        # An axis along which the rows spread further is quantised more finely, so that no row moves by much.
        exact = all_axes(self.rows)
        gaps = (self.rows @ exact).std(axis=0) / (self.gap or np.inf)
        axes = whole_axes(exact * 2 ** np.ceil(np.log2(gaps.clip(1))))
        centre = None if is_euclidean else self.rows.mean(axis=0, dtype=np.float64)
        rows = (self.rows if centre is None else self.rows - centre) @ orthonormal(axes)
        return replace(self, rows=rows, is_turned=True, axes=axes, centre=centre)

    def put(self, writer: Writer, coarseness: float) -> None:
        variances = self.rows.var(axis=0, dtype=np.float64)
        level = min(coarseness**2 * water_level(variances, (_DISTORTION * self.gap) ** 2 / 2), variances.max())
        count = (
            np.flatnonzero(variances >= min(_KEPT * level, variances.max())).max() + 1
            if self.is_turned and level
            else len(variances)
        )
        # Rows that are all the same have no variance to go by.
        step = float(np.sqrt(12 * level) or np.abs(self.rows).max() * np.finfo(np.float32).eps or 1)
        step = 2 ** (round(math.log2(step) * _STEPS_AN_OCTAVE) / _STEPS_AN_OCTAVE)
        writer.note([self.axes is not None, self.centre is not None])
        writer.put(self.rows[:, :count], step)
        if self.axes is not None:
            writer.whole(self.axes[:, :count])
        if self.centre is not None:
            # An error of the centre is the same in every row, and does not average out.
            writer.put(self.centre, step / 16)


def whole_axes(axes: np.ndarray) -> np.ndarray:
    """Quantise (feature, component) axes to integers. An axis of unit length takes about five bits an entry."""
    return np.rint(axes * _AXIS_STEPS * np.sqrt(len(axes))).astype(np.int64)


def orthonormal(axes: np.ndarray) -> np.ndarray:
    """Orthonormalise quantised axes by QR, under which the first axes do not depend on how many follow."""
    return np.linalg.qr(axes.astype(np.float64))[0].astype(np.float32)


def put_families(writer: Writer, families: dict[str, Turned], coarseness: float) -> None:
    writer.note([*families])
    for family in families.values():
        family.put(writer, coarseness)


def get_families(reader: Reader) -> tuple[FeatureRows, dict[str, np.ndarray]]:
    """Decode the (link, feature) rows, and the bases of the families that stay on their principal axes."""
    features, bases = {}, {}
    for name in reader.note():
        has_axes, has_centre = reader.note()
        rows = reader.get()
        if has_axes:
            bases[name] = orthonormal(reader.whole())
        if has_centre:
            rows = rows @ bases.pop(name).T + reader.get()
        features[name] = np.ascontiguousarray(rows, np.float32)
    return features, bases


def features_block(
    writer: Writer, metric: LocalDissimilarity, families: dict[str, Turned], heard: np.ndarray, coarseness: float
) -> Block:
    """Encode the block of the step ``features`` for sending."""
    writer.note([metric.notes, metric.response is not None])
    writer.whole(heard)
    put_families(writer, families, coarseness)
    if metric.response is not None:
        put_calibration(writer, metric.response)
    return writer.block()


def get_features(reader: Reader) -> Block:
    """Decode a :func:`features_block` into the form that :meth:`LocalDissimilarity.from_block` reads."""
    (notes, has_response), heard = reader.note(), reader.whole() > 0
    features, bases = get_families(reader)
    arrays = {f"rows-{name}": spread(rows, heard, 0) for name, rows in features.items()}
    arrays |= {f"basis-{name}": basis for name, basis in bases.items()}
    return Block(arrays | ({"response": get_calibration(reader)} if has_response else {}), notes)
