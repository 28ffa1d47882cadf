"""The few functions of PETSc's public C interface that we need and petsc4py does not wrap."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager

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


def cones(plex: PETSc.DMPlex, points: slice, width: int) -> NDArray[np.integer]:
    """Lend the cones of these points, which all have this width, as long as the plex lives."""
    shape = points.stop - points.start, width
    if not all(shape):
        return np.empty(shape, dtype=PETSc.IntType)
    pointer = ctypes.POINTER(_Integer)()
    _call("DMPlexGetCone", _handle(plex), _Integer(points.start), ctypes.byref(pointer))
    return np.ctypeslib.as_array(pointer, shape)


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
    """Lend the memory of an AIJ or BAIJ matrix, to read or write.

    There is one array for the columns of this rank, and under MPI one more for the others. Each has
    a row per nonzero, or per block with its columns in turn. Matrices with the same pattern list
    their nonzeros in the same order.
    """
    kind = "BAIJ" if "baij" in matrix.getType() else "AIJ"
    width = matrix.getBlockSize() ** 2 if kind == "BAIJ" else 1
    total = int(matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])
    handles, sizes = [_handle(matrix)], [total]
    if matrix.getType().startswith("mpi"):
        handles = [ctypes.c_void_p(), ctypes.c_void_p()]
        _call(f"MatMPI{kind}GetSeq{kind}", _handle(matrix), *map(ctypes.byref, handles), None)
        own = int(matrix.getDiagonalBlock().getInfo()["nz_used"])
        sizes = [own, total - own]
    pointers = [ctypes.POINTER(ctypes.c_double)() for _ in handles]
    for handle, pointer in zip(handles, pointers, strict=True):
        _call(f"MatSeq{kind}GetArray", handle, ctypes.byref(pointer))
    try:
        yield [
            np.ctypeslib.as_array(pointer, (size // width, width)) if size else np.empty((0, width))
            for pointer, size in zip(pointers, sizes, strict=True)
        ]
    finally:
        for handle, pointer in zip(handles, pointers, strict=True):
            _call(f"MatSeq{kind}RestoreArray", handle, ctypes.byref(pointer))


def _handle(petsc_object: PETSc.Object) -> ctypes.c_void_p:
    return ctypes.c_void_p(petsc_object.handle)


def _call(name: str, *arguments: object) -> None:
    if code := getattr(_LIBRARY, name)(*arguments):
        raise PETSc.Error(code)
