"""Assemble a form again and again at little cost."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from pyop2.types.set import SetPartition
from ufl import Form, conditional

from .numbering import Numbers
from .petsc_c import set_pattern
from .versions import HAS_KNOWN_TABLES


def assembler(form: Form) -> Callable[[], Any]:
    """Return a function that gives the form's present value: a number, or the owned entries."""
    assemble = get_assembler(form).assemble
    return (lambda: assemble().dat.data_ro) if form.arguments() else assemble


class MatrixAssembler:
    """Firedrake's assembly of a bilinear form on P1, into one matrix with the pattern `graph`.

    Firedrake would find the pattern anew for each matrix, at five times the cost of filling it.
    """

    def __init__(
        self, form: Form, space: fd.FunctionSpace, graph: tuple[Numbers, Numbers], mat_type: str
    ) -> None:
        self._is_empty = form.empty()
        if self._is_empty:  # This one only lends its shape, and is never compiled.
            form = fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx
        # That gives Firedrake little or no pattern to find, which is then replaced.
        few = () if HAS_KNOWN_TABLES else ("exterior_facet",)
        self._assembler = get_assembler(form, mat_type=mat_type, allocation_integral_types=few)
        self._tensor = self._assembler.allocate()
        matrix = self._tensor.petscmat
        matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, False)
        matrix.setOption(PETSc.Mat.Option.UNUSED_NONZERO_LOCATION_ERR, False)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATIONS, True)
        set_pattern(matrix, *graph) if mat_type == "baij" else matrix.setPreallocationCSR(graph)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, True)

    def assemble(self) -> PETSc.Mat:
        """Overwrite the matrix, and return it."""
        if self._is_empty:
            self._tensor.petscmat.zeroEntries()
            return self._tensor.petscmat
        return self._assembler.assemble(tensor=self._tensor).petscmat

    def destroy(self) -> None:
        """Free the matrix."""
        self._tensor.petscmat.destroy()


class Selection(fd.op2.Subset):  # type: ignore[misc]
    """Owned cells that can be chosen anew, with no new work on the forms that are held to them."""

    def __init__(self, dg0: fd.FunctionSpace) -> None:
        cells = dg0.mesh().cell_set
        super().__init__(cells, np.arange(cells.size, dtype=PETSc.IntType))
        self._mask, self._count = fd.Function(dg0), 0

    def restrict(self, form: Form) -> Form:
        """Return the form on the chosen cells and their exterior facets."""
        first, *others = form.integrals_by_type("cell")  # Firedrake holds all to the first's cells.
        masked = [
            k.reconstruct(integrand=conditional(self._mask > 0, k.integrand(), 0))
            for k in form.integrals_by_type("exterior_facet")
        ]
        return Form([first.reconstruct(subdomain_data=self), *others, *masked])

    def choose(self, cells: Numbers) -> None:
        """Choose these cells, whose numbers rise."""
        mask = self._mask.dat.data
        mask[self._indices[: self._count]] = 0
        mask[cells], self._count = 1, len(cells)
        self._indices[: self._count] = cells

    @property
    def core_part(self) -> SetPartition:
        """The cells that a loop visits before the halo has arrived."""
        return SetPartition(self, 0, 0)

    @property
    def owned_part(self) -> SetPartition:
        """The cells that it visits afterwards."""
        return SetPartition(self, 0, self._count)
