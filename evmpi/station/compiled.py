"""How evmpi compiles its inner loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile on first use and keep the machine code on disk. Arithmetic stays exact to IEEE 754."""
    return cast(Function, numba.njit(cache=True, error_model="numpy")(function))


def inlined(function: Function) -> Function:
    """A part of a compiled function, which is compiled and cached with it."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))
