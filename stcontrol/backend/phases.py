"""The phases of a solve, as events that PETSc's -log_view shows. None lies within another."""

from collections.abc import Iterator
from contextlib import contextmanager

from firedrake.petsc import PETSc

PHASES = (
    "meshes",
    "data",
    "transfers",
    "residuals",
    "pattern",
    "Jacobians",
    "coarsening",
    "Galerkin",
    "factors",
    "GMRES",
    "slabs",
    "line search",
    "result",
)
EVENTS = {name: PETSc.Log.Event(f"stcontrol: {name}") for name in PHASES}


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Count the time of a block, or of a decorated function, to this phase."""
    with EVENTS[name]:
        yield
