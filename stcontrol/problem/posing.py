"""The first step of every call: a problem meets a mesh, and all its ranks must mean the same."""

import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating
from ufl.core.expr import Expr

from .. import arguments
from ..backend.assembly import on_compilation
from ..errors import InputError
from ..mesh.domain import Domain
from ..progress import Progress
from ..ranks import shown, together
from . import data
from .expressions import checksums, depth
from .problem import Problem, as_it_stands, reaction_variables
from .sampled import Sampled

_KINDS: dict[str, data.Kind] = {"diffusion": "tensor", "velocity": "vector"}
_KINDS |= {"control_region": "condition", "observation_region": "condition"}
_DEEP = 50  # Python's stack holds expressions that are nested far deeper.


@contextmanager
def posed(
    problem: object, mesh: object, progress: bool = False, callback: Any = None, **more: Any
) -> Iterator[tuple[Problem, Domain, Progress]]:
    """Lend the problem as it stands now, the mesh's Domain and the call's log.

    pyadjoint's tape is paused meanwhile. `more` are further data of (x, t) that belong to the call.
    """
    with stop_annotating():
        domain = Domain.of(mesh)
        with together(domain.comm) as same:
            problem, log = as_it_stands(problem), Progress(domain.comm, progress, callback)
            more = {name: data.checked(name, datum, ("x", "t")) for name, datum in more.items()}
            if domain.comm.size > 1:
                same |= {name: _summary(k) for name, k in _evaluated(problem, domain, more).items()}
        try:
            with on_compilation(log.compiling):
                yield problem, domain, log
        except RecursionError:
            depths = {name: depth(k) for name, k in _evaluated(problem, domain, more).items()}
            if depths[name := max(depths, key=depths.__getitem__)] < _DEEP:
                raise
            raise InputError(
                f"{name} is nested {depths[name]} deep, which is too much for the form compiler. "
                "Each term of a sum adds a level. Compute it with NumPy, and pass "
                "Sampled(values, axes)."
            ) from None


def _evaluated(problem: Problem, domain: Domain, more: Mapping[str, Any]) -> dict[str, Any]:
    """Return all data by their names, with functions turned into UFL."""
    given = {name: k for name, k in vars(problem).items() if name not in ("bounds", "boundary")}
    given |= {f"bounds[{i}]": bound for i, bound in enumerate(problem.bounds)} | dict(more)
    walls = problem.boundary if isinstance(problem.boundary, Mapping) else {None: problem.boundary}
    for marker, condition in walls.items():
        wall = "boundary" if marker is None else f"boundary[{marker}]"
        given[wall] = type(condition).__name__
        given |= {f"{wall} {name}": datum for name, datum in vars(condition).items()}
    symbols = {"u": ufl.variable(domain.t), "x": domain.x, "t": domain.t}
    for name, datum in given.items():
        if callable(datum) and not isinstance(datum, Expr):
            names = ("x",) if name in ("initial", "terminal_target") else ("x", "t")
            variables: dict[str, Any] = {
                key: symbols[key]
                for key in (reaction_variables(datum) if name == "reaction" else names)
            }
            given[name] = data.evaluate(name, datum, kind=_KINDS.get(name, "scalar"), **variables)
    return given


def _summary(value: object) -> object:
    """Return what tells a datum from others, and is the same on ranks that mean the same."""
    if isinstance(value, Sampled):
        return f"{value} with the checksum {_checksum(value.values, *value.axes)}"
    if not isinstance(value, Expr):
        return value
    if arguments.is_constant(value) and not value.ufl_shape:
        return arguments.number(value)
    return f"an expression with the checksum {checksums(value, _leaf)[value]}"


def _leaf(node: Expr) -> object:
    if isinstance(node, fd.Constant | fd.Function):
        if arguments.is_constant(node):
            return shown(np.ravel(node.dat.data_ro).tolist())
        if node.function_space().mesh().comm.size > 1:
            return node.name()
        return _checksum(*(part.dat.data_ro for part in node.subfunctions))
    return shown(node.value()) if isinstance(node, ufl.classes.ScalarValue) else None


def _checksum(*arrays: Any) -> int:
    """Single precision leaves out what round-off may change from one processor to another."""
    with np.errstate(over="ignore"):
        return sum(zlib.crc32(np.ascontiguousarray(k, dtype=np.float32).data) for k in arrays)
