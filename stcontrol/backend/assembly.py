"""Assemble a form again and again at little cost, and notice when its kernel is compiled."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from ufl import Form

from .numbering import Numbers


def assembler(form: Form) -> Callable[[], Any]:
    """Return a function that gives the form's present value: a number, or the owned entries."""
    assemble = get_assembler(form).assemble
    return (lambda: assemble().dat.data_ro) if form.arguments() else assemble


class MatrixAssembler:
    """Firedrake's assembly of a bilinear form on P1, into one matrix with the pattern `graph`.

    Firedrake would find the pattern anew for each matrix, at five times the cost of filling it.
    """

    def __init__(self, form: Form, graph: tuple[Numbers, Numbers], mat_type: str) -> None:
        # Facets alone give Firedrake a small pattern to find, which is then replaced.
        self._assembler = get_assembler(
            form, mat_type=mat_type, allocation_integral_types=("exterior_facet",)
        )
        self._tensor = self._assembler.allocate()
        matrix = self._tensor.petscmat
        matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, False)
        matrix.setOption(PETSc.Mat.Option.UNUSED_NONZERO_LOCATION_ERR, False)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATIONS, True)
        matrix.setPreallocationCSR(graph)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, True)

    def assemble(self) -> PETSc.Mat:
        """Overwrite the matrix, and return it."""
        return self._assembler.assemble(tensor=self._tensor).petscmat

    def destroy(self) -> None:
        """Free the matrix."""
        self._tensor.petscmat.destroy()


@contextmanager
def on_compilation(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` on the rank that compiles, before each kernel. PyOP2's log stays as it was."""
    logger = logging.getLogger("pyop2")
    own, shown = logger.level, logger.getEffectiveLevel()

    def watch(record: logging.LogRecord) -> bool:
        if str(record.msg).startswith("Compiling"):
            notify()
        return record.levelno >= shown

    logger.addFilter(watch)
    logger.setLevel(min(shown, logging.INFO))
    try:
        yield
    finally:
        logger.setLevel(own)
        logger.removeFilter(watch)
