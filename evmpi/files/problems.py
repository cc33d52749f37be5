"""Collecting every fault of an input, so that they are all reported at once."""

import difflib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

import numpy as np

from evmpi.model.columns import Ints
from evmpi.model.errors import InputError

LISTED_ROWS = 25
"""How many rows with one and the same fault are listed before the rest are counted."""

_SEARCHED_NAMES = 20_000


class Problems:
    """Faults, which stop the run, and notes, which are only told."""

    def __init__(self) -> None:
        self.faults: list[str] = []
        self.notes: list[str] = []

    def add(self, sentence: str) -> None:
        self.faults.append(sentence)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def add_rows(self, source: str, rows: Ints, sentence: Callable[[int], str]) -> None:
        self.faults += [sentence(row) for row in rows[:LISTED_ROWS].tolist()]
        if len(rows) > LISTED_ROWS:
            self.add(f"{source}: {len(rows) - LISTED_ROWS:,} more rows have the same fault")

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Keep an InputError of the block, and go on after it."""
        try:
            yield
        except InputError as error:
            self.faults += error.problems

    def raise_any(self) -> None:
        if self.faults:
            raise InputError(*dict.fromkeys(self.faults))


def quoted(value: object) -> str:
    """A user's text for a message: short, on one line, and with no control characters."""
    text = str(value)
    text = text if len(text) <= 60 else text[:57] + "..."
    return '"' + "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text) + '"'


def listed(names: Sequence[object] | np.ndarray, most: int = 8) -> str:
    shown = ", ".join(quoted(name) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def closest(word: str, names: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The name that `word` is most likely a slip for. Case, spacing and leading zeros count least."""
    by_outline = {_outline(name): str(name) for name in islice(names, _SEARCHED_NAMES)}
    outline = _outline(word)
    if outline in by_outline:
        return by_outline[outline]
    matches = difflib.get_close_matches(outline, by_outline, 1, cutoff)
    return by_outline[matches[0]] if matches else None


def did_you_mean(word: str, names: Iterable[str]) -> str:
    """A hint to end a sentence with, or nothing."""
    match = closest(word, names)
    return "" if match is None else f" (did you mean {quoted(match)}?)"


def _outline(name: str) -> str:
    return re.sub(r"[\W_]+|(?<!\d)0+(?=\d)", "", name[:100].casefold())
