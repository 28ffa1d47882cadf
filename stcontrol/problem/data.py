"""Turn the numbers and functions that users give as data into UFL."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial, wraps
from numbers import Real
from typing import Any, Literal, TypeAlias

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from .. import arguments
from ..errors import InputError
from ..mesh.calculus import joined, split_coordinates
from .derivable import check_continuous, check_pointwise
from .expressions import without_own_variables
from .materials import ByMaterial, leaves
from .sampled import Sampled

_DIMENSIONS = (1, 2, 3)
_TRANSPORT = "capacity", "diffusion", "velocity"  # These may jump in u, as where a solid melts.

Datum: TypeAlias = float | Expr | Sampled | Callable[..., Any] | Mapping[Any, Any]
"""A number, a Firedrake Constant or Function, a Sampled array, or a function that returns UFL.
In the cells it may also be a dict with one of those for each material."""
Kind: TypeAlias = Literal["scalar", "vector", "tensor", "condition", "bound"]
"""What a datum gives. A vector has d components, and a tensor is a scalar or a d × d matrix.
A bound is a scalar that may be infinite."""
# Kernels are compiled for finite numbers, so this stands in for an infinite bound, which stays
# beyond `INFINITE` when it is weighted or scaled.
_CAP, INFINITE = 1e300, 1e200
LARGEST = 1e100
"""Of a law. The solver takes its square, times those of other sizes."""


class _Miscount(Exception):
    """A function gives too many values or too few."""


def evaluate(name: str, datum: Any, *, kind: Kind = "scalar", **variables: Expr) -> Expr:
    """Return the UFL that `datum` gives for `variables`. It may hold Functions on any mesh."""
    if isinstance(datum, tuple):
        return fd.Constant(datum)
    if not _is_function(datum):
        return ufl.as_ufl(datum)
    call = f"{name}({', '.join(variables)})"
    try:
        value = datum(*variables.values())
    except _Miscount as error:
        raise InputError(str(error)) from None
    except Exception as error:
        hint = _hint(error, variables, kind)
        raise InputError(f"{call} raised {type(error).__name__}: {error}\n{hint}") from error
    meshes = [mesh for given in variables.values() for mesh in ufl.domain.extract_domains(given)]
    value = _expression(call, value, kind, meshes)
    if "u" in variables:
        check_pointwise(call, value, variables["u"])
    dimensions = [len(variables["x"])] if "x" in variables else _DIMENSIONS
    check_shape(call, value.ufl_shape, kind, dimensions)
    return without_own_variables(value, *variables.values())


def capped(values: Any) -> Any:
    """Return an array of a bound with finite numbers in the place of infinities."""
    return np.clip(values, -_CAP, _CAP)


def store(frozen: object, **fields: object) -> None:
    """Put checked data into a frozen dataclass."""
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)


def checked(
    name: str,
    datum: object,
    variables: tuple[str, ...],
    kind: Kind = "scalar",
    components: int = 1,
    *,
    may_jump: bool = False,
) -> Any:
    """Return `datum` if it is a value, or a function of `variables`, that works for some d.

    Unless it `may_jump`, it is continuous in u.
    """
    if isinstance(datum, Mapping):
        check = partial(
            checked, variables=variables, kind=kind, components=components, may_jump=may_jump
        )
        return ByMaterial.checked(name, datum, check)
    if isinstance(datum, Sampled):
        check_shape(name, datum.shape, kind, _DIMENSIONS)
        if kind != "bound":
            datum.check_finite(name)
        return datum
    if isinstance(datum, Expr):
        check_shape(name, datum.ufl_shape, kind, _DIMENSIONS)
        return _expression(name, datum, kind, ())
    expected = f"a function {name.split()[-1]}({', '.join(variables)})"
    if kind not in ("scalar", "bound") and _is_array(datum):
        if _holds_ufl(datum):
            return checked(name, _tensor(name, datum), variables, kind)
        numbers = _numbers(name, datum)
        check_shape(name, np.shape(numbers), kind, _DIMENSIONS)
        return numbers
    if not callable(datum) or isinstance(datum, ufl.BaseForm):
        if not isinstance(arguments.unwrapped(datum), Real):
            hint = ". Give an array its grid with Sampled(values, axes)." * _is_array(datum)
            found = type(datum).__name__
            raise InputError(f"{name}: expected a number or {expected}, got {found}{hint}")
        check_shape(name, (), kind, _DIMENSIONS)
        return arguments.real(name, datum)
    if not accepts(datum, variables):
        found = str(inspect.signature(datum))
        raise InputError(f"{name} has the wrong arguments: expected {expected}, got {found}")
    errors = []
    for cell, dimension in ((ufl.pentatope, 4), (ufl.tetrahedron, 3), (ufl.triangle, 2)):
        mesh = ufl.Mesh(finat.ufl.VectorElement("P", cell, 1, dim=dimension))
        x, t = split_coordinates(mesh)
        symbols = {"x": x, "t": t, "u": joined([ufl.variable(t) for _ in range(components)])}
        try:
            evaluate(name, datum, kind=kind, **{key: symbols[key] for key in variables})
        except InputError as error:
            errors.append(error)
            continue
        if "u" in variables and not may_jump:
            others = {key: symbols[key] for key in variables[1:]}
            check_continuous(name, partial(_at_a_state, name, datum, others), mesh, components)
        return datum
    # An error that only comes of trying the wrong d is not the user's.
    raise min(errors, key=lambda k: _is_miscounted(k.__cause__))


def on_walls(name: str, datum: object, *, of_the_state: bool = False) -> Any:
    """Return a checked datum of a wall, which has no materials."""
    if isinstance(datum, Mapping):
        raise InputError(
            f"{name} is a dict, which only a datum of the cells may be. For walls that differ, "
            "give boundary a dict from wall marker to condition."
        )
    return checked_reaction(name, datum) if of_the_state else checked(name, datum, ("x", "t"))


def reaction_variables(reaction: object) -> tuple[str, ...]:
    """Return the names of the arguments that a reaction takes."""
    return ("u",) if accepts(reaction, ("u",)) else ("u", "x", "t")


def takes_the_state(law: object) -> bool:
    """Return whether a coefficient is a function of u or (u, x, t), in any material."""
    return any(map(_takes_the_state, leaves(law)))


def law_variables(law: object) -> tuple[str, ...]:
    """Return the names of the arguments of a coefficient that may depend on the state."""
    return reaction_variables(law) if _takes_the_state(law) else ("x", "t")


def checked_law(name: str, law: Any, kind: Kind, components: int) -> Any:
    """Return a datum of (x, t), or a function of a state with so many components."""
    if not accepts(law, variables := law_variables(law)):
        expected = f"a function of (u), (x, t) or (u, x, t), got {inspect.signature(law)}"
        raise InputError(f"{name} has the wrong arguments: expected {expected}")
    try:
        return checked(name, law, variables, kind, components, may_jump=name.startswith(_TRANSPORT))
    except InputError as error:
        if variables != ("u",) or not _is_named(law, 0, "x"):
            raise
        hint = "A function of one argument takes u. For one of the place, write (x, t)."
        raise InputError(f"{error}\n{hint}") from error.__cause__


def checked_reaction(name: str, reaction: Any, components: int = 1) -> Any:
    """Return a scalar function of a state with so many components, and perhaps of (x, t)."""
    if isinstance(reaction, Mapping):
        return ByMaterial.checked(name, reaction, partial(checked_reaction, components=components))
    if not accepts(reaction, variables := reaction_variables(reaction)):
        call = name.split()[-1]
        raise InputError(f"{name} has the wrong arguments: expected {call}(u) or {call}(u, x, t)")
    return checked(name, reaction, variables, components=components)


def entries(name: str, function: Any, count: int) -> list[Callable[..., Any]]:
    """Return a function for each of the values that this one gives."""

    def pick(index: int) -> Callable[..., Any]:
        @wraps(function, updated=())
        def picked(*variables: Expr) -> Any:
            values = function(*variables) if _is_function(function) else function
            is_vector = _is_array(values) or len(getattr(values, "ufl_shape", ())) == 1
            if not is_vector or len(values) != count:
                found = f"{len(values)} entries" if is_vector else "no list"
                raise _Miscount(f"{name} returns {found}, and the problem has components={count}")
            return values[index]

        return picked

    return list(map(pick, range(count)))


def on_a_vector(reaction: Any) -> Callable[..., Any]:
    """Return the function of a scalar u that calls this one with a vector of length one."""
    return wraps(reaction)(lambda u, *more: reaction(ufl.as_vector([u]), *more))


def accepts(datum: Any, variables: tuple[str, ...]) -> bool:
    """Return false for a function that cannot be called with so many arguments."""
    try:
        if _is_function(datum):
            inspect.signature(datum).bind(*variables)
    except TypeError:
        return False
    except ValueError:
        pass  # Some built-in functions have no signature. A trial judges them.
    return True


def check_shape(name: str, shape: tuple[int, ...], kind: Kind, dimensions: Sequence[int]) -> None:
    """Raise unless a value of this shape is of this kind for one of these d."""
    listed = " or ".join(map(str, dimensions))
    if kind == "vector":
        if shape not in [(d,) for d in dimensions]:
            found = f"has the shape {shape}" if shape else "is a scalar"
            raise InputError(f"{name} {found} and must be a vector of length d = {listed}")
    elif kind == "tensor":
        if shape not in [(), *((d, d) for d in dimensions)]:
            raise InputError(
                f"{name} has the shape {shape} and must be a scalar or a d × d matrix, "
                f"with d = {listed}"
            )
    elif shape:
        raise InputError(
            f"{name} has shape {shape} and must be a scalar. "
            "x is a vector also for d = 1: write x[0]."
        )


def _at_a_state(name: str, datum: Any, others: Mapping[str, Any], u: Expr) -> Expr:
    return evaluate(name, datum, u=u, **others)


def _is_function(datum: object) -> bool:
    return callable(datum) and not isinstance(datum, Expr)


def _takes_the_state(law: Any) -> bool:
    if not _is_function(law):
        return False
    if not accepts(law, ("x", "t")):
        return accepts(law, reaction_variables(law))
    # Both fit `lambda u, k=k` and `lambda x, t=0`, so only the names can tell them apart.
    is_of_the_place = _is_named(law, 0, "x", "X", "_") or _is_named(law, 1, "t", "time", "_", "_t")
    return accepts(law, ("u",)) and not is_of_the_place and _has_a_default(law)


def _parameters(function: Any) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except ValueError:
        return []


def _is_named(function: Any, place: int, *names: str) -> bool:
    return any(k.name in names for k in _parameters(function)[place : place + 1])


def _has_a_default(function: Any) -> bool:
    return any(k.default is not k.empty for k in _parameters(function)[1:2])


def _is_array(value: object) -> bool:
    return isinstance(arguments.unwrapped(value), tuple | list | np.ndarray)


def _holds_ufl(value: Any) -> bool:
    return (
        any(map(_holds_ufl, arguments.unwrapped(value)))
        if _is_array(value)
        else isinstance(value, Expr)
    )


def _numbers(name: str, array: Any) -> Any:
    """Return a vector or a matrix of numbers as tuples."""
    if not _is_array(array):
        return arguments.real(name, array)
    rows = tuple(
        _numbers(f"{name}[{i}]", item) for i, item in enumerate(arguments.unwrapped(array))
    )
    if len(set(map(np.shape, rows))) > 1:
        raise InputError(f"{name} has rows of different lengths")
    return rows


def _tensor(name: str, value: Any) -> Any:
    if not _is_array(value):
        return arguments.unwrapped(value)
    try:
        return ufl.as_tensor([_tensor(name, item) for item in value])
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(f"{name} is no vector or matrix: {error}") from None


def _expression(name: str, value: Any, kind: Kind, allowed_meshes: Sequence[ufl.Mesh]) -> Expr:
    value = _tensor(name, value) if kind in ("vector", "tensor") else arguments.unwrapped(value)
    if isinstance(value, int | float) and not isinstance(value, bool):
        value = ufl.as_ufl(value)
    if kind == "condition":
        if not isinstance(value, ufl.classes.Condition):
            raise InputError(
                f"{name} must be a UFL condition, such as x[0] < 0.5 or And(t > 0.2, t < 0.4)"
            )
    elif isinstance(value, bool | ufl.classes.Condition):
        raise InputError(f"{name} is a condition, not a value. Write conditional(condition, 1, 0).")
    if not isinstance(value, Expr) or value.ufl_free_indices:
        raise InputError(f"{name} is a {type(value).__name__}, not a number or a UFL expression")
    infinities = {}
    for terminal in traverse_unique_terminals(value):
        is_foreign = any(mesh not in allowed_meshes for mesh in terminal.ufl_domains())
        if is_foreign and not isinstance(terminal, fd.Function):
            raise InputError(
                f"{name} holds the coordinates of a mesh. A problem is solved on several meshes, "
                "so write it as a function of its own arguments."
            )
        if isinstance(terminal, ufl.classes.ComplexValue):
            raise InputError(f"{name} holds the complex number {terminal}")
        if isinstance(terminal, ufl.classes.RealValue) and not math.isfinite(terminal.value()):
            if kind != "bound" or math.isnan(terminal.value()):
                raise InputError(f"{name} holds a NaN{' or an infinity' * (kind != 'bound')}")
            infinities[terminal] = ufl.as_ufl(math.copysign(_CAP, terminal.value()))
    return ufl.replace(value, infinities) if infinities else value


def _is_miscounted(error: BaseException | None) -> bool:
    """Return whether a user's function took x or u to have another length."""
    if isinstance(error, InputError):
        return _is_miscounted(error.__cause__)
    return isinstance(error, IndexError) or "unpack" in str(error)


def _hint(error: Exception, variables: dict[str, Expr], kind: Kind) -> str:
    is_miscounted = _is_miscounted(error)
    if is_miscounted and "u" in variables and variables["u"].ufl_shape:
        return f"u has an entry for each of the components, here {len(variables['u'])}."
    if is_miscounted and "x" in variables:
        return f"x holds the spatial coordinates alone, here {len(variables['x'])}."
    if kind == "condition":
        return "Join conditions with Firedrake's And, Or and Not, and not with and, & or a < x < b."
    return (
        "The arguments are UFL expressions. Use UFL's functions (from firedrake import exp, sin, "
        "sqrt, max_value, conditional), not those of numpy or math, nor Python's if, min or max. "
        "x is a vector: write x[0]."
    )
