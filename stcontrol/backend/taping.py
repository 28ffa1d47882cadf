"""What verification needs of pyadjoint and of Firedrake's wall conditions."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
import pyadjoint
from numpy.typing import NDArray

from .numbering import with_halo


def pinned_to(values: fd.Function, is_pinned: NDArray[np.bool_]) -> list[fd.DirichletBC]:
    """Return one condition for all these owned nodes of each component.

    Conditions that overlap have given wrong gradients in pyadjoint, and the faces in time may have
    no marker. The nodes are part of the class, since Firedrake copies a condition by its type.
    """
    space, conditions = values.function_space(), []
    count = space.block_size
    marked = with_halo(space, is_pinned.reshape(values.dat.data_ro.shape).astype(float))
    for c, column in enumerate(marked.reshape(-1, count).T):

        class Pinned(fd.DirichletBC):  # type: ignore[misc]
            nodes = np.flatnonzero(column).astype(fd.utils.IntType)

        own = (space.sub(c), values[c]) if count > 1 else (space, values)
        conditions.append(Pinned(*own, "on_boundary"))
    return conditions


def replayed(function: fd.Function) -> Callable[[], fd.Function]:
    """Return a way to read what each replay of the tape makes of a Function's present value."""
    record = function.block_variable
    return lambda: record.saved_output


@contextmanager
def own_tape(mesh: fd.MeshGeometry) -> Iterator[pyadjoint.Tape]:
    """Record on a new tape, then put back the user's tape and annotation state.

    A tape remembers the coordinates of a mesh and restores them in each replay. So this one gets a
    record of its own, or it would move the mesh back to where an earlier tape saw it.
    """
    users_record = mesh.block_variable
    mesh.create_block_variable()
    try:
        with pyadjoint.stop_annotating(), pyadjoint.set_working_tape(pyadjoint.Tape()) as tape:
            pyadjoint.continue_annotation()
            yield tape
    finally:
        mesh.block_variable = users_record
