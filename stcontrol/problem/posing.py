"""The first step of every call: a problem meets a mesh, and all its ranks must mean the same."""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating
from ufl.core.expr import Expr

from .. import arguments
from ..backend.kernels import on_compilation
from ..errors import InputError
from ..mesh.calculus import joined
from ..mesh.domain import Domain
from ..progress import Progress
from ..ranks import shown, together
from . import data
from .components import reaction_entries
from .expressions import checksums, depth
from .materials import ByMaterial
from .problem import Problem, as_it_stands, controls, parts
from .sampled import Sampled

_KINDS: dict[str, data.Kind] = {"diffusion": "tensor", "velocity": "vector", "bounds": "bound"}
_KINDS |= {"control_region": "condition", "observation_region": "condition"}
_VARIABLES: dict[str, Callable[[Any], tuple[str, ...]]] = {
    **dict.fromkeys(("reaction", "density"), data.reaction_variables),
    **dict.fromkeys(
        ("capacity", "diffusion", "velocity", "gain", "linear_cost"), data.law_variables
    ),
    **dict.fromkeys(("initial", "terminal_target", "shapes"), lambda _: ("x",)),
}
_OUT_OF_MEMORY = 55  # PETSc's code for that.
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
                same |= {name: _summary(k) for name, k in evaluated(problem, domain, more).items()}
        try:
            with on_compilation(log.compiling):
                yield problem, domain, log
        except (MemoryError, PETSc.Error) as error:
            if getattr(error, "ierr", _OUT_OF_MEMORY) != _OUT_OF_MEMORY:
                raise
            raise InputError(
                f"mesh: this problem on {domain.p1.dim():,} vertices needs more memory than there "
                "is. Use a coarser mesh, or more memory."
            ) from error
        except OverflowError as error:
            raise InputError(
                "problem: the squares of its data overflow. Use other units."
            ) from error
        except RecursionError:
            depths = {name: depth(k) for name, k in evaluated(problem, domain, more).items()}
            if depths[name := max(depths, key=depths.__getitem__)] < _DEEP:
                raise
            raise InputError(
                f"{name} is nested {depths[name]} deep, which is too much for the form compiler. "
                "Each term of a sum adds a level. Compute it with NumPy, and pass "
                "Sampled(values, axes)."
            ) from None


def evaluated(
    problem: Problem, domain: Domain, more: Mapping[str, Any], states: Sequence[Expr] = ()
) -> dict[str, Any]:
    """Return all data by their names, with functions turned into UFL. u is `states`, or else t."""
    count = problem.components
    states = [ufl.variable(k) for k in states or [domain.t] * count]
    symbols = {"u": states[0], "x": domain.x, "t": domain.t}
    given = {
        name: getattr(problem, name) for name in ("components", "controlled", "sparsity", "budget")
    }

    def add(label: str, datum: Any, name: str, u: Expr = symbols["u"]) -> None:
        if isinstance(datum, ByMaterial):
            for material, own in datum.items():
                add(f"{label}[{material!r}]", own, name, u)
            datum = list(datum)
        elif callable(datum) and not isinstance(datum, Expr):
            keys = _VARIABLES.get(name, lambda _: ("x", "t"))(datum)
            variables: dict[str, Any] = {key: u if key == "u" else symbols[key] for key in keys}
            datum = data.evaluate(label, datum, kind=_KINDS.get(name, "scalar"), **variables)
        given[label] = datum

    def add_all(label: str, owner: object, u: Expr = symbols["u"]) -> None:
        given[label] = type(owner).__name__
        for name, datum in vars(owner).items() if owner is not None else ():
            add_each(f"{label} {name}", datum, name, u)

    def add_each(label: str, datum: Any, name: str, u: Expr) -> None:
        if isinstance(datum, tuple) and name in ("shapes", "rho", "mu", "bounds"):
            for j, item in enumerate(datum):
                add_each(f"{label}[{j}]", item, name, u)
        else:
            add(label, datum, name, u)

    state = joined(states)
    for c, (part, reaction) in enumerate(
        zip(parts(problem), reaction_entries(problem.reaction, count), strict=True)
    ):
        index = f"[{c}]" * (count > 1)
        add(f"reaction{index}", reaction, "reaction", state)
        for name, datum in vars(part).items():
            if name.endswith("bounds"):
                for side, bound in enumerate(datum or ()):
                    add(f"{name}{index}[{side}]", bound, "bounds")
            elif name == "boundary":
                for marker, condition in (
                    datum if isinstance(datum, Mapping) else {None: datum}
                ).items():
                    add_all(f"boundary{index}" + f"[{marker}]" * (marker is not None), condition)
            else:
                add(f"{name}{index}", datum, name, state)
    for i, control in enumerate(every := controls(problem)):
        add_all("control" + f"[{i}]" * (len(every) > 1), control, state)
    for i, cost in enumerate(problem.costs):
        add_all(f"costs[{i}]", cost, state)
    for name, datum in more.items():
        add(name, datum, name)
    return given


def _summary(value: object) -> object:
    """Return what tells a datum from others, and is the same on ranks that mean the same."""
    if isinstance(value, Sampled):
        return f"{value} with the checksum {_checksum(value.values, *value.axes)}"
    if isinstance(value, np.ndarray):
        return f"an array {value.shape} with the checksum {_checksum(np.nan_to_num(value))}"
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
