"""Turn the numbers and functions that users give as data into UFL."""

import inspect
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import finat.ufl
import firedrake as fd
import ufl
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from . import arguments
from .errors import InputError

Datum: TypeAlias = float | Expr | Callable[..., Any]
"""A number, a Firedrake Constant, or a function that returns UFL."""


def split_coordinates(mesh: ufl.Mesh) -> tuple[Expr, Expr]:
    """Return (x, t): the spatial vector and the time, which is the last coordinate."""
    *space, time = ufl.SpatialCoordinate(mesh)
    return ufl.as_vector(space), time


def evaluate(name: str, datum: Any, **variables: Expr) -> Expr:
    """Return the scalar UFL expression that `datum` gives for `variables`."""
    if not _is_function(datum):
        return ufl.as_ufl(datum)
    call = f"{name}({', '.join(variables)})"
    try:
        value = datum(*variables.values())
    except Exception as error:
        hint = _hint(error, variables)
        raise InputError(f"{call} raised {type(error).__name__}: {error}\n{hint}") from error
    return _scalar(call, value, ufl.domain.extract_domains(next(iter(variables.values()))))


def checked(name: str, datum: object, variables: tuple[str, ...]) -> Any:
    """Return `datum` if it is a number or a function of `variables` that works for some d."""
    if isinstance(datum, Expr):
        return _scalar(name, datum, ())
    expected = f"a function {name.split()[-1]}({', '.join(variables)})"
    if not callable(datum):
        if not isinstance(arguments.unwrapped(datum), int | float):
            raise InputError(f"{name}: expected a number or {expected}, got {type(datum).__name__}")
        return arguments.real(name, datum)
    try:
        inspect.signature(datum).bind(*variables)
    except TypeError as error:
        raise InputError(f"{name} has the wrong arguments: expected {expected}; {error}") from None
    except ValueError:
        pass  # Some built-in functions have no signature. The trial below judges them.
    errors = []
    for cell, dimension in ((ufl.tetrahedron, 3), (ufl.triangle, 2)):
        x, t = split_coordinates(ufl.Mesh(finat.ufl.VectorElement("P", cell, 1, dim=dimension)))
        symbols = {"x": x, "t": t, "u": ufl.variable(t)}
        try:
            evaluate(name, datum, **{variable: symbols[variable] for variable in variables})
        except InputError as error:
            errors.append(error)
        else:
            return datum
    raise errors[0]


def frozen(expression: Expr) -> Expr:
    """Return the expression with copies of its Constants, which the user may change later."""
    constants = [k for k in traverse_unique_terminals(expression) if isinstance(k, fd.Constant)]
    copies = {k: fd.Constant(k.values().reshape(k.ufl_shape).copy()) for k in constants}
    return ufl.replace(expression, copies) if copies else expression


def _is_function(datum: object) -> bool:
    return callable(datum) and not isinstance(datum, Expr)


def _scalar(name: str, value: object, allowed_meshes: tuple[ufl.Mesh, ...]) -> Expr:
    value = arguments.unwrapped(value)
    if isinstance(value, int | float) and not isinstance(value, bool):
        value = ufl.as_ufl(value)
    if isinstance(value, bool | ufl.classes.Condition):
        raise InputError(f"{name} is a condition, not a value. Write conditional(condition, 1, 0).")
    if not isinstance(value, Expr):
        raise InputError(f"{name} is a {type(value).__name__}, not a number or a UFL expression")
    if value.ufl_shape or value.ufl_free_indices:
        raise InputError(
            f"{name} has shape {value.ufl_shape} and must be a scalar. "
            "x is a vector also for d = 1: write x[0]."
        )
    for terminal in traverse_unique_terminals(value):
        if any(mesh not in allowed_meshes for mesh in terminal.ufl_domains()):
            raise InputError(
                f"{name} holds a Function or the coordinates of a mesh. A problem is solved on "
                "several meshes, so write it as a function of its own arguments alone."
            )
        if isinstance(terminal, ufl.classes.ComplexValue):
            raise InputError(f"{name} holds the complex number {terminal}")
        if isinstance(terminal, ufl.classes.RealValue) and not math.isfinite(terminal.value()):
            raise InputError(f"{name} holds a NaN or an infinity")
    return value


def _hint(error: Exception, variables: dict[str, Expr]) -> str:
    if "x" in variables and (isinstance(error, IndexError) or "unpack" in str(error)):
        return f"x holds the spatial coordinates alone, here {len(variables['x'])}."
    return (
        "The arguments are UFL expressions. Use UFL's functions (from firedrake import exp, sin, "
        "sqrt, max_value, conditional), not those of numpy or math, nor Python's if, min or max. "
        "x is a vector: write x[0]."
    )
