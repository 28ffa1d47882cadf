"""The few functions of PETSc's public C interface that we need and petsc4py does not wrap."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

# The loader looks names up in the libraries that this one links, so it finds the PETSc in use.
_LIBRARY = ctypes.CDLL(PETSc.__file__)
_Integer = np.ctypeslib.as_ctypes_type(PETSc.IntType)


def create_from_dag(plex: PETSc.DMPlex, depth: int, *arrays: NDArray[np.generic]) -> None:
    """Call DMPlexCreateFromDAG. The arrays must be contiguous and of PETSc's types."""
    pointers = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
    _call("DMPlexCreateFromDAG", _handle(plex), _Integer(depth), *pointers)


def copy_section(source: PETSc.Section, target: PETSc.Section) -> None:
    """Overwrite a section, for all who hold it."""
    _call("PetscSectionCopy", _handle(source), _handle(target))


def set_overlap(plex: PETSc.DMPlex, layers: int) -> None:
    """Record that a mesh has so many layers of halo cells already."""
    _call("DMPlexSetOverlap", _handle(plex), None, _Integer(layers))


def interpolate_blocks(pc: PETSc.PC, level: int, scalar: PETSc.Mat, width: int) -> None:
    """Make `scalar` ⊗ I the interpolation into a level of a multigrid, without a copy."""
    paired = ctypes.c_void_p()
    _call("MatCreateMAIJ", _handle(scalar), _Integer(width), ctypes.byref(paired))
    _call("PCMGSetInterpolation", _handle(pc), _Integer(level), paired)
    _call("MatDestroy", ctypes.byref(paired))


@contextmanager
def entries(matrix: PETSc.Mat) -> Iterator[list[NDArray[np.float64]]]:
    """Lend the memory of a BAIJ matrix, to read or write.

    There is one array for the columns of this rank, and under MPI one more for the others. Each has
    a row per block, with its columns in turn.
    """
    width, handles = matrix.getBlockSize() ** 2, _parts(matrix)[0]
    sizes = [int(matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])]
    if len(handles) > 1:
        own = int(matrix.getDiagonalBlock().getInfo()["nz_used"])
        sizes = [own, sizes[0] - own]
    pointers = [ctypes.POINTER(ctypes.c_double)() for _ in handles]
    for handle, pointer in zip(handles, pointers, strict=True):
        _call("MatSeqBAIJGetArray", handle, ctypes.byref(pointer))
    try:
        yield [
            np.ctypeslib.as_array(pointer, (size // width, width)) if size else np.empty((0, width))
            for pointer, size in zip(pointers, sizes, strict=True)
        ]
    finally:
        for handle, pointer in zip(handles, pointers, strict=True):
            _call("MatSeqBAIJRestoreArray", handle, ctypes.byref(pointer))


@contextmanager
def compressed_rows(matrix: PETSc.Mat) -> Iterator[list[tuple[Any, Any, Any]]]:
    """Lend where the rows start, the columns and the `entries` of each part of a BAIJ matrix.

    The first part counts the columns of this rank from zero, and the second its `other_columns`.
    """
    rows, parts = matrix.local_size[0] // matrix.getBlockSize(), []
    with entries(matrix) as arrays:
        for handle, values in zip(_parts(matrix)[0], arrays, strict=True):
            starts, columns = ctypes.POINTER(_Integer)(), ctypes.POINTER(_Integer)()
            # With no shift and whole blocks these are the matrix's own, and need no return.
            found = map(ctypes.byref, (_Integer(), starts, columns, ctypes.c_int()))
            _call("MatGetRowIJ", handle, _Integer(0), 0, 1, *found)
            parts.append((_integers(starts, rows + 1), _integers(columns, len(values)), values))
        yield parts


def set_pattern(
    matrix: PETSc.Mat, starts: NDArray[np.integer], columns: NDArray[np.integer]
) -> None:
    """Give a BAIJ matrix blocks of zeros in these compressed rows, whose global columns rise.

    PETSc's own way searches for the place of each block, and takes three times as long.
    """
    first, stop = (k // matrix.getBlockSize() for k in matrix.getOwnershipRange())
    counts: Any = np.diff(starts)
    parts = [columns]
    if matrix.getType().startswith("mpi"):
        is_other = (columns < first) | (columns >= stop)
        others = np.diff(np.searchsorted(np.flatnonzero(is_other), starts)).astype(counts.dtype)
        counts, parts = (counts - others, others), [columns[~is_other] - first, columns[is_other]]
    matrix.setPreallocationNNZ(counts if stop > first else (0, 0))
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)  # All ranks must agree.
    for handle, part in zip(_parts(matrix)[0], parts, strict=True):
        if len(part := np.ascontiguousarray(part, dtype=PETSc.IntType)):
            _call("MatSeqBAIJSetColumnIndices", handle, ctypes.c_void_p(part.ctypes.data))
    matrix.assemble()


def other_columns(matrix: PETSc.Mat) -> NDArray[np.integer]:
    """Return the columns of blocks that this rank's rows use and other ranks own, rising."""
    (_, *other), numbers = _parts(matrix)
    count = _Integer()
    if other:
        _call("MatGetSize", other[0], None, ctypes.byref(count))
    return np.array(_integers(numbers, count.value // matrix.getBlockSize()))


def give_back_memory() -> None:
    """Let the C library return freed memory to the system, if it can."""
    if trim := getattr(_LIBRARY, "malloc_trim", None):
        trim(0)


def _parts(matrix: PETSc.Mat) -> tuple[list[ctypes.c_void_p], Any]:
    handles, numbers = [ctypes.c_void_p(), ctypes.c_void_p()], ctypes.POINTER(_Integer)()
    if not matrix.getType().startswith("mpi"):
        return [_handle(matrix)], numbers
    _call("MatMPIBAIJGetSeqBAIJ", _handle(matrix), *map(ctypes.byref, (*handles, numbers)))
    return handles, numbers


def _integers(pointer: Any, count: int) -> NDArray[np.integer]:
    return np.ctypeslib.as_array(pointer, (count,)) if count else np.empty(0, PETSc.IntType)


def _handle(petsc_object: PETSc.Object) -> ctypes.c_void_p:
    return ctypes.c_void_p(petsc_object.handle)


def _call(name: str, *arguments: object) -> None:
    if code := getattr(_LIBRARY, name)(*arguments):
        raise PETSc.Error(code)
