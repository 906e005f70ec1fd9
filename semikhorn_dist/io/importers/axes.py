"""Turn an array with named axes, in any order, into one (sample, antenna, snapshot) view a station."""

import difflib
import math
import re
from dataclasses import dataclass
from typing import Self

import numpy as np

from semikhorn_dist.data import Kind
from semikhorn_dist.errors import InputError
from semikhorn_dist.io.importers.variables import Catalogue, Variable

_SPELLINGS = {
    "sample": ("sample", "user", "ue"),
    "station": ("station", "bs", "ap"),
    "antenna": ("antenna", "ant"),
    "row": ("row", "polarisation", "polarization"),
    "column": ("column", "col"),
    "snapshot": ("snapshot",),
    "tone": ("tone", "subcarrier", "frequency", "frequencies"),
    "time": ("time", "slot", "symbol"),
    "tap": ("tap", "path"),
    "reim": ("reim",),
    "_": ("_",),
}
_ROLES = {spelling: role for role, spellings in _SPELLINGS.items() for spelling in spellings}
_ANTENNA_ROLES = ("row", "antenna", "column")
_SNAPSHOT_ROLES = ("snapshot", "tone", "time", "tap")


def parse_axes(text: str) -> tuple[str, ...]:
    """Parse --axes into the role of each axis. A number is kept as it is, and picks that index of its axis."""
    roles = []
    for word in re.split(r"[,\s]+", text.strip("()[], ").lower()):
        role = word if word.isdecimal() else _ROLES.get(word) or _ROLES.get(word.removesuffix("s"))
        if role is None:
            close = difflib.get_close_matches(word, _ROLES, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Use {', '.join(_SPELLINGS)}, or an index."
            raise InputError(f"--axes {text} has the unknown axis {word!r}. {hint}")
        roles.append(role)
    if roles.count("sample") != 1:
        raise InputError(f"--axes {text} has {roles.count('sample')} sample axes, but needs exactly 1.")
    return tuple(roles)


@dataclass(frozen=True)
class Layout:
    """What each axis of a variable means. Axes of one role are merged, the last one running fastest."""

    roles: tuple[str, ...]
    sizes: tuple[int, ...]
    kind: Kind

    @classmethod
    def of(cls, variable: Variable, roles: tuple[str, ...], kind: Kind, catalogue: Catalogue) -> Self:
        def refuse(fault: str) -> InputError:
            return InputError(f"{catalogue.source}: {variable} does not fit --axes {','.join(roles)}: {fault}.")

        sizes = variable.shape + (1,) * (len(roles) - len(variable.shape)) * catalogue.from_matlab
        if len(sizes) < len(roles) or math.prod(sizes[len(roles) :]) != 1:
            raise refuse(f"it has {len(variable.shape)} axes, and {len(roles)} are named")
        for role, size in zip(roles, sizes, strict=False):
            if not size and role != "sample":
                raise refuse(f"its axis {role} is empty")
            if role == "_" and size != 1:
                raise refuse(f"_ skips an axis of length 1, not {size}. Name its role, or an index to pick")
            if role == "reim" and (size != 2 or roles.count(role) > 1):
                raise refuse("reim must name one axis of length 2, the real and the imaginary part")
            if role.isdecimal() and int(role) >= size:
                raise refuse(f"index {role} is outside an axis that runs from 0 to {size - 1}")
        layout = cls(roles, sizes[: len(roles)], kind)
        if kind == "covariance" and len({tuple(sizes[a] for a in side) for side in layout._sides}) > 1:
            raise refuse("a covariance needs each antenna axis twice, with the same length")
        return layout

    @property
    def stations(self) -> int:
        return self._size(self._axes("station"))

    @property
    def shape(self) -> tuple[int, int, int]:
        antennas = self._size(self._sides[0])
        last = self._size(self._axes(*_SNAPSHOT_ROLES)) if self.kind == "csi" else antennas
        return self._size(self._axes("sample")), antennas, last

    @property
    def array_rows(self) -> int:
        return self._size([axis for axis in self._sides[0] if self.sizes[axis] > 1][:-1])

    @property
    def tones(self) -> np.ndarray:
        """The number of each snapshot's tone. Where no axis is called tone, a lone snapshot axis stands in."""
        snapshots = self._axes(*_SNAPSHOT_ROLES)
        axes = self._axes("tone") or [axis for axis in self._axes("snapshot") if self.sizes[axis] > 1]
        if self.kind != "csi":
            raise InputError("Covariances have no tones.")
        if self.shape[2] > 1 and "tone" not in self.roles and len(axes) != 1:
            raise InputError(f"No axis of {','.join(self.roles)} is called tone. Name one so in --axes.")
        numbers = np.arange(self._size(axes)).reshape([self.sizes[a] if a in axes else 1 for a in snapshots])
        return np.broadcast_to(numbers, [self.sizes[axis] for axis in snapshots]).ravel()

    def index(self, rows: slice, station: int) -> tuple[slice, ...]:
        """The part of the variable that holds these samples at this station."""
        stations = self._axes("station")
        places = np.unravel_index(station, [self.sizes[axis] for axis in stations]) if stations else ()
        picks = {axis: int(role) for axis, role in enumerate(self.roles) if role.isdecimal()}
        picks |= dict(zip(stations, map(int, places), strict=True))
        return tuple(
            slice(picks[axis], picks[axis] + 1) if axis in picks else rows if role == "sample" else slice(None)
            for axis, role in enumerate(self.roles)
        )

    def arrange(self, part: np.ndarray) -> np.ndarray:
        """Bring a part that was read with :meth:`index` into the order of :attr:`shape`."""
        part = part.reshape((part.shape + (1,) * len(self.roles))[: len(self.roles)])
        for axis in self._axes("reim"):
            part = part.take([0], axis) + 1j * part.take([1], axis)
        order = [*self._axes("sample"), *(a for side in self._sides for a in side), *self._axes(*_SNAPSHOT_ROLES)]
        part = np.moveaxis(part, order, range(len(order)))
        if self.kind == "csi":
            return part.reshape(len(part), *self.shape[1:])
        return part.reshape(len(part), *self.shape[1:], self._size(self._axes(*_SNAPSHOT_ROLES))).mean(axis=3)

    @property
    def _sides(self) -> list[list[int]]:
        """The antenna axes, with the one along a row last, as one list for CSI and as two for a covariance."""
        by_role = [self._axes(role) for role in _ANTENNA_ROLES]
        if self.kind == "csi":
            return [[axis for axes in by_role for axis in axes]]
        return [
            [axis for axes in by_role for axis in axes[: len(axes) // 2]],
            [axis for axes in by_role for axis in axes[len(axes) // 2 :]],
        ]

    def _axes(self, *roles: str) -> list[int]:
        return [axis for axis, own in enumerate(self.roles) if own in roles]

    def _size(self, axes: list[int]) -> int:
        return math.prod(self.sizes[axis] for axis in axes)


@dataclass(frozen=True)
class StationView:
    """One station's part of a variable, read from the file as it is sliced."""

    catalogue: Catalogue
    variable: Variable
    layout: Layout
    station: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.shape

    def __getitem__(self, rows: slice) -> np.ndarray:
        index = self.layout.index(rows, self.station)[: len(self.variable.shape)]
        return self.layout.arrange(self.catalogue.read(self.variable, index))
