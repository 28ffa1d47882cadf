"""A row of ever finer cylinders: Ω's mesh is bisected, and steps in time are halved."""

import numpy as np

from ...backend.numbering import cell_nodes
from ...errors import InputError
from ...ranks import collect, on_first_rank
from ..arrays.locate import located
from ..arrays.simplices import Array, Indices, Simplices, distinct
from ..domain import Domain
from ..shapes.cylinder import Cylinder, Section, first_face
from ..slabs import prisms, time_levels
from ..transfer import interpolation
from .bisection import refine
from .refiner import Refiner, Request


class LayerRefiner(Refiner):
    """It keeps the cells in columns and between levels of time. Errors say `why` it must."""

    def __init__(self, domain: Domain, why: str) -> None:
        self._why = why
        self._finer: Simplices | None = None
        super().__init__(domain)

    def switch_to(self, domain: Domain) -> None:
        times = time_levels(domain)
        if times is None or prisms(domain, cell_nodes(domain.p1)) is None:
            raise InputError(f"{self._why} can be adapted only on a box_mesh or a cylinder_mesh")
        super().switch_to(domain)
        self._times = times
        self._section = on_first_rank(self._comm, self._cut)

    def propose(self, request: Request) -> tuple[int, int]:
        """Halve the column and the step of each cell that is to be bisected."""
        marked = collect(np.greater(request.bisections, 0), self._comm)

        def work() -> tuple[int, int, Array]:
            assert self._section is not None
            base, columns, layers = self._section
            counts = np.isin(np.arange(len(base.cells)), columns[marked]) * base.points.shape[1]
            self._finer = refine(base, counts, self.units[:-1])[0]
            steps = distinct(layers[marked])
            middles = (self._times[steps] + self._times[steps + 1]) / 2
            return len(self._finer.points), self._finer.cells.size, np.union1d(self._times, middles)

        vertices, cells, self._new_times = self._comm.bcast(on_first_rank(self._comm, work))
        return vertices * len(self._new_times), cells * (len(self._new_times) - 1)

    def accept(self) -> None:
        cylinder = Cylinder((Section.of(self._finer, self._comm),), tuple(self._new_times))
        before = self.domain
        self.switch_to(cylinder.domain(self._comm))
        self._transfer = interpolation(before, self.domain)

    def _cut(self) -> tuple[Simplices, Indices, Indices]:
        """Return the mesh of Ω, and for each cell its column there and its step."""
        assert self._arrays is not None
        if (base := first_face(self._arrays)) is None:
            raise InputError(f"{self._why} cannot be adapted, as a marker changes in time")
        base, _ = base.renumbered(base.by_position())
        centres = self._arrays.points[self._arrays.cells].mean(axis=1)
        columns = located(base, centres[:, :-1]).simplices
        return base, columns, np.searchsorted(self._times, centres[:, -1]) - 1
