"""Which rank has the things of a halo, and under which numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...backend.share import Shared
from ...ranks import large
from ..arrays.simplices import Indices


def asked(questions: Indices, ranks: Indices, answer: Callable[[Any], Any], comm: MPI.Comm) -> Any:
    """Return what each of these ranks answers."""
    order = np.argsort(ranks, kind="stable")
    sent = np.split(questions[order], np.searchsorted(ranks[order], np.arange(1, comm.size)))
    answers = large(comm).alltoall(list(map(answer, large(comm).alltoall(sent))))
    return np.concatenate(answers)[np.argsort(order)]


def from_owners(things: Shared, answer: Callable[[Any], Any], comm: MPI.Comm) -> Any:
    """Return for each thing of the halo what its owner answers, given its own number for it."""
    return asked(things.links[:, 1], things.links[:, 0], answer, comm)


def linked(numbers: Indices, owners: Indices, comm: MPI.Comm) -> Shared:
    """Find where the owners have the things with these global numbers. Owned ones lead, rising."""
    owned = int(np.count_nonzero(owners == comm.rank))
    ranks = owners[owned:]
    found = asked(numbers[owned:], ranks, lambda k: np.searchsorted(numbers[:owned], k), comm)
    return Shared(owned, np.column_stack([ranks, found]).astype(PETSc.IntType))


def global_links(owned: int, numbers: Indices, comm: MPI.Comm) -> Shared:
    """Return the same for a halo whose `numbers` count one rank after the other."""
    firsts = np.cumsum([0, *comm.allgather(owned)])
    ranks = np.searchsorted(firsts, numbers, side="right") - 1
    return Shared(owned, np.column_stack([ranks, numbers - firsts[ranks]]).astype(PETSc.IntType))
