"""Compile a file of C as PyOP2 does its kernels, and call its functions on arrays."""

import ctypes
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from FIAT import ufc_simplex
from finat.quadrature import make_quadrature
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray
from pyop2 import compilation

from . import pentatope
from .lean import is_built_here
from .world import prepare_compiling

INDEX = PETSc.IntType


class Library:
    """The functions of a file after its `headers`, with these names `defined`.

    INDEX is PETSc's integer.
    """

    def __init__(
        self, path: Path, comm: MPI.Comm, headers: Sequence[Path] = (), **defined: object
    ) -> None:
        index = f"int{np.iinfo(INDEX).bits}_t"
        lines = [f"#define {name} {value}" for name, value in {**defined, "INDEX": index}.items()]
        texts = (k.read_text(encoding="utf-8") for k in (*headers, path))
        code = "\n".join(["#include <stdint.h>", *lines, *texts])
        prepare_compiling(comm, self)
        self._library = compilation.load(
            code, "c", ("-Wno-psabi", "-Wno-unused"), ("-lm",), comm=comm
        )

    def call(self, name: str, *arguments: Any) -> None:
        """Call a function. An int is a long, and an array must be contiguous."""
        getattr(self._library, name)(*map(_passed, arguments))


def record(*fields: Any) -> ctypes.Structure:
    """Return a struct with these fields, to be passed as a pointer. It keeps its arrays alive."""
    values = list(map(_passed, fields))
    layout = {"_fields_": [(f"field{i}", type(value)) for i, value in enumerate(values)]}
    result = type("Record", (ctypes.Structure,), layout)(*values)
    result.kept = fields
    return result


def quadrature(axes: int, degree: int) -> NDArray[np.float64]:
    """Return Firedrake's rule on a simplex: for each node its share, and the hats there."""
    if axes == pentatope.AXES:
        return pentatope.rule(degree)
    rule = make_quadrature(ufc_simplex(axes), degree)
    points, weights = np.asarray(rule.point_set.points), np.asarray(rule.weights)
    hats = np.column_stack([1 - points.sum(axis=1), points])
    return np.column_stack([weights / ufc_simplex(axes).volume(), hats])


def has_whole_stars(mesh: fd.MeshGeometry) -> bool:
    """Return whether each rank is known to have all the cells around its own vertices."""
    return mesh.comm.size == 1 or is_built_here(mesh)


def _passed(value: Any) -> Any:
    if isinstance(value, ctypes.Structure):
        return ctypes.byref(value)
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        return ctypes.c_void_p(value.ctypes.data)
    if value is None:
        return ctypes.c_void_p()
    return ctypes.c_double(value) if isinstance(value, float) else ctypes.c_long(value)
