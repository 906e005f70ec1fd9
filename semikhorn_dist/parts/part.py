"""A part with its parameters: how it is called, and what it must give back."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from semikhorn_dist.digests import digest
from semikhorn_dist.errors import PartError
from semikhorn_dist.parts.code import ANY_PARAMETER, Code, keywords_of
from semikhorn_dist.parts.faults import described, faults_of

Function = TypeVar("Function", bound=Callable[..., Any])

_ROUNDING = 1e-4
"""Of the largest value, or of 1. A distance such as 1 - cos may fall so far under 0."""


@dataclass(frozen=True)
class Part:
    code: Code
    params: dict[str, Any]

    @property
    def key(self) -> str:
        """It goes into the names of the blocks that depend on the part."""
        return digest(self.code.fingerprint, self.params)

    @property
    def asks_for_gpu(self) -> bool:
        return bool((self.code.parameters | self.params).get("gpu"))

    def __call__(self, *arguments: Any, where: str = "") -> Any:
        """``where`` goes into the message if it fails, as in "at station 2"."""
        with self.running(where):
            return self.made()(*arguments)

    def place(self, *arguments: Any) -> Any:
        """Call its way of placing new samples."""
        with self.running("on new samples"):
            part = self.code.load()
            if inspect.isclass(part):
                return self.made().place(*arguments)
            taken = keywords_of(part.place, len(arguments)) or {}
            params = {name: value for name, value in self.params.items() if name in taken or ANY_PARAMETER in taken}
            return part.place(*arguments, **params)

    def made(self) -> Any:
        """An instance of the class, or the function, with the parameters."""
        part = self.code.load()
        if inspect.isclass(part):
            return part(**self.params)
        return partial(part, **self.params) if self.params else part

    @contextmanager
    def running(self, where: str = "") -> Iterator[None]:
        if self.code.is_built_in:
            yield
        else:
            with faults_of(f"{self.code.title} failed {where}".rstrip()):
                yield

    def checked(
        self,
        found: Any,
        axes: dict[str, int | None],
        where: str = "",
        counts: np.ndarray | bool = True,
        kinds: str = "biuf",
    ) -> np.ndarray:
        """What it returned, as an array with these named ``axes`` that is finite wherever it ``counts``."""
        fault = self._fault(where)
        with self.running(where):
            values = np.asarray(found.detach().cpu() if hasattr(found, "detach") else found)
        lengths = zip(values.shape, axes.values(), strict=False)
        if (
            values.dtype.kind not in kinds
            or values.ndim != len(axes)
            or any(n != (due or n or 1) for n, due in lengths)
        ):
            needed = ", ".join(f"{name}={length}" if length else name for name, length in axes.items())
            numbers = "numbers" if "c" in kinds else "real numbers"
            given = described(values if values.ndim else found)
            raise fault(f"{given}, but must return {numbers} with shape ({needed})")
        if (bad := ~np.isfinite(values) & counts).any():
            first = ", ".join(f"{name} {index}" for name, index in zip(axes, np.argwhere(bad)[0], strict=True))
            raise fault(f"NaN or infinity in {bad.sum()} of {bad.size} values, first at {first}")
        return values

    def dissimilarities(
        self, found: Any, shape: tuple[int, ...], where: str = "", counts: np.ndarray | bool = True
    ) -> np.ndarray:
        """The same for (row, column) values, which may not be negative."""
        axes: dict[str, int | None] = dict(zip(("row", "column"), shape, strict=True))
        values = np.where(counts, self.checked(found, axes, where, counts), 0).astype(np.float32)
        if values.min() < -_ROUNDING * max(1.0, values.max()):
            raise self._fault(where)(f"{values.min():.3g}, but a dissimilarity must be at least 0")
        return values.clip(0)

    def _fault(self, where: str) -> Callable[[str], PartError]:
        return lambda what: PartError(f"{self.code.title}{f', {where},' * bool(where)} returned {what}.")


def placed_by(place: Callable[..., Any]) -> Callable[[Function], Function]:
    """Give a part that is a function its way to place new samples."""

    def attach(part: Function) -> Function:
        vars(part)["place"] = place
        return part

    return attach
