"""A part with its parameters: how it is called, and what it must give back."""

import inspect
import math
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from semikhorn_dist.digests import digest
from semikhorn_dist.errors import InputError, PartError
from semikhorn_dist.parts.code import ANY_PARAMETER, Code, keywords_of
from semikhorn_dist.parts.faults import described, faults_of

Function = TypeVar("Function", bound=Callable[..., Any])

_OF_BUILT_IN: dict[type, tuple[tuple[type, ...], int, str]] = {
    bool: ((bool,), 0, "true or false"),
    int: ((int,), 1, "a whole number of at least 1"),
    float: ((int, float), 0, "a number of at least 0"),
    type(None): ((int, float), 2, "a number of at least 2"),
}
"""For a built-in part, by the type of a parameter's default: the allowed types, the minimum, and both in words."""
_ROUNDING = 0.1
"""How far a dissimilarity may fall below 0, as a share of the largest one or of this number, whichever is more.
It is computed on features that a codec has rounded, so a distance such as 1 - cos can be a little negative."""


@dataclass(frozen=True)
class Part:
    code: Code
    params: dict[str, Any]

    @property
    def key(self) -> str:
        """A digest of the code and the parameters, which goes into the keys of the blocks that depend on the part."""
        return digest(self.code.fingerprint, self.params)

    @property
    def asks_for_gpu(self) -> bool:
        return bool((self.code.parameters | self.params).get("gpu"))

    def check(self) -> None:
        """Refuse a parameter that is missing, or that a built-in part cannot use. A user's part is its own judge."""
        if missing := [name for name in self.code.required if name not in self.params]:
            raise InputError(f"{self.code.title} needs the parameter {missing[0]}. Give it, or a default.")
        for name, value in self.params.items() if self.code.is_built_in else ():
            default = self.code.parameters[name]
            kinds, least, needed = _OF_BUILT_IN[type(default)]
            if type(value) not in kinds or not least <= value < math.inf:
                raise InputError(f"{name} is {value!r}, but the part {self.code.name} needs {needed}.")

    def __call__(self, *arguments: Any, where: str = "") -> Any:
        """Call the part. ``where``, such as "at station 2", goes into the message if it fails."""
        with self.running(where):
            # The last part may be fitted again without some anchors, and must then know nothing of them.
            return (self.made() if self.code.kind in ("embed", "method") else self._kept)(*arguments)

    def __getstate__(self) -> dict[str, Any]:
        return {"code": self.code, "params": self.params}

    @cached_property
    def _kept(self) -> Any:
        return self.made()

    def place(self, *arguments: Any) -> Any:
        """Call the part's ``place`` on new samples."""
        with self.running("on new samples"):
            part = self.code.load()
            if inspect.isclass(part):
                return self.made().place(*arguments)
            taken = keywords_of(part.place, len(arguments)) or {}
            params = {name: value for name, value in self.params.items() if name in taken or ANY_PARAMETER in taken}
            return part.place(*arguments, **params)

    def made(self) -> Any:
        """Return a new instance of the part's class, or its function, with the parameters bound."""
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
        """Check what the part returned: an array with these named ``axes``, finite wherever ``counts`` is true."""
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
        """Check (row, column) values as :meth:`checked` does, and also that they are not negative."""
        axes: dict[str, int | None] = dict(zip(("row", "column"), shape, strict=True))
        values = np.where(counts, self.checked(found, axes, where, counts), 0).astype(np.float32)
        if values.min() < -_ROUNDING * max(_ROUNDING, values.max()):
            raise self._fault(where)(f"{values.min():.3g}, but a dissimilarity must be at least 0")
        return values.clip(0)

    def _fault(self, where: str) -> Callable[[str], PartError]:
        return lambda what: PartError(f"{self.code.title}{f', {where},' * bool(where)} returned {what}.")


def like(default: Any, value: Any) -> Any:
    """Parse a string as a number or a boolean, if the parameter's default is one. Other values are unchanged."""
    if isinstance(value, str) and isinstance(default, int | float):
        with suppress(ValueError):
            parsed = tomllib.loads(f"value = {value.lower()}")["value"]
            return parsed if isinstance(parsed, int | float) else value
    return value


def placed_by(place: Callable[..., Any]) -> Callable[[Function], Function]:
    """Return a decorator that attaches ``place``, which places new samples, to a part that is a function."""

    def attach(part: Function) -> Function:
        vars(part)["place"] = place
        return part

    return attach
