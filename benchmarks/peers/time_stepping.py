"""The peer: what a Firedrake user writes for these problems without stcontrol.

Implicit Euler takes n steps on the Kuhn mesh of the unit square or cube, pyadjoint gives the
gradient, and L-BFGS-B minimises over the signed parts of the control, scaled so that its Euclidean
inner product is that of L²(Q). Each mesh has one solver and one tape, and starts from the last.
"""

import itertools
import math
import time
from dataclasses import dataclass, field

import firedrake as fd
import firedrake.adjoint as pyadjoint
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, OptimizeResult, minimize

import stcontrol as stc
from stcontrol.backend.versions import dual_options

Array = NDArray[np.float64]

ACCURACY = 1e-4
"""A method has arrived once J is this close, relatively, to its own converged value."""
_CONVERGED_GAP = 1e-6
# A coarse mesh is left once J falls by less than this share in so many iterations.
_COARSE_FALL, _COARSE_ITERATIONS = 1e-3, 2
_SOLVER = {"snes_rtol": 1e-8, "ksp_type": "preonly", "pc_type": "cholesky"}
# In a cube Cholesky's factors take over ten times as long as this.
_IN_A_CUBE = {"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "bjacobi", "sub_pc_type": "icc"}


class TimeStepping:
    """J on one mesh. A control has a row for each time step and a column for each cell."""

    def __init__(self, problem: stc.Problem, n: int, d: int = 2) -> None:
        self.problem, self.n = problem, n
        mesh = fd.UnitSquareMesh(n, n, diagonal="right") if d == 2 else fd.UnitCubeMesh(n, n, n)
        self.comm, self.volume = mesh.comm, 1 / (math.factorial(d) * n ** (d + 1))
        dg0, x = fd.FunctionSpace(mesh, "DG", 0), fd.SpatialCoordinate(mesh)
        centres = [fd.Function(dg0).interpolate(coordinate).dat.data_ro for coordinate in x]
        self._own = _cell_numbers(np.array(centres), n)
        self._controls = [fd.Function(dg0) for _ in range(n)]
        self._mesh, self._tracking = mesh, None

    def evaluate(self, z: Array) -> tuple[float, Array]:
        """Return ½‖u − u_Q‖² and its gradient in L²(Q)."""
        for control, values in zip(self._controls, z, strict=True):
            control.dat.data[:] = values[self._own]
        if self._tracking is None:
            self._tracking = self._tape()
            value = self._tracking.functional
        else:
            value = self._tracking(self._controls)
        gradient = np.zeros_like(z)
        parts = self._tracking.derivative(**dual_options())
        gradient[:, self._own] = [part.dat.data_ro for part in parts]
        return float(value), self.comm.allreduce(gradient) / self.volume

    def objective(self, z: Array, tracking: float) -> float:
        """Return J."""
        return tracking + self._cost(z)

    def gap(self, z: Array, gradient: Array) -> float:
        """Return how far J lies above its minimum at most, if the tracking term is convex."""
        shrunk = np.sign(gradient) * np.maximum(np.abs(gradient) - self.problem.mu, 0)
        best = np.clip(-shrunk / self.problem.rho, *self.problem.bounds)
        return float(self.volume * np.vdot(gradient, z - best) + self._cost(z) - self._cost(best))

    def _cost(self, z: Array) -> float:
        problem = self.problem
        return float(self.volume * (problem.rho / 2 * np.vdot(z, z) + problem.mu * np.abs(z).sum()))

    def _tape(self) -> pyadjoint.ReducedFunctional:
        problem, mesh, dt = self.problem, self._mesh, fd.Constant(1 / self.n)
        space, x = fd.FunctionSpace(mesh, "P", 1), fd.SpatialCoordinate(mesh)
        u, previous, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
        z, dx = fd.Function(self._controls[0].function_space()), fd.dx(degree=4)
        step = ((u - previous) / dt + problem.reaction(u) - z) * v + fd.dot(fd.grad(u), fd.grad(v))
        is_pinned = isinstance(problem.boundary, stc.Dirichlet)
        walls = [fd.DirichletBC(space, 0, "on_boundary")] if is_pinned else []
        direct = {"pc_factor_mat_solver_type": "petsc" if self.comm.size == 1 else "mumps"}
        direct["pc_factor_mat_ordering_type"] = "nd" if self.comm.size == 1 else "external"
        options = _SOLVER | (direct if len(x) == 2 else _IN_A_CUBE)
        solver = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(step * dx, u, walls), solver_parameters=options
        )
        if callable(problem.initial):
            u.interpolate(problem.initial(x))
        with pyadjoint.set_working_tape():
            pyadjoint.continue_annotation()
            tracking = 0
            for k, control in enumerate(self._controls):
                previous.assign(u)
                z.assign(control)
                solver.solve()
                target = problem.target(x, fd.Constant((k + 1) / self.n))
                tracking += fd.assemble(dt / 2 * (u - target) ** 2 * dx)
            pyadjoint.pause_annotation()
            return pyadjoint.ReducedFunctional(
                tracking, list(map(pyadjoint.Control, self._controls))
            )


@dataclass
class Run:
    """The seconds since the start and J, at each gradient on the final mesh."""

    seconds: list[float] = field(default_factory=list)
    objectives: list[float] = field(default_factory=list)
    converged: bool = False

    def arrival(self) -> int:
        """Return the first gradient with J within ACCURACY of the least.

        Without convergence the true minimum is lower, so the true arrival is no earlier.
        """
        return int(np.argmax(np.array(self.objectives) <= (1 + ACCURACY) * min(self.objectives)))


def optimise(problem: stc.Problem, n: int, *, limit: float, nested: bool = True, d: int = 2) -> Run:
    """Minimise J until it has converged, or for `limit` seconds on the final mesh."""
    start, sizes = time.perf_counter(), [n]
    while nested and sizes[0] > 8:
        sizes.insert(0, (sizes[0] + 1) // 2)
    z = np.zeros((1, math.factorial(d)))
    for size in sizes:
        level = TimeStepping(problem, size, d)
        z, run = _descend(level, _refined(z, size, d), start, limit, is_final=size == n)
    return run


def _descend(
    level: TimeStepping, z: Array, start: float, limit: float, *, is_final: bool
) -> tuple[Array, Run]:
    problem, scale, run = level.problem, math.sqrt(level.volume), Run()
    began, accepted, shape = time.perf_counter(), [], (2, *z.shape)
    latest: list[Array] = []

    def value_and_gradient(scaled: Array) -> tuple[float, Array]:
        plus, minus = parts = scaled.reshape(shape) / scale
        tracking, gradient = level.evaluate(plus - minus)
        latest[:] = plus - minus, gradient
        run.seconds.append(level.comm.bcast(time.perf_counter() - start))
        run.objectives.append(level.objective(plus - minus, tracking))
        slopes = np.array([gradient, -gradient]) + problem.rho * parts + problem.mu
        return level.objective(parts, tracking), scale * slopes.ravel()

    def stop_if_done(intermediate_result: OptimizeResult) -> None:
        accepted.append(value := intermediate_result.fun)
        if is_final:
            run.converged = level.gap(*latest) <= _CONVERGED_GAP * value
        elif len(accepted) > _COARSE_ITERATIONS:
            run.converged = accepted[-1 - _COARSE_ITERATIONS] <= (1 + _COARSE_FALL) * value
        if run.converged or level.comm.bcast(time.perf_counter() - began > limit):
            raise StopIteration

    lower, upper = problem.bounds
    result = minimize(
        value_and_gradient,
        scale * np.maximum([z, -z], 0).ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(0, scale * np.repeat([upper, -lower], z.size)),
        callback=stop_if_done,
        options={"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6},
    )
    plus, minus = result.x.reshape(shape) / scale
    return plus - minus, run


def _cell_numbers(points: Array, n: int) -> NDArray[np.integer]:
    """Number a cell by its little box, and then by the order of the offsets within that."""
    boxes, offsets = np.divmod(n * points, 1)
    orders = np.array(list(itertools.permutations(range(len(points)))))
    within = (np.argsort(-offsets, axis=0).T[:, None] == orders).all(axis=2).argmax(axis=1)
    return np.asarray(len(orders) * (n ** np.arange(len(points)) @ boxes) + within, dtype=int)


def _refined(z: Array, n: int, d: int = 2) -> Array:
    """Return the values of a coarser control at the centres of the cells of level n."""
    offsets = (d - np.argsort(list(itertools.permutations(range(d))))) / (d + 1)
    boxes = np.indices((n,) * d).reshape(d, -1)[::-1]
    centres = (boxes[:, :, None] + offsets.T[:, None]).reshape(d, -1) / n
    steps = ((np.arange(n) + 0.5) / n * len(z)).astype(int)
    return z[np.ix_(steps, _cell_numbers(centres, len(z)))]
