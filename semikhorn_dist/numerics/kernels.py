"""How compiled code is declared."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from semikhorn_dist.digests import source_digest

Function = TypeVar("Function", bound=Callable[..., object])


def kernel(**options: Any) -> Callable[[Callable[..., object]], Any]:
    """``numba.njit`` with a cache that is renewed whenever the kernel's file, or any that it imports, has changed.

    Numba itself watches only the kernel's own file, although it compiles in the functions and constants of others.
    """

    def declare(function: Callable[..., object]) -> Any:
        compiled: Any = numba.njit(cache=True, **options)(function)
        # There is no index where no folder can be written, or where compiling is switched off.
        if index := getattr(getattr(compiled, "_cache", None), "_cache_file", None):
            index._source_stamp = source_digest(function.__module__)
        return compiled

    return declare


def inlined(function: Function) -> Function:
    """An equation that kernels compile into themselves. It stays a plain function, and keeps its types for mypy."""
    return cast(Function, register_jitable(error_model="numpy", forceinline=True)(function))
