"""How a station sends its features: by transform coding.

A family's rows are turned onto their principal axes. The distortion that they may take is a share of the distance
between a row and its nearest, since no chart resolves more than that. Reverse water-filling then says which components
are left out, and how finely the others are rounded.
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
"""Of the distance to the nearest row: the root of the distortion of a family of the usual weight, at coarseness 1."""
_LEAST_GAP = 1 / 64
"""Of the rows' spread. A family of one feature has next to no gaps, and deserves no more than a byte."""
_AXIS_STEPS = 8
"""To the typical entry of an axis. Any axes near the principal ones do, if both ends have the same."""
_KEPT = 8.0
"""Water levels of variance, from which a component is sent. It then takes about two bits. With fewer, most values are
rounded to the mean, and the links of which all are seem near to every other."""
_STEPS_AN_OCTAVE = 8
"""The step is taken from such a ladder, so that what arrives does not depend on the last digits of the CSI."""
_NARROW = 2
"""Features. So few are not worth turning."""


@dataclass(frozen=True)
class Turned:
    """A family's rows, ready to be sent at any coarseness."""

    rows: np.ndarray
    """(link, component)."""
    gap: float
    """The distance that sets their distortion."""
    is_turned: bool = False
    """Whether the components are principal ones, so that the last can be left out."""
    axes: np.ndarray | None = None
    """(feature, component) whole numbers, if the receiver needs the axes."""
    centre: np.ndarray | None = None
    """(feature,), if the receiver must turn the rows back because their norm is not Euclidean."""

    @classmethod
    def of(cls, rows: np.ndarray, probe: np.ndarray, weight: float = 1.0) -> Self:
        """As they are. ``probe`` picks some rows, and ``weight`` is the family's against the usual one."""
        least = _LEAST_GAP * float(np.sqrt(rows.var(axis=0, dtype=np.float64).sum()))
        return cls(rows, max(nearest_gap(rows[probe]), least) / np.sqrt(weight))

    def on_axes(self, is_euclidean: bool) -> Self:
        """Turned, unless the axes would cost more than they save."""
        count, width = self.rows.shape
        if not _NARROW < width <= min(WIDEST_FAMILY, count):
            return self
        # An axis is kept the finer, the further the rows spread along it, so that its rounding moves none by much.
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
    """(feature, component) axes as whole numbers. One of unit length takes about five bits an entry."""
    return np.rint(axes * _AXIS_STEPS * np.sqrt(len(axes))).astype(np.int64)


def orthonormal(axes: np.ndarray) -> np.ndarray:
    """The axes that those stand for. The first ones do not depend on how many follow."""
    return np.linalg.qr(axes.astype(np.float64))[0].astype(np.float32)


def put_families(writer: Writer, families: dict[str, Turned], coarseness: float) -> None:
    writer.note([*families])
    for family in families.values():
        family.put(writer, coarseness)


def get_families(reader: Reader) -> tuple[FeatureRows, dict[str, np.ndarray]]:
    """The (link, feature) rows, and the bases of those families that stay turned."""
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
    """The block of the step features, as it is sent."""
    writer.note([metric.notes, metric.response is not None])
    writer.whole(heard)
    put_families(writer, families, coarseness)
    if metric.response is not None:
        put_calibration(writer, metric.response)
    return writer.block()


def get_features(reader: Reader) -> Block:
    """The same in the form that :meth:`LocalDissimilarity.from_block` reads."""
    (notes, has_response), heard = reader.note(), reader.whole() > 0
    features, bases = get_families(reader)
    arrays = {f"rows-{name}": spread(rows, heard, 0) for name, rows in features.items()}
    arrays |= {f"basis-{name}": basis for name, basis in bases.items()}
    return Block(arrays | ({"response": get_calibration(reader)} if has_response else {}), notes)
