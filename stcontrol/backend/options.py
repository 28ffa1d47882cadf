"""Keep the PETSc options that are meant for a user's meshes away from ours."""

from collections.abc import Iterator
from contextlib import contextmanager

from firedrake.petsc import PETSc


@contextmanager
def without_mesh_options() -> Iterator[None]:
    """Hide -dm_refine and its like. Firedrake lets them act on every DM, which has no prefix."""
    options = PETSc.Options()
    hidden = {k: v for k, v in options.getAll().items() if k.lower().startswith("dm_")}
    for name in hidden:
        options.delValue(name)
    try:
        yield
    finally:
        for name, value in hidden.items():
            options.setValue(name, value or None)
