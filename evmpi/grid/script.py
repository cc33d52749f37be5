"""Turn an OpenDSS model's files into one list of commands that only describe a circuit.

OpenDSS scripts can write files, open viewers, load libraries and start programs. So OpenDSS never sees a
file of the model: it is handed the commands that are known to be harmless, one at a time.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from evmpi.model.errors import InputError


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


MOST_PROBLEMS = 20
CIRCUIT_COMMANDS = _words(
    "enable disable open close calcvoltagebases setkvbase buildy makebuslist makeposseq reprocessbuses "
    "setloadandgenkv var"
)
# These change the circuit in ways that need what is left out, such as meters.
REFUSED_COMMANDS = _words(
    "allocateloads capacity distribute estimate obfuscate reconductor reduce remove rephase"
)
CIRCUIT_OPTIONS = _words(
    "allocationfactors basefrequency cfactors cktmodel controlmode defaultbasefrequency earthmodel frequency "
    "loadmult longlinecorrection voltagebases"
)
CIRCUIT_CLASSES = _words(
    "capacitor capcontrol circuit cndata growthshape line linecode linegeometry linespacing load loadshape "
    "reactor regcontrol swtcontrol transformer tsdata vsource wiredata xfmrcode"
)
# These do not change a steady power flow. Fuses, relays and reclosers are taken to stay closed.
IDLE_CLASSES = _words(
    "energymeter fuse monitor priceshape recloser relay sensor spectrum tcc_curve tshape xycurve"
)
_VALUE = r"""\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|"[^"]*"?|'[^']*'?|(?:(?!//)[^\s,=!])+"""
_FIELD = re.compile(rf"(!|//).*|(?:({_VALUE})\s*=\s*)?({_VALUE})")
FILE_REFERENCE = re.compile(r"""\b((?:pqcsv|csv|sng|dbl)?file\s*=\s*)("[^"]*"|'[^']*'|[^\s,)\]}]+)""", re.I)


class Field(NamedTuple):
    name: str  # in lower case; empty for a value given by position
    value: str  # without its quotes or brackets
    text: str


@dataclass(frozen=True)
class Command:
    text: str
    place: str  # file and line
    folder: Path | None  # where the files that it names are
    is_shape: bool = False


class ScriptReader:
    """OpenDSS takes any unambiguous start of a word, so it lends its own lists of commands and options."""

    def __init__(self, command_names: Sequence[str], option_names: Sequence[str]) -> None:
        self._command_names = [name.lower() for name in command_names]
        self._option_names = [name.lower() for name in option_names]
        self._commands: list[Command] = []
        self._problems: list[str] = []
        self._open_files: list[Path] = []
        self._class = ""  # of the object that a continuation line goes on with

    def read(self, model: Path | str) -> list[Command]:
        """The commands of a master file, or of a script's text."""
        if isinstance(model, Path):
            self._include(model, str(model))
        else:
            self._read_lines(model, "the feeder's model", None)
        if self._problems:
            unlisted = len(self._problems) - MOST_PROBLEMS
            more = [f"and {unlisted} more problems in the model"] if unlisted > 0 else []
            raise InputError(*self._problems[:MOST_PROBLEMS], *more)
        return self._commands

    def _include(self, path: Path, place: str) -> None:
        where = "" if place == str(path) else f"{place}: "
        if not path.is_file():
            self._problems.append(f"{where}{path} is not a file")
        elif path.resolve() in self._open_files:
            self._problems.append(f"{where}{path} includes itself")
        else:
            self._open_files.append(path.resolve())
            self._read_lines(_decode(path.read_bytes()), str(path), path.parent)
            self._open_files.pop()

    def _read_lines(self, text: str, name: str, folder: Path | None) -> None:
        for number, fields in _statements(text):
            place = f"{name}, line {number}"
            if fields[0].name:  # the short form of Edit, as in Line.a.length=2
                *target, first = fields[0].name.split(".")
                rest = [Field(first, fields[0].value, f"{first}={fields[0].text.split('=', 1)[1]}")]
                verb, rest = "edit" if target else "more", rest + fields[1:]
                if target:
                    owner = ".".join(target if len(target) > 1 else [self._class, *target])
                    rest.insert(0, Field("", owner, f'"{owner}"'))
            else:
                verb, rest = _complete(fields[0].value.lower(), self._command_names), fields[1:]
            if verb in ("redirect", "compile", "cd") and rest and folder is not None:
                path = find_file(folder, rest[0].value)
                if verb != "cd":
                    self._include(path, place)
                folder = {"redirect": folder, "compile": path.parent, "cd": path}[verb]
            else:
                self._take(verb, rest, Command(fields[0].text, place, folder))

    def _take(self, verb: str, fields: list[Field], at: Command) -> None:
        def keep(*words: str, is_shape: bool = False) -> None:
            self._commands.append(Command(" ".join(words), at.place, at.folder, is_shape))

        if verb in ("new", "edit", "batchedit", "select", "more", "m", "~"):
            goes_on = verb in ("more", "m", "~")
            if not goes_on:
                target = fields[0].value if fields else ""
                if "." in target or verb == "new":
                    self._class = target.split(".")[0].lower()
                if self._class not in CIRCUIT_CLASSES | IDLE_CLASSES:
                    self._problems.append(f"{at.place}: {_unsupported(target, self._class)}")
            if self._class in CIRCUIT_CLASSES:
                kept = [field.text for field in fields if self._is_harmless(field, at.place)]
                keep("~" if goes_on else verb, *kept, is_shape=self._class == "loadshape")
        elif verb in ("set", "solve"):
            options = [(_complete(field.name, self._option_names), field) for field in fields if field.name]
            if kept := [field.text for option, field in options if option in CIRCUIT_OPTIONS]:
                keep("set", *kept)
            if verb == "solve":
                keep("solve")
        elif verb in ("clear", "clearall"):
            self._commands.clear()
        elif verb in CIRCUIT_COMMANDS:
            if not fields or fields[0].value.split(".")[0].lower() not in IDLE_CLASSES:
                keep(verb, *(field.text for field in fields))
        elif verb in REFUSED_COMMANDS or verb in ("redirect", "compile"):
            self._problems.append(f'{at.place}: the command "{verb}" is not supported here')
        elif verb not in self._command_names:
            self._problems.append(f"{at.place}: {at.text[:40]!r} is not an OpenDSS command")

    def _is_harmless(self, field: Field, place: str) -> bool:
        if self._class == "capcontrol" and field.name.startswith("u"):
            self._problems.append(f"{place}: a control that loads a library is not supported")
        elif self._class == "capcontrol" and not field.name and not field.value.lower().startswith("capc"):
            self._problems.append(f'{place}: name the property that "{field.value}" sets')
        elif self._class != "loadshape" and FILE_REFERENCE.search(field.text):
            self._problems.append(f"{place}: only load shapes may take their values from a file")
        saves = field.name == "action" and field.value.lower() in ("dblsave", "sngsave")
        return not saves and field.name not in ("debugtrace", "spectrum")


def find_file(folder: Path, name: str) -> Path:
    """Models are mostly written on Windows, so backslashes and the wrong case are accepted."""
    path = folder
    for part in Path(name.replace("\\", "/")).parts:
        if not (path / part).exists() and path.is_dir():
            part = next((entry.name for entry in path.iterdir() if entry.name.lower() == part.lower()), part)
        path = path / part
    return path


def _decode(raw: bytes) -> str:
    if raw[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return raw.decode("utf-16", errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _statements(text: str) -> Iterator[tuple[int, list[Field]]]:
    in_comment = False
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text.replace("\x1a", "")), start=1):
        line = line.strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
            continue
        fields = [
            Field(_unquote(match[2] or "").lower(), _unquote(match[3]), match[0])
            for match in _FIELD.finditer("~ " + line[1:] if line.startswith("~") else line)
            if not match[1]
        ]
        if fields:
            yield number, fields


def _unquote(text: str) -> str:
    return text[1:].rstrip("\"')]}") if text[:1] in "\"'([{" else text


def _complete(word: str, names: list[str]) -> str:
    if not word or word in names:
        return word
    return next((name for name in names if name.startswith(word)), word)


def _unsupported(target: str, kind: str) -> str:
    advice = "; list it in generators.csv instead" if kind in ("generator", "pvsystem") else ""
    return f'the element "{target}" is of a kind that is not supported{advice}'
