"""A row of ever finer cylinders: Ω's mesh is bisected, and steps in time are halved."""

import numpy as np

from ..backend.numbering import cell_nodes
from ..errors import InputError
from ..ranks import collect, on_first_rank
from .bisection import refine
from .cylinder import Cylinder, Section, first_face
from .domain import Domain
from .gather import gather
from .locate import located
from .simplices import Array, Indices, Simplices, distinct
from .slabs import prisms, time_levels
from .transfer import interpolation


class LayerRefiner:
    """It offers what `Refiner` does, and keeps the cells in columns and between levels of time."""

    def __init__(self, domain: Domain, why: str) -> None:
        self._comm, self._why = domain.comm, why
        self._finer: Simplices | None = None
        self.switch_to(domain)
        self.units: Array = self._comm.bcast(self._whole and self._whole.mean_extents())

    def switch_to(self, domain: Domain) -> None:
        """Go on from a later mesh of the same row."""
        times = time_levels(domain)
        if times is None or prisms(domain, cell_nodes(domain.p1)) is None:
            raise InputError(f"{self._why} can be adapted only on a box_mesh or a cylinder_mesh")
        self.domain, self._times, self._whole = domain, times, gather(domain.mesh)
        self._section = on_first_rank(self._comm, self._cut)

    def propose(self, bisections: Indices, metrics: Array) -> tuple[int, int]:
        """Halve the column and the step of each cell that is to be bisected."""
        marked = collect(bisections > 0, self._comm)

        def work() -> tuple[int, int, Array]:
            assert self._section is not None
            base, columns, layers = self._section
            counts = np.isin(np.arange(len(base.cells)), columns[marked]) * base.points.shape[1]
            self._finer = refine(base, counts, self.units[:-1])[0]
            steps = distinct(layers[marked])
            middles = (self._times[steps] + self._times[steps + 1]) / 2
            return len(self._finer.points), self._finer.cells.size, np.union1d(self._times, middles)

        self._vertices, cells, self._new_times = self._comm.bcast(on_first_rank(self._comm, work))
        return self._vertices * len(self._new_times), cells * (len(self._new_times) - 1)

    def accept(self) -> None:
        """Build the proposed mesh, and make it `domain`."""
        cylinder = Cylinder((Section(self._vertices, self._finer),), tuple(self._new_times))
        self._before = self.domain
        self.switch_to(cylinder.domain(self._comm))

    def carry(self, values: Array) -> Array:
        """Return P1 fields of the mesh before `accept` on `domain`."""
        return interpolation(vars(self).pop("_before"), self.domain)(values)

    def _cut(self) -> tuple[Simplices, Indices, Indices]:
        """Return the mesh of Ω, and for each cell its column there and its step."""
        assert self._whole is not None
        if (base := first_face(self._whole)) is None:
            raise InputError(f"{self._why} cannot be adapted, as a marker changes in time")
        base, _ = base.renumbered(base.by_position())
        centres = self._whole.points[self._whole.cells].mean(axis=1)
        columns, _ = located(base, centres[:, :-1], most=len(base.cells))
        return base, columns, np.searchsorted(self._times, centres[:, -1]) - 1
