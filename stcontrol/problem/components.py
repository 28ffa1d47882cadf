"""Share the data of a system among its components."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from numbers import Real
from operator import itemgetter
from typing import Any

import numpy as np
from ufl.core.expr import Expr

from .. import arguments
from ..errors import InputError
from . import data
from .materials import ByMaterial
from .sampled import Sampled

Check = Callable[[str, Any], Any]
_OF_THE_CONTROL = ("rho", "mu", "bounds", "control_region")
_MAY_BE_VECTORS = ("target", "terminal_target", "initial", "source", "mu", "control", "capacity")
_NOT_OF_THE_CELLS = ("rho", "terminal_weight", "boundary", "control_region", "observation_region")


class Each(tuple[Any, ...]):
    """A datum with an entry for each component."""


def entry(datum: Any, component: int) -> Any:
    """Return what a checked datum is for one component."""
    return datum[component] if isinstance(datum, Each) else datum


def shared(name: str, datum: Any, check: Check, count: int, controlled: Sequence[int]) -> Any:
    """Return the checked datum: one for all components, or `Each`."""
    if name == "boundary" and isinstance(datum, Mapping) and any(map(_is_list, datum.values())):
        walls = {m: _counted(f"{name}[{m!r}]", k, count) for m, k in datum.items() if _is_list(k)}
        own = ({m: k[c] for m, k in walls.items()} for c in range(count))
        datum = [None if None in k.values() else {**datum, **k} for k in own]
    if isinstance(datum, Mapping) and name not in _NOT_OF_THE_CELLS:
        datum = _by_component(name, datum, count, controlled)
    if not _has_entries(name, datum, count):
        try:
            return check(name, datum)
        except InputError:
            may_split = name in _MAY_BE_VECTORS or (
                name == "diffusion" and data.takes_the_state(datum)
            )
            if count == 1 or not may_split or not (parts := _split(name, datum, count)):
                raise
            datum = parts
    datum = _for_all(name, datum, count, controlled)
    entries = Each(
        None
        if item is None and name in _OF_THE_CONTROL and c not in controlled
        else check(f"{name}[{c}]", item)
        for c, item in enumerate(_counted(name, datum, count))
    )
    return entries if count > 1 else check(name, entries[0])


def reaction_entries(reaction: Any, count: int) -> list[Any]:
    """Return a scalar datum for each equation. It takes u, which in a system is a vector."""
    if reaction is None:
        return [0] * count
    if isinstance(reaction, Each):
        return list(reaction)
    return [reaction] if count == 1 else data.entries("reaction", reaction, count)


def checked_reactions(reaction: Any, count: int) -> Any:
    """Return the reaction of a problem. That of one component may be written for a vector."""
    if isinstance(reaction, Mapping):
        own = ByMaterial.checked("reaction", reaction, partial(_of_a_material, count=count))
        each = Each(own.mapped(itemgetter(c)) for c in range(count))
        return each if count > 1 else each[0]
    if _is_list(reaction):
        listed = enumerate(_counted("reaction", reaction, count))
        each = Each(data.checked_reaction(f"reaction[{c}]", k, count) for c, k in listed)
        return each if count > 1 else each[0]
    if count > 1:
        for part in reaction_entries(reaction, count):
            data.checked_reaction("reaction", part, count)
        return reaction
    try:
        return data.checked_reaction("reaction", reaction)
    except InputError:
        with suppress(InputError):
            (part,) = data.entries("reaction", reaction, 1)
            return data.checked_reaction("reaction", data.on_a_vector(part))
        raise


@contextmanager
def about(component: int, count: int) -> Iterator[None]:
    """Let an InputError say which component of a system it is about."""
    try:
        yield
    except InputError as error:
        if count == 1:
            raise
        raise InputError(f"component {component}: {error}") from error.__cause__


def _of_a_material(name: str, reaction: Any, count: int) -> list[Any]:
    """Return the checked `reaction_entries` of one material."""
    try:
        if not callable(reaction) and not _is_list(reaction):
            reaction = [0 if reaction is None else reaction] * count
        return reaction_entries(checked_reactions(reaction, count), count)
    except InputError as error:
        raise InputError(str(error).replace("reaction", name, 1)) from error.__cause__


def _by_component(
    name: str, datum: Mapping[Any, Any], count: int, controlled: Sequence[int]
) -> Any:
    """Turn a dict by material whose entries are lists into a list of dicts."""
    lists = {
        m: _counted(f"{name}[{m!r}]", _for_all(name, k, count, controlled), count)
        for m, k in datum.items()
        if _has_entries(name, k, count)
    }
    if not lists:
        return datum
    own = ({**datum, **{m: k[c] for m, k in lists.items()}} for c in range(count))
    return Each(None if all(v is None for v in k.values()) else k for k in own)


def _for_all(name: str, listed: Any, count: int, controlled: Sequence[int]) -> Any:
    """Fill up a list that has an entry for each controlled component alone."""
    if name in _OF_THE_CONTROL and len(listed) == len(controlled) != count:
        return [listed[controlled.index(c)] if c in controlled else None for c in range(count)]
    return listed


def _is_list(value: object) -> bool:
    return isinstance(arguments.unwrapped(value), tuple | list | np.ndarray)


def _has_entries(name: str, datum: Any, count: int) -> bool:
    """Tell a list over the components from a datum that is a list itself."""
    if not _is_list(datum := arguments.unwrapped(datum)) or (count == 1 and len(datum) != 1):
        return False
    if isinstance(datum, Each):
        return True
    if name.endswith("bounds"):
        dicts = (k.values() for k in datum if isinstance(k, Mapping))
        return any(map(_is_list, chain(datum, *dicts)))
    if name == "velocity":
        items = map(arguments.unwrapped, datum)
        return not all(isinstance(k, Real) or getattr(k, "ufl_shape", None) == () for k in items)
    if name == "diffusion":  # The entries of a matrix are rows.
        return not all(_is_list(row) and not any(map(_is_list, row)) for row in datum)
    if name.endswith("region"):
        return not all(isinstance(arguments.number(k), int | float | str) for k in datum)
    return True


def _counted(name: str, datum: Any, count: int) -> list[Any]:
    if len(datum) != count:
        raise InputError(
            f"{name} has {len(datum)} entries, and the problem has components={count}. "
            "Give one for each component, or one datum for all."
        )
    return list(map(arguments.unwrapped, arguments.unwrapped(datum)))


def _split(name: str, datum: Any, count: int) -> list[Any]:
    """Return the entries of a datum whose values are vectors, and none for any other."""
    if isinstance(datum, Sampled):
        columns = np.moveaxis(datum.values, -1, 0) if len(datum.shape) == 1 else ()
        return [Sampled(values, datum.axes) for values in columns]
    if isinstance(datum, Expr):
        return list(datum) if len(datum.ufl_shape) == 1 else []
    return data.entries(name, datum, count) if callable(datum) else []
