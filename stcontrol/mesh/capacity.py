"""Tell whether work fits in memory, before it is begun."""

import math
import os
import resource
from pathlib import Path

from mpi4py import MPI

from ..errors import InputError

# Somewhat under the peak of a solve for d = 1 and 2, so that nothing which fits is refused.
_BYTES_PER_CELL = {1: 800, 2: 1000}
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_capacity(argument: str, cells: int, dimension: int, comm: MPI.Comm) -> None:
    """Raise, naming `argument`, if a solve on so many cells exceeds the memory of all ranks."""
    needed, available = cells * _BYTES_PER_CELL[dimension], _available_memory(comm)
    if needed > available:
        raise InputError(
            f"{argument}: a solve on {cells:,} cells needs at least {needed // 2**30:,} GiB of "
            f"memory, and there are {available / 2**30:.1f} GiB. Use a coarser mesh."
        )


def factorisation_fits(vertices: int, dimension: int, comm: MPI.Comm) -> bool:
    """Return whether MUMPS's factors of Newton's matrix leave a third of the memory free."""
    # The fill of nested dissection, with constants from box meshes.
    needed = 700 * vertices ** (4 / 3) if dimension == 2 else 200 * vertices * math.log2(vertices)
    return bool(needed < 2 / 3 * _available_memory(comm))


def _available_memory(comm: MPI.Comm) -> int:
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = min(_node_memory() // node.Get_size(), _process_memory())
    node.Free()
    return int(comm.allreduce(share))


def _node_memory() -> int:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _CGROUP_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue  # No container, or one whose limit reads "max".
    return min(limits)


def _process_memory() -> int:
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return 2**62 if limit == resource.RLIM_INFINITY else limit
