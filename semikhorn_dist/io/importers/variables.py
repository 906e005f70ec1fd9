"""The arrays in a file, by name: what NumPy, MATLAB and HDF5 files have in common."""

import difflib
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from semikhorn_dist.errors import InputError
from semikhorn_dist.io.limits import MOST, reading

Index = tuple[slice, ...]

_LISTED = 20


@dataclass(frozen=True)
class Variable:
    """An array whose values stay in the file until they are read."""

    name: str
    """The full name, with ``{2}`` for a cell's second entry, ``.`` before a struct's field and ``/`` within HDF5."""
    shape: tuple[int, ...]
    """The shape as the program that wrote the file shows it."""
    read: Callable[[Index], np.ndarray]
    refusal: str = ""
    """Why the variable cannot be used as numbers. Empty if it can."""
    labels: bool = False
    """Whether it holds text, dates or truth values, which can be read although they are no channels."""

    @classmethod
    def unusable(cls, name: str, shape: tuple[int, ...], refusal: str) -> Self:
        return cls(name, shape, lambda index: np.empty(0), refusal)

    @classmethod
    def long_cell(cls, name: str, shape: tuple[int, ...]) -> Self:
        return cls.unusable(name, shape, f"a cell of over {MOST['stations']:,} entries; join them in one array")

    def __str__(self) -> str:
        return f"{self.name} {self.shape}" + (f": {self.refusal}" if self.refusal else "")


@dataclass(frozen=True)
class Catalogue:
    """The variables of one file."""

    source: str
    variables: list[Variable]
    from_matlab: bool = False
    """Whether MATLAB wrote the file. It drops trailing axes of length 1."""
    nameless: bool = False
    """Whether the file holds a single array without a name, as .npy does."""

    def matching(self, pattern: str) -> list[Variable]:
        """The variable of that name, the members of that cell or group, or the matches of a ``*``."""
        name = re.escape(pattern.strip().strip("/")).replace(r"\*", ".*")
        for expression in (name, rf"{name}(\{{\d+\}}|[./][^./]+)"):
            if found := [v for v in self.variables if re.fullmatch(expression, v.name)]:
                return sorted(found, key=lambda variable: natural_order(variable.name))
        return []

    def find(self, patterns: str, flag: str) -> list[Variable]:
        """Return the variables that a flag's comma-separated ``patterns`` name. Each pattern must match."""
        chosen = []
        for pattern in patterns.split(","):
            if not (found := self.matching(pattern)):
                names = {v.name.lower(): v.name for v in self.variables}
                close = difflib.get_close_matches(pattern.lower(), names, n=1)
                hint = f" Did you mean {names[close[0]]!r}?" if close else ""
                raise self.doubt(f"has no variable {pattern!r}", f"Name one with {flag}.{hint}")
            chosen += found
        return chosen

    def select(self, patterns: str, flag: str) -> list[Variable]:
        """Like :meth:`find`, but refuse any variable that is not an array of numbers."""
        chosen = self.find(patterns, flag)
        for variable in chosen:
            if variable.refusal:
                raise InputError(f"{self.source}: cannot use {variable}.")
        return chosen

    def read(self, variable: Variable, index: Index = ()) -> np.ndarray:
        with reading(self.source):
            return variable.read(index + (slice(None),) * (len(variable.shape) - len(index)))

    def doubt(self, fault: str, remedy: str) -> InputError:
        """Return an error that states the fault, lists the file's variables and gives the remedy."""
        return InputError(f"{self.source} {fault}. It holds:\n{listing(self.variables)}\n{remedy}")


def listing(items: Iterable[object]) -> str:
    lines = [f"  {item}" for item in items] or ["  nothing"]
    more = [f"  and {len(lines) - _LISTED} more"] if len(lines) > _LISTED else []
    return "\n".join(lines[:_LISTED] + more)


def natural_order(name: str) -> list[str | int]:
    """A sorting key that puts bs2 before bs10."""
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", name))]
