"""Writing that leaves either the old file or the whole new one, never a part."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from evmpi.model.errors import InputError


def check_writable(path: str | Path) -> None:
    """Refuse a file that could not be written, before any work is spent on it. Writes nothing."""
    target = Path(os.path.realpath(path))
    try:
        if target.is_dir():
            raise InputError(f"{path}: is a folder; name a file to write")
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: is not an ordinary file, so it cannot be replaced")
        folder = next(parent for parent in target.parents if parent.exists())
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror})") from None
    if not folder.is_dir():
        raise InputError(f"{path}: cannot be written, because {folder} is a file")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{path}: cannot be written, because {folder} is read-only")


@contextmanager
def atomic_path(path: str | Path, *, sync: bool = True) -> Iterator[Path]:
    """Give a temporary name to write to, which becomes `path` if the block ends without an error.

    Missing folders are made. `sync` waits for the disk, so that the file also survives a power cut.
    """
    check_writable(path)
    target = Path(os.path.realpath(path))  # write through a link, not over it
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = _beside(target)
    try:
        yield temporary
        if sync:
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode & 0o777)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: str | Path, text: str, *, sync: bool = True) -> None:
    with atomic_path(path, sync=sync) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


@contextmanager
def atomic_folder(path: str | Path) -> Iterator[Path]:
    """Give an empty folder to fill, which then replaces the folder at `path` and all that is in it."""
    target = Path(os.path.realpath(path))
    check_writable(target / "file")
    temporary, old = (_beside(target) for _ in range(2))
    temporary.mkdir(parents=True)
    try:
        yield temporary
        if target.exists():
            target.rename(old)
        temporary.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        for leftover in (temporary, old):
            shutil.rmtree(leftover, ignore_errors=True)


def refuse_overwriting(source: str | Path, target: str | Path) -> None:
    if os.path.exists(source) and os.path.exists(target) and os.path.samefile(source, target):
        raise InputError(f"{target}: is the file being read; name another to write")


def _beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.part")
