"""A searched range or list of choices, as Ax is shown it."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

from semikhorn_dist.io.tables.config import Choices, Range

_LARGEST = 1e5
_FINEST = 1e-3


@dataclass(frozen=True)
class Listed:
    values: tuple[Any, ...]
    ranked: bool
    """Whether Ax sees the values' ranks in place of the values."""

    @property
    def size(self) -> float:
        return len(self.values)

    def holds(self, value: Any) -> bool:
        return value in self.values

    def parameter(self, name: str) -> Any:
        values = list(map(self.to_ax, self.values))
        kind: Any = type(values[0]).__name__
        ordered = kind != "str" or len(values) == 2
        return ChoiceParameterConfig(name=name, values=values, parameter_type=kind, is_ordered=ordered)

    def to_ax(self, value: Any) -> Any:
        return self.values.index(value) if self.ranked else value

    def from_ax(self, value: Any) -> Any:
        return self.values[value] if self.ranked else value


@dataclass(frozen=True)
class Between:
    span: Range
    scaled: bool
    """Whether Ax sees the share of the way from the low end to the high one, in place of the value."""

    @property
    def size(self) -> float:
        return self.span.high - self.span.low + 1 if self._whole and not self.scaled else math.inf

    def holds(self, value: Any) -> bool:
        return self.span.low <= value <= self.span.high

    def parameter(self, name: str) -> Any:
        return RangeParameterConfig(
            name=name,
            bounds=(0.0, 1.0) if self.scaled else (self.span.low, self.span.high),
            parameter_type="int" if self._whole and not self.scaled else "float",
            scaling="log" if self.span.logarithmic and not self.scaled else "linear",
        )

    def to_ax(self, value: Any) -> Any:
        low, high = self._warped(self.span.low), self._warped(self.span.high)
        return float((self._warped(value) - low) / (high - low)) if self.scaled else value

    def from_ax(self, value: Any) -> Any:
        if not self.scaled:
            return value
        low, high = self._warped(self.span.low), self._warped(self.span.high)
        warped = low + Fraction(value) * (high - low)
        plain = math.exp(warped) if self.span.logarithmic else warped
        return min(max(round(plain) if self._whole else float(plain), self.span.low), self.span.high)

    @property
    def _whole(self) -> bool:
        return isinstance(self.span.low, int)

    def _warped(self, value: float) -> Fraction:
        return Fraction(math.log(value) if self.span.logarithmic else value)


def axis_of(values: Range | Choices) -> Listed | Between:
    if isinstance(values, Range):
        return Between(values, _awkward([values.low, values.high]))
    ordered = sorted(values.values)
    return Listed(tuple(ordered), not isinstance(ordered[0], str | bool) and _awkward(ordered))


def _awkward(ascending: list[float]) -> bool:
    """Whether Ax must be shown these values rescaled.

    It refuses numbers that are very close, cannot fit very large ones, and lists every integer of a range.
    """
    largest = max(map(abs, ascending))
    return largest > _LARGEST or ascending[-1] - ascending[0] < _FINEST * max(1, largest)
