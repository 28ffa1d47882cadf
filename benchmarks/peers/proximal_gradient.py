"""The peer for a control on the cells: a factorised stepper with an accelerated proximal gradient.

P1 with a lumped mass on the unit square. Diffusion takes Crank and Nicolson's steps, and the
reaction those of Adams and Bashforth, so one factorisation serves the state and its exact adjoint.
The control lies at the vertices. FISTA has restarts and a step that adapts, on meshes from coarse
to fine. It solves the paper's two problems.
"""

import time

import firedrake as fd
import numpy as np
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg

import stcontrol as stc

from .time_stepping import Array, Run

_CONVERGED_GAP, _COARSE_FALL = 1e-5, 1e-4
_LONGER, _SHORTER = 1.1, 0.5


class Stepper:
    """J on n × n cells with n steps. Arrays have a row for each step, and the vertices in order."""

    def __init__(self, problem: stc.Problem, n: int) -> None:
        self.problem, self.n = problem, n
        ticks, shares = np.linspace(0, 1, n + 1), np.convolve(np.ones(n), [0.5, 0.5]) / n
        steps = scipy.sparse.eye(n, n + 1, k=1) - scipy.sparse.eye(n, n + 1)
        line, lumped = n * steps.T @ steps, scipy.sparse.diags(shares)
        stiffness = scipy.sparse.kron(line, lumped) + scipy.sparse.kron(lumped, line)
        self.mass = np.outer(shares, shares).ravel()
        inner = np.pad(np.ones(n - 1), 1, constant_values=isinstance(problem.boundary, stc.Neumann))
        self._free = np.outer(inner, inner).ravel()
        free, mass = scipy.sparse.diags(self._free), scipy.sparse.diags(self.mass)
        half = free @ stiffness @ free / (2 * n)
        self._explicit = (mass - half).tocsr()
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        self._solve = scipy.sparse.linalg.splu((mass + half).tocsc(), **options).solve
        mesh, now = fd.UnitSquareMesh(n, n, comm=fd.COMM_SELF), fd.Constant(0)
        values = fd.Function(fd.FunctionSpace(mesh, "P", 1))
        order = np.lexsort(np.rint(n * mesh.coordinates.dat.data_ro).T)
        target = fd.get_interpolator(
            fd.interpolate(problem.target(fd.SpatialCoordinate(mesh), now), values.function_space())
        )
        self._target = np.empty((n + 1, len(order)))
        for row, t in zip(self._target, ticks, strict=True):
            now.assign(t)
            row[:] = target.assemble(tensor=values).dat.data_ro[order]
        self._initial = self._target[0] * callable(problem.initial)
        self._weights = shares[:, None] * self.mass

    def state(self, z: Array) -> tuple[Array, float]:
        """Return u at all levels, and ½‖u − u_Q‖²."""
        u, rates = np.empty(self._target.shape), []
        u[0], load = self._initial, self._free * self.mass / self.n
        for k, own in enumerate(z):
            rates = [self.problem.reaction(u[k]), *rates[:1]]
            force = own - 1.5 * rates[0] + 0.5 * rates[-1]
            u[k + 1] = self._solve(self._explicit @ u[k] + load * force)
        return u, float(np.vdot(self._weights, (u - self._target) ** 2)) / 2

    def gradient(self, u: Array) -> Array:
        """Return that in L²(Q)."""
        p, load = np.zeros((self.n + 2, u.shape[1])), self.mass / self.n
        pulls, slopes = self._weights * (u - self._target), (3 * u + 1.5) * u - 0.25
        for k in reversed(range(self.n)):
            later = self._explicit @ p[k + 1] - load * slopes[k + 1] * (
                1.5 * p[k + 1] - p[k + 2] / 2
            )
            p[k] = self._solve(self._free * (pulls[k + 1] + later))
        return p[:-2]

    def inner(self, first: Array, second: Array) -> float:
        """Return the product in L²(Q)."""
        return float(np.einsum("ij,ij->j", first, second) @ self.mass) / self.n

    def cost(self, z: Array) -> float:
        """Return the control's part of J."""
        return self.inner(self.problem.rho / 2 * np.abs(z) + self.problem.mu, np.abs(z))

    def proximal(self, pull: Array, curvature: float) -> Array:
        """Return the z that minimises the cost plus ½ curvature z² − pull z."""
        shrunk = pull - np.clip(pull, -self.problem.mu, self.problem.mu)
        return np.clip(shrunk / (self.problem.rho + curvature), *self.problem.bounds)


def optimise(problem: stc.Problem, n: int, *, limit: float) -> Run:
    """Minimise J until it has converged, or for `limit` seconds on the final mesh."""
    start, sizes = time.perf_counter(), [n]
    while sizes[0] > 16:
        sizes.insert(0, sizes[0] // 2)
    z, curvature = np.zeros((1, 2, 2)), 1e-2
    for size in sizes:
        z = scipy.ndimage.zoom(z, (1, *[(size + 1) / z.shape[1]] * 2), order=1)
        z = np.repeat(z, size // len(z), axis=0).reshape(size, -1)
        z, curvature, run = _descend(Stepper(problem, size), z, curvature, start, limit, size == n)
        z = z.reshape(size, size + 1, size + 1)
    return run


def _descend(
    level: Stepper, z: Array, curvature: float, start: float, limit: float, is_final: bool
) -> tuple[Array, float, Run]:
    ahead, momentum, run, began = z, 1.0, Run(), time.perf_counter()
    while not run.converged and time.perf_counter() - began < limit:
        u, tracking = level.state(ahead)
        gradient = level.gradient(u)
        while True:
            new = level.proximal(curvature * ahead - gradient, curvature)
            step, (_, reached) = new - ahead, level.state(new)
            if reached <= tracking + level.inner(gradient + curvature / 2 * step, step) + 1e-15:
                break
            curvature /= _SHORTER
        run.seconds.append(time.perf_counter() - start)
        run.objectives.append(value := reached + level.cost(new))
        best = level.proximal(-gradient, 0)
        least = tracking + level.inner(gradient, best - ahead) + level.cost(best)
        run.converged = value - least <= _CONVERGED_GAP * value
        if not is_final and len(run.objectives) > 3:
            run.converged |= abs(run.objectives[-4] - value) <= _COARSE_FALL * value
        momentum = 1.0 if level.inner(step, new - z) < 0 else momentum
        following = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        ahead, z = new + (momentum - 1) / following * (new - z), new
        momentum, curvature = following, curvature / _LONGER
    return z, curvature, run
