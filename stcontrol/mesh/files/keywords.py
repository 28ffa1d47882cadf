"""The lines of an Abaqus file, sorted under their keywords."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ...errors import InputError
from .markup import decoded, referred_to

_WITH_THE_MESH = ("INCLUDE", "NODE", "ELEMENT", "ELSET")  # Other keywords' files are not needed.


@dataclass(frozen=True)
class Keyword:
    """Its name and those of its `options` are in capitals and without blanks."""

    name: str
    options: dict[str, str]
    rows: list[list[str]]

    def __getitem__(self, option: str) -> str:
        if option not in self.options:
            raise InputError(f"its {self} lacks {option}=")
        return self.options[option]

    def __str__(self) -> str:
        return f"keyword *{self.name}"


def keywords(path: Path) -> list[Keyword]:
    """Return those of a file, and of the files that it includes."""
    found: list[Keyword] = []
    for line in _lines(path, ()):
        if isinstance(line, Keyword):
            found.append(line)
        elif found:
            found[-1].rows.append(line)
    if not found:
        raise InputError("it has no keyword such as *Node, so it is no Abaqus file")
    return found


def _lines(path: Path, callers: tuple[Path, ...]) -> Iterator[Keyword | list[str]]:
    if path.resolve() in callers:
        raise InputError("it includes itself")
    stripped = (line.strip() for line in decoded(path.read_bytes()).splitlines())
    lines = [line for line in stripped if line and not line.startswith("**")][::-1]
    while lines:
        if not (line := lines.pop()).startswith("*"):
            yield _items(line)
            continue
        while (
            line.endswith(",")
            and lines
            and re.match(r"[^*,]*=|(?i:generate|internal)\b", lines[-1])
        ):
            line += lines.pop()
        name, *rest = (item.partition("=") for item in _items(line[1:]))
        options = {"".join(key.upper().split()): value.strip() for key, _, value in rest}
        keyword = Keyword("".join(name[0].upper().split()), options, [])
        if keyword.name != "INCLUDE":
            yield keyword
        if "INPUT" in options and keyword.name in _WITH_THE_MESH:
            with referred_to(other := path.parent / options["INPUT"].replace("\\", "/")):
                included = list(_lines(other, (*callers, path.resolve())))
            yield from included


def _items(line: str) -> list[str]:
    """Split at the commas that are not in quotes, and drop the quotes."""
    line = line.rstrip(", \t")
    if '"' not in line:
        return [item.strip() for item in line.split(",")]
    return [item.strip().replace('"', "") for item in re.findall(r'(?:[^,"]|"[^"]*")+', line)]
