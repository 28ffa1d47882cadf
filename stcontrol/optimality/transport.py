"""Diffusion and convection on one mesh: their checks and their sizes."""

from functools import cached_property, reduce

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..backend.numbering import cell_nodes
from ..errors import InputError
from ..mesh.arrays.simplices import Array
from ..problem.problem import Part
from .mesh_data import MeshData, assembled


class Transport:
    """`diffusion` is a scalar or a matrix, and `velocity` a vector or None."""

    def __init__(self, part: Part, data: MeshData, dx: ufl.Measure) -> None:
        self._domain, self._dx = data.domain, dx
        self._number = part.diffusion if isinstance(part.diffusion, float) else None
        if self.is_uniform:
            self.diffusion: Expr = fd.Constant(self._number)
        else:
            self.diffusion = data("diffusion", part.diffusion, kind="tensor")
            self._check_finite("diffusion", self.diffusion)
            self._check_positive()
        self.velocity: Expr | None = None
        if part.velocity is not None:
            self.velocity = data("velocity", part.velocity, kind="vector")
            self._check_finite("velocity", self.velocity)

    @property
    def is_uniform(self) -> bool:
        """Whether the diffusion is one number."""
        return self._number is not None

    @cached_property
    def cellwise(self) -> Expr:
        """The diffusion at the centre of each cell."""
        return self.diffusion if self.is_uniform else self._at_centres(self.diffusion)

    @cached_property
    def least(self) -> float | Array:
        """The least eigenvalue of `cellwise`."""
        if self._number is not None:
            return self._number
        values, d = self.cellwise.dat.data_ro, self._domain.dimension
        if self.diffusion.ufl_shape:
            return np.asarray(np.linalg.eigvalsh(values.reshape(-1, d, d))[:, 0])
        return np.array(values)

    @cached_property
    def typical(self) -> float:
        """The harmonic mean of `least` over Q."""
        if self._number is not None:
            return self._number
        domain = self._domain
        return float(
            domain.volume / domain.comm.allreduce(np.sum(domain.cell_volumes() / self.least))
        )

    @cached_property
    def slowest(self) -> float:
        """The minimum of `least` over Q."""
        return float(min(self._domain.comm.allgather(np.min(self.least, initial=np.inf))))

    @cached_property
    def fastest(self) -> float:
        """Its maximum."""
        return self._domain.largest(np.asarray(self.least))

    def cell_velocity(self) -> Array:
        """Return the velocity at the centre of each owned cell."""
        domain = self._domain
        if self.velocity is None:
            return np.zeros((len(domain.cell_volumes()), domain.dimension))
        return np.array(self._at_centres(self.velocity).dat.data_ro).reshape(-1, domain.dimension)

    def peclet(self) -> float:
        """Return the largest |b| h / 2κ of a cell, where h is its extent along the velocity b."""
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

    def _at_centres(self, value: Expr) -> fd.Function:
        return fd.Function(self._domain.space(value.ufl_shape, is_cellwise=True)).interpolate(value)

    def _by_vertex(self, integrand: Expr) -> Array:
        return assembled(integrand * fd.TestFunction(self._domain.p1) * self._dx, self._domain)

    def _check_finite(self, name: str, value: Expr) -> None:
        # Not the square, in which the compiler would cancel the root of a negative number.
        parts = [value[index] for index in np.ndindex(value.ufl_shape)]
        self._domain.finite(name, self._by_vertex(sum(map(abs, parts))))

    def _check_positive(self) -> None:
        """Look at every point at which the equations evaluate the diffusion."""
        k = self.diffusion
        tests = [("positive", ufl.gt(ufl.tr(k) if k.ufl_shape else k, 0))]
        if (d := self._domain.dimension) > 1 and k.ufl_shape:
            skew = sum(abs(k[i, j] - k[j, i]) for i in range(d) for j in range(i))
            # Sylvester's criterion.
            minors = [k[0, 0], k[0, 0] * k[1, 1] - k[0, 1] * k[1, 0], ufl.det(k)][:d]
            tests += [
                ("symmetric", ufl.le(skew, 1e-6 * ufl.tr(k))),
                ("positive definite", ufl.gt(reduce(ufl.min_value, minors), 0)),
            ]
        for quality, holds in tests:
            if place := self._domain.place(self._by_vertex(ufl.conditional(holds, 0.0, 1.0)) > 0):
                raise InputError(f"diffusion is not {quality} near {place}")
