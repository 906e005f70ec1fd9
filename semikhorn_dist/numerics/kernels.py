"""How compiled code is declared."""

from collections.abc import Callable
from typing import TypeVar, cast

from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., object])


def inlined(function: Function) -> Function:
    """An equation that kernels compile into themselves. It stays a plain function, and keeps its types for mypy."""
    return cast(Function, register_jitable(error_model="numpy", forceinline=True)(function))
