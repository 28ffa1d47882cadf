"""Data that are given for each material, which is a marker of a mesh's cells."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from .. import arguments
from ..errors import InputError

Marker = int | str


class ByMaterial(Mapping[Marker, Any]):
    """A checked dict from the number or the name of a cell marker to a datum."""

    def __init__(self, entries: Mapping[Marker, Any]) -> None:
        self._entries = dict(entries)

    @classmethod
    def checked(
        cls, name: str, given: Mapping[Any, Any], check: Callable[[str, Any], Any]
    ) -> "ByMaterial":
        """Return a copy with what `check` makes of each entry."""
        if not given:
            raise InputError(f"{name} is an empty dict: expected an entry for each material")
        entries = {}
        for key, datum in given.items():
            if isinstance(datum, Mapping):
                raise InputError(f"{name}[{key!r}] is a dict within a dict by material")
            entries[arguments.marker(f"{name} material", key)] = check(f"{name}[{key!r}]", datum)
        return cls(entries)

    def mapped(self, change: Callable[[Any], Any]) -> "ByMaterial":
        """Return the dict with the `change` of each entry."""
        return ByMaterial({key: change(datum) for key, datum in self.items()})

    def __getitem__(self, key: Marker) -> Any:
        return self._entries[key]

    def __iter__(self) -> Iterator[Marker]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __hash__(self) -> int:
        return hash(frozenset(self._entries))

    def __repr__(self) -> str:
        return repr(self._entries)


def leaves(datum: Any) -> list[Any]:
    """Return the data of all materials, or the one datum."""
    return list(datum.values()) if isinstance(datum, ByMaterial) else [datum]
