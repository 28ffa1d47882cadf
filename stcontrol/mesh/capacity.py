"""Tell whether work fits in memory and in PETSc's indices, before it is begun."""

import math
import os
import resource
from contextlib import suppress
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..backend.lean import check_pentatopes
from ..backend.numbering import owned_cells
from ..backend.versions import check_scalars, coordinate_count
from ..errors import InputError

# Somewhat under the peak of a solve for each d, so that nothing which fits is refused. The
# second part, for matrices, grows with the square of the components.
_BYTES_PER_CELL = {1: (250, 450), 2: (200, 200), 3: (80, 75)}
# The longest array that a rank indexes: a user's ILU for d = 1, for d = 2 a DMPlex's lists
# of the vertices, edges and faces of each cell, and for d = 3 Newton's matrix.
_INDICES_PER_CELL = {1: 64, 2: 15, 3: 7}
_LARGEST_INDEX = int(np.iinfo(PETSc.IntType).max)
# By the controller that /proc/self/cgroup names, none in version 2: its root and its limit's file.
_CGROUPS = {
    "": ("/sys/fs/cgroup", "memory.max"),
    "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}


def check_capacity(
    argument: str, cells: int, dimension: int, comm: MPI.Comm, components: int = 1
) -> None:
    """Raise, naming `argument`, if a solve on so many cells is too much for these ranks."""
    check_scalars()
    if dimension == 3:
        check_pentatopes(argument)
    causes = _overflow(cells, -(-cells // comm.size), dimension, components)
    for_the_mesh, for_a_block = _BYTES_PER_CELL[dimension]
    needed = cells * (for_the_mesh + for_a_block * components**2)
    available = _available_memory(comm)
    if needed > available:
        causes.append(
            f"needs at least {needed // 2**30:,} GiB of memory, and there are "
            f"{available / 2**30:.1f} GiB"
        )
    _refuse(argument, cells, causes, components)


def check_indices(mesh: fd.MeshGeometry, components: int = 1) -> None:
    """Raise if a solve on this mesh, as it is shared among the ranks, would overflow an index."""
    cells = mesh.comm.allreduce(int(owned_cells(mesh)))
    most = mesh.comm.allreduce(int(mesh.num_cells()), op=MPI.MAX)
    dimension = coordinate_count(mesh) - 1
    _refuse("mesh", cells, _overflow(cells, most, dimension, components), components)
    if components > 1:  # Whatever built the mesh has counted one.
        check_capacity("mesh", cells, dimension, mesh.comm, components)


def factorisation_fits(vertices: int, dimension: int, comm: MPI.Comm, components: int = 1) -> bool:
    """Return whether MUMPS's factors of Newton's matrix leave a third of the memory free."""
    # The fill of nested dissection, with constants from box meshes.
    fill = {1: 200 * math.log2(vertices), 2: 700 * vertices ** (1 / 3), 3: 450 * vertices**0.5}
    needed = vertices * fill[dimension]
    return bool(needed * components**2 < usable_memory(comm))


def usable_memory(comm: MPI.Comm) -> float:
    """Return how many bytes, over all ranks, leave a third of the memory free."""
    return 2 / 3 * _available_memory(comm)


def fits_on_first_rank(needed: float, comm: MPI.Comm) -> bool:
    """Return whether that rank can take so many bytes more, in a third of its machine's memory."""
    return bool(comm.bcast(needed < min(_node_memory(), _process_memory()) / 3))


def _overflow(cells: int, most_on_a_rank: int, dimension: int, components: int) -> list[str]:
    bits, on_a_rank = (
        _LARGEST_INDEX.bit_length() + 1,
        _LARGEST_INDEX // (_INDICES_PER_CELL[dimension] * components**2),
    )
    if cells > _LARGEST_INDEX:
        limit = (
            f"{_LARGEST_INDEX:,} cells in all (a PETSc built --with-64-bit-indices goes further)"
        )
    elif most_on_a_rank > on_a_rank:
        limit = f"{on_a_rank:,} cells on one MPI rank (more ranks go further)"
    else:
        return []
    return [f"overflows PETSc's {bits}-bit indices, which allow {limit}"]


def _refuse(argument: str, cells: int, causes: list[str], components: int) -> None:
    if causes:
        reasons = ". It also ".join(causes)
        size = f"{cells:,} cells" + f" with components={components}" * (components > 1)
        raise InputError(f"{argument}: a solve on {size} {reasons}. Use a coarser mesh.")


def _available_memory(comm: MPI.Comm) -> int:
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = min(_node_memory(node), _process_memory())
    node.Free()
    return int(comm.allreduce(share))


def _node_memory(node: MPI.Comm = MPI.COMM_SELF) -> int:
    """Return this rank's share of the tightest limit. Others of its node may be under it too."""
    limits = {"machine": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")}
    for path in _limit_files():
        with suppress(OSError, ValueError):  # It has no limit, or one that reads "max".
            limits[str(path)] = int(path.read_text())
    everyone = node.allgather(set(limits))
    return min(limit // sum(name in k for k in everyone) for name, limit in limits.items())


def _limit_files() -> list[Path]:
    """Return the files of this process's control groups and their parents, as Slurm sets them."""
    groups = dict.fromkeys(_CGROUPS, "/")
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    files = []
    for controller, (root, name) in _CGROUPS.items():
        own = Path(groups[controller].lstrip("/"))
        files += [root / folder / name for folder in (own, *own.parents)]
    return files


def _process_memory() -> int:
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((limit for limit in limits if limit != resource.RLIM_INFINITY), default=2**62)
