"""Let all ranks compile together, and leave PETSc together.

PetscFinalize empties the garbage of COMM_WORLD, which is collective, only on ranks that still have
an object on it. Which objects Python has freed by then is chance, so one rank could wait for ever.
"""

from functools import cache

from firedrake.petsc import PETSc
from mpi4py import MPI
from pyop2 import mpi


def hold_world(comm: MPI.Comm) -> None:
    """Keep an object on COMM_WORLD to the end, if all its ranks call this as those of `comm`."""
    if comm.size == PETSc.COMM_WORLD.size > 1:
        _hold()


def prepare_compiling(comm: MPI.Comm, user: object) -> None:
    """Let PyOP2 sort the ranks by their nodes now, while all of them are here.

    It would do so at the first kernel that is not on the disk. Nodes whose caches differ would then
    wait for each other for ever.
    """
    if comm.size > 1 and hasattr(mpi, "compilation_comm"):
        mpi.compilation_comm(mpi.internal_comm(comm, user), user)


@cache
def _hold() -> None:
    PETSc.Vec().create(PETSc.COMM_WORLD).incRef()
    PETSc.garbage_cleanup(PETSc.COMM_WORLD)  # From now on each rank has a list of garbage.
