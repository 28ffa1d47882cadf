"""The capacity, the diffusion and the velocity on one mesh and at one state: checks and sizes."""

from functools import cached_property, reduce
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..backend.numbering import cell_nodes
from ..errors import InputError
from ..mesh.arrays.simplices import Array
from ..problem import data
from ..problem.materials import leaves
from ..problem.problem import Part
from .laws import KINDS, Laws, qualities
from .mesh_data import MeshData, assembled


class Transport:
    """`diffusion` is a scalar or a matrix, and `velocity` a vector or None.

    Those that are `of_the_state` are taken at `state`, which has its offsets. `fixed` has the
    others. `least` is a conductivity κ, and `diffusivity` is κ/c, which sets the time scales.
    It `has_cellwise_capacity` if a control sets the first state, facet by facet.
    """

    def __init__(
        self,
        part: Part,
        mesh_data: MeshData,
        state: Expr | None,
        fixed: Laws | None = None,
        *,
        has_cellwise_capacity: bool = False,
    ) -> None:
        self._part, self._data, self._domain = part, mesh_data, mesh_data.domain
        given = Laws(*(getattr(part, name) for name in Laws._fields))
        self.of_the_state = [name for name, law in given.present() if data.takes_the_state(law)]
        names = [] if fixed else [k for k, _ in given.present() if k not in self.of_the_state]
        self._at_points = Laws(**{k: self._datum(k, getattr(given, k)) for k in names})
        self.fixed = fixed or Laws(
            **{k: self._integrated(k, law) for k, law in self._at_points.present()}
        )
        if has_cellwise_capacity and "capacity" in names:
            capacity = mesh_data.by_prisms("capacity", self._at_points.capacity)
            self.fixed = self.fixed._replace(capacity=capacity)
        self.laws = self.fixed._replace(**dict(self.varying(state).present()))
        self.capacity, self.velocity, self.diffusion = self.laws

    def varying(self, state: Expr | None) -> Laws:
        """Return the laws that depend on the state, at this one."""
        names, law = self.of_the_state, self._data.of_the_state
        return Laws(
            **{
                k: self._integrated(
                    k, law(k, getattr(self._part, k), state, data.law_variables, KINDS[k])
                )
                for k in names
            }
        )

    def at(self, state: Expr) -> "Transport":
        """Return the same for another state."""
        return Transport(self._part, self._data, state, self.fixed) if self.of_the_state else self

    def is_number(self, name: str) -> bool:
        """Return whether the "capacity" or the "diffusion" is one number."""
        return isinstance(getattr(self._part, name), float)

    def check_data(self, dx: ufl.Measure) -> None:
        """Look at every point at which the equations evaluate a law that is `fixed`."""
        domain = self._domain

        def by_vertex(integrand: Expr) -> Array:
            return assembled(integrand * fd.TestFunction(domain.p1) * dx, domain)

        for name, law in self._at_points.present():
            if self.is_number(name) or _is_settled(name, getattr(self._part, name)):
                continue
            # Not the square, in which the compiler would cancel the root of a negative number.
            domain.finite(name, by_vertex(sum(abs(law[k]) for k in np.ndindex(law.ufl_shape))))
            for quality, holds in qualities(law).items() if name != "velocity" else ():
                if place := domain.place(by_vertex(ufl.conditional(holds, 0.0, 1.0)) > 0):
                    raise InputError(f"{name} is not {quality} near {place}")

    def check_sizes(self) -> None:
        """Raise unless the laws at the first state leave the time scales a meaning."""
        for name, values in ("capacity", self.capacities), ("diffusion", self.least):
            if name == "diffusion" and self._part.is_without_diffusion:
                continue
            values = np.broadcast_to(values, len(self._domain.cell_volumes()))
            is_bad = ~((values > 1 / data.LARGEST) & (values < data.LARGEST))
            if self._domain.anywhere(is_bad):
                value = self._domain.comm.allreduce(values[is_bad][:1].tolist())[0]
                place = self._domain.place(is_bad, self._domain.centres())
                fault = (
                    f"beyond {data.LARGEST:g} or its inverse. Use other units"
                    if value > 0
                    else "not positive"
                )
                when = " at the initial value" * (name in self.of_the_state)
                raise InputError(f"{name} is {value:g}{when} near {place}, which is {fault}")

    @cached_property
    def cellwise(self) -> Expr:
        """The diffusion at the centre of each cell."""
        return self.diffusion if self.is_number("diffusion") else self._at_centres(self.diffusion)

    @cached_property
    def least(self) -> float | Array:
        """The least eigenvalue of `cellwise`."""
        if self.is_number("diffusion"):
            return float(self._part.diffusion)
        values, d = self.cellwise.dat.data_ro, self._domain.dimension
        if self.diffusion.ufl_shape:
            return np.asarray(np.linalg.eigvalsh(values.reshape(-1, d, d))[:, 0])
        return np.array(values)

    @cached_property
    def capacities(self) -> float | Array:
        """The capacity at the centre of each owned cell."""
        if self.is_number("capacity"):
            return float(self._part.capacity)
        return np.array(self._at_centres(self.capacity).dat.data_ro)

    @cached_property
    def mean_capacity(self) -> float:
        """Its mean over Q."""
        return self._mean(self.capacities)

    @cached_property
    def typical(self) -> float:
        """The harmonic mean of `least` over Q."""
        return self.least if isinstance(self.least, float) else 1 / self._mean(1 / self.least)

    @property
    def diffusivity(self) -> float | Array:
        """κ/c at the centre of each owned cell."""
        return self.least / self.capacities

    @cached_property
    def slowest(self) -> float:
        """The minimum of `diffusivity` over Q."""
        return float(min(self._domain.comm.allgather(np.min(self.diffusivity, initial=np.inf))))

    @cached_property
    def fastest(self) -> float:
        """Its maximum."""
        return self._domain.largest(np.asarray(self.diffusivity))

    def cell_velocity(self) -> Array:
        """Return β at the centre of each owned cell."""
        domain = self._domain
        if self.velocity is None:
            return np.zeros((len(domain.cell_volumes()), domain.dimension))
        return np.array(self._at_centres(self.velocity).dat.data_ro).reshape(-1, domain.dimension)

    def peclet(self) -> float:
        """Return the largest |β| h / 2κ of a cell, where h is its extent along β."""
        if self.velocity is None or not self.slowest:
            return 0.0
        domain, velocity = self._domain, self.cell_velocity()
        along = [
            np.einsum("ij,ij->i", velocity, domain.vertices()[corner, :-1])
            for corner in cell_nodes(domain.p1).T
        ]
        return domain.largest(
            (reduce(np.maximum, along) - reduce(np.minimum, along)) / (2 * self.least)
        )

    def _datum(self, name: str, law: Any) -> Expr:
        return (
            fd.Constant(law) if isinstance(law, float) else self._data(name, law, kind=KINDS[name])
        )

    def _integrated(self, name: str, law: Expr) -> Expr:
        if name == "diffusion":
            return self._data.conducting(name, law)
        return self._data.integrated(name, law, self._data.cells)

    def _mean(self, values: float | Array) -> float:
        if isinstance(values, float):
            return values
        return float(
            self._domain.comm.allreduce(self._domain.cell_volumes() @ values) / self._domain.volume
        )

    def _at_centres(self, value: Expr) -> fd.Function:
        space = self._domain.space(value.ufl_shape, is_cellwise=True)
        if isinstance(value, fd.Function) and value.function_space() == space:
            return value
        return fd.Function(space).interpolate(value)


def _is_settled(name: str, given: Any) -> bool:
    """Return whether it is made of numbers that the Problem has checked in full."""
    plain = (tuple, type(None)) if name == "velocity" else float
    return all(isinstance(k, plain) for k in leaves(given))
