"""Assemble a form again and again at little cost."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial, reduce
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


def assembler(form: Form, within: "Selection | None" = None) -> Callable[[], Any]:
    """Return a function that gives the form's present value: a number, or the owned entries."""
    parts = [part.assemble for part in _assemblers(form, within)]
    if form.arguments():
        return lambda: reduce(np.add, (assemble().dat.data_ro for assemble in parts))
    return lambda: sum(assemble() for assemble in parts)


def _assemblers(form: Form, within: "Selection | None", **options: Any) -> list[Any]:
    if within is None:
        return [get_assembler(part, **options) for part in _by_measure(form)]
    return list(map(within.narrowed, _assemblers(within.restrict(form), None, **options)))


def _by_measure(form: Form) -> list[Form]:
    """Split a form into those of its loops over the mesh.

    Firedrake compiles a form as a whole, so a new wall would else compile the cells' terms anew.
    """
    groups = defaultdict[Any, list[Any]](list)
    for integral in form.integrals():
        groups[integral.integral_type(), integral.subdomain_id()].append(integral)
    parts = (Form(integrals) for integrals in groups.values())
    return [part for part in parts if len(part.arguments()) == len(form.arguments())]


class MatrixAssembler:
    """Firedrake's assembly of a bilinear form on P1, into one matrix with the pattern `graph`.

    Firedrake would find the pattern anew for each matrix, at five times the cost of filling it.
    """

    def __init__(
        self,
        form: Form,
        graph: tuple[Numbers, Numbers],
        mat_type: str,
        within: "Selection | None" = None,
    ) -> None:
        # That gives Firedrake little or no pattern to find, which is then replaced.
        few = () if HAS_KNOWN_TABLES else ("exterior_facet",)
        options = {"mat_type": mat_type, "allocation_integral_types": few, "needs_zeroing": False}
        self._parts = _assemblers(form, within, **options)
        self._tensor = self._parts[0].allocate()
        matrix = self._tensor.petscmat
        matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, False)
        matrix.setOption(PETSc.Mat.Option.UNUSED_NONZERO_LOCATION_ERR, False)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATIONS, True)
        set_pattern(matrix, *graph) if mat_type == "baij" else matrix.setPreallocationCSR(graph)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, True)

    def assemble(self) -> PETSc.Mat:
        """Overwrite the matrix, and return it."""
        self._tensor.petscmat.zeroEntries()
        for part in self._parts:
            part.assemble(tensor=self._tensor)
        return self._tensor.petscmat

    def destroy(self) -> None:
        """Free the matrix."""
        self._tensor.petscmat.destroy()


class Selection(fd.op2.Subset):  # type: ignore[misc]
    """Owned cells that can be chosen anew, with no new work on the forms that are held to them."""

    def __init__(self, dg0: fd.FunctionSpace) -> None:
        cells = dg0.mesh().cell_set
        super().__init__(cells, np.arange(cells.size, dtype=PETSc.IntType))
        self._mask, self._count = fd.Function(dg0), 0
        self._facets, self._spans = dg0.mesh().exterior_facets, dict[int, tuple[int, int]]()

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
        self._spans.clear()

    def narrowed(self, assembler: Any) -> Any:
        """Let an assembler's loops over facets go only from the first chosen one to the last.

        Firedrake takes no subset for those, so a sweep would visit all facets for each slab.
        """
        build = assembler.parloops

        def parloops(tensor: Any) -> Any:
            for loop in (loops := build(tensor)):
                if loop.iterset is not self and "_compute" not in vars(loop):
                    loop._compute = partial(self._compute_within, loop._compute)
            return loops

        assembler.parloops = parloops
        return assembler

    def _compute_within(self, compute: Callable[[SetPartition], None], part: SetPartition) -> None:
        if id(part.set) not in self._spans:
            rows = getattr(part.set, "indices", slice(None))
            cells = self._facets.facet_cell_map.values_with_halo[rows, 0][: part.set.size]
            chosen = np.flatnonzero(self._mask.dat._data[cells])
            self._spans[id(part.set)] = (chosen[0], chosen[-1] + 1) if len(chosen) else (0, 0)
        first, last = np.clip(self._spans[id(part.set)], part.offset, part.offset + part.size)
        compute(SetPartition(part.set, int(first), int(last - first)))

    @property
    def core_part(self) -> SetPartition:
        """The cells that a loop visits before the halo has arrived."""
        return SetPartition(self, 0, 0)

    @property
    def owned_part(self) -> SetPartition:
        """The cells that it visits afterwards."""
        return SetPartition(self, 0, self._count)
