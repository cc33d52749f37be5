"""How evmpi compiles its inner loops."""

import os
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile on first use and keep the machine code on disk. Arithmetic stays exact to IEEE 754.

    Numba keeps it beside the source, or else in the user's cache folder.
    """
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy")(function))
    except RuntimeError:  # neither can be written, as in a container with no home
        numba.config.CACHE_DIR = _private_temporary_folder()  # type: ignore[attr-defined]
        return cast(Function, numba.njit(cache=True, error_model="numpy")(function))


def inlined(function: Function) -> Function:
    """A part of a compiled function, which is compiled and cached with it."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


def _private_temporary_folder() -> str:
    """The same from run to run, unless someone else could have put code there."""
    folder = Path(tempfile.gettempdir(), f"evmpi-cache-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    is_private = found.st_uid == os.getuid() and stat.S_ISDIR(found.st_mode) and not found.st_mode & 0o077
    return str(folder) if is_private else tempfile.mkdtemp(prefix="evmpi-cache-")
