"""Time and memory, over all MPI ranks."""

import ctypes
import gc
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import firedrake as fd
from mpi4py import MPI

COMM = fd.COMM_WORLD
T = TypeVar("T")


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """Return the result, and the seconds until the last rank had it."""
    COMM.Barrier()
    start = time.perf_counter()
    result = work()
    return result, COMM.allreduce(time.perf_counter() - start, op=MPI.MAX)


def peak_gib() -> float:
    """Return the sum over the ranks of their peak resident memory."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return COMM.allreduce(peak) / (2**30 if sys.platform == "darwin" else 2**20)


def with_added_gib(work: Callable[[], T]) -> tuple[T, float]:
    """Return the result, and how far resident memory rose, summed over the ranks. Linux only."""

    def peak_kib() -> int:
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])

    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # Or the work would reuse freed memory unseen.
    Path("/proc/self/clear_refs").write_text("5")  # Sets the peak to the present size.
    before, result = peak_kib(), work()
    return result, COMM.allreduce(peak_kib() - before) / 2**20


def assembled(build: Callable[[int], fd.MeshGeometry], n: int) -> fd.MeshGeometry:
    """Return a mesh that has proved ready for assembly, on its cells and on its surface."""
    mesh = build(n)
    fd.assemble(fd.TestFunction(fd.FunctionSpace(mesh, "P", 1)) * (fd.dx + fd.ds))
    return mesh
