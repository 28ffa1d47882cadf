"""Solve, estimate, mark, refine, and start again from the last solution."""

import gc
import itertools
import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from .. import arguments
from ..automatic import solve_in_a_scheme
from ..errors import ConvergenceError, InputError
from ..io.checkpoint import Checkpoint, resumable
from ..mesh.capacity import check_capacity
from ..mesh.domain import Domain
from ..mesh.refinement.layer_refiner import LayerRefiner
from ..mesh.refinement.refiner import Refiner, Request
from ..mesh.refinement.remesher import Remesher
from ..mesh.transfer import Nodal
from ..optimality.doubts import doubt_of_the_mesh, warn_of
from ..optimality.guess import Guess
from ..optimality.system import System
from ..optimality.unknowns import WIDTH, Array, Unknowns
from ..paths import PathLike
from ..problem.controls import Actuators
from ..problem.posing import posed
from ..problem.problem import Problem, controls, sparsity_of
from ..progress import Callback, Step
from ..ranks import together, warn
from ..results.solution import AdaptiveLevel, Solution
from ..solver import Solver, checked_start
from . import goals, sizing, stretching
from .goals import GOALS, Estimate
from .indicator import error_indicator
from .marking import Marking
from .zones import zones

# A level must be able to grow by this factor within max_vertices, or it is the last.
_LEAST_GROWTH = 1.1
# A level that would leave less growth than this for the next takes all that is left.
_LAST_GROWTH = 1.5
# With a goal the vertices grow by this factor, for d = 1 and 2.
_GOAL_GROWTH = 2, 2.7
_SLOW_GROWTH = 1.25
# A goal's estimate below this share of J, or of ‖u‖, vouches for the mesh's long cells.
_ACCURATE = 0.01
_LARGE_VERTICES = 10_000  # A smaller mesh holds too little memory to be worth a collection.
_NO_ESTIMATE = Estimate(0, [], 1)
_FULL = "max_vertices is reached"
_STAGES = ("refine", "mesh", "transfer", "solve", "estimate")


def solve_adaptive(
    problem: Problem,
    mesh: fd.MeshGeometry,
    *,
    max_vertices: int | None = None,
    max_levels: int | None = None,
    tolerance: float | None = None,
    fraction: float = 0.95,
    goal: str = "energy",
    scheme: str = "auto",
    rtol: float = 1e-5,
    max_iterations: int = 500,
    initial_guess: Solution | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    progress: bool = True,
    callback: Callback | None = None,
    checkpoint: PathLike | None = None,
) -> Solution:
    """Return the solution on the last of a row of meshes, each refined where the error is large.

    The run ends at the first limit that it meets, and needs one. The other keywords are those of
    `solve`. The result's `levels` has a record for each mesh.

    Args:
        max_vertices: No mesh has more vertices.
        max_levels: The most meshes, `mesh` included.
        tolerance: The estimate of the error to reach.
        fraction: The share of the squared estimate that the refined cells hold.
        goal: The error to aim at: "energy", "state" for u in L², or "objective" for J. The last two
            give the estimate and the tolerance in their own units, and use no `fraction`.
        checkpoint: A file that is saved after each level. The same call resumes from it, and so
            does one with wider limits.

    Raises:
        InputError: An argument is wrong.
        ConvergenceError: A level has no solution. The error holds its last iterate.
    """
    with posed(problem, mesh, progress, callback) as (problem, domain, log):
        with together(domain.comm) as same:
            limits = Limits.checked(max_vertices, max_levels, tolerance, fraction, goal)
            same |= {"max_vertices": limits.vertices, "max_levels": limits.levels}
            same |= {"tolerance": limits.tolerance, "fraction": limits.fraction, "goal": goal}
        options = scheme, rtol, max_iterations, solver_parameters
        solver = Solver(problem, domain, log, *options, keeps_levels=False)
        start = checked_start(initial_guess, problem, solver.domain)
        settings = {"fraction": limits.fraction, "goal": None if goal == "energy" else goal}
        file = solver.checkpoint(checkpoint, function="solve_adaptive", **settings)
        with resumable(file, solver.log):
            run = Run(problem, solver, limits, start, file)
            while run.advance():
                pass
        warn_of(run.system, doubt_of_the_mesh(run.system, trust_steps=run.is_accurate()))
        if (estimate := run.solution.levels[-1].estimate) > (limits.tolerance or math.inf):
            missed = f"The estimate {estimate:.3g} misses tolerance={limits.tolerance:g}"
            warn(domain.comm, f"{missed}: {run.ending}")
        return run.solution


@dataclass(frozen=True)
class Limits:
    """When a run ends, and how much it marks. An absent limit is one that is never met."""

    vertices: float
    levels: float
    tolerance: float
    fraction: float
    goal: str

    @classmethod
    def checked(
        cls, vertices: Any, levels: Any, tolerance: Any, fraction: Any, goal: Any = "energy"
    ) -> "Limits":
        """Return the limits that a user's arguments stand for."""
        if not isinstance(goal, str) or goal not in GOALS:
            raise InputError(f"goal={goal!r}: expected one of {GOALS}")
        if vertices is None and levels is None and tolerance is None:
            raise InputError("solve_adaptive needs max_vertices, max_levels or tolerance to end")
        if (fraction := arguments.positive("fraction", fraction)) > 1:
            raise InputError(f"fraction={fraction:g}: must not exceed 1")
        if (
            isinstance(vertices := arguments.number(vertices), float) and vertices.is_integer()
        ):  # Users write 1e6.
            vertices = int(vertices)
        return cls(
            math.inf
            if vertices is None
            else arguments.integer("max_vertices", vertices, minimum=1),
            math.inf if levels is None else arguments.integer("max_levels", levels, minimum=1),
            0 if tolerance is None else arguments.positive("tolerance", tolerance),
            fraction,
            goal,
        )


class Run:
    """An adaptive run. `solution` and `system` are those of its latest level."""

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        limits: Limits,
        start: Nodal | None,
        file: Checkpoint | None = None,
    ) -> None:
        domain = solver.domain
        if not domain.has_plain_coordinates():
            raise InputError("mesh is periodic or curved, and cannot be refined")
        if domain.p1.dim() > limits.vertices:
            raise InputError(
                f"max_vertices={limits.vertices}: the mesh has {domain.p1.dim():,} already"
            )
        self._problem, self._solver, self._limits = problem, solver, limits
        self._comm, self._seconds = domain.comm, dict.fromkeys(_STAGES, 0.0)
        self._levels: list[AdaptiveLevel] = []
        self.ending: str | None = None
        self._file, self._found = file, _NO_ESTIMATE
        self._before: float | None = None  # The J that the level before has estimated.
        with self._timed("refine"):
            self._refiner: Refiner
            if cause := _cause_of_layers(problem):
                self._refiner = LayerRefiner(domain, cause)
            elif limits.goal == "energy" or domain.dimension == 3:  # Its goals bisect too.
                self._refiner = Refiner(domain)
            else:
                self._refiner = Remesher(domain, zones(problem, domain))
        if file is not None and file.notes is not None:
            self._before = file.notes.get("before")
            self._resume(file, file.notes["cut_back_to"])
        else:
            self._solve(start)

    def advance(self) -> bool:
        """Go one level further. If a limit forbids that, return false and name it in `ending`."""
        last, limits = self._levels[-1], self._limits
        if last.estimate <= limits.tolerance:
            self.ending = "the estimate meets the tolerance"
        elif len(self._levels) >= limits.levels:
            self.ending = "max_levels is reached"
        elif _LEAST_GROWTH * last.vertices > limits.vertices:
            self.ending = _FULL
        elif self.ending is None:
            with self._timed("refine"):
                can_go_on = self._propose(last.vertices)
            if can_go_on:
                self._solver.log.say("Building the refined mesh")
                self._solve(self._carry_over())
                return True
        self._solver.log.say(f"Done: {self.ending}")
        return False

    def is_accurate(self) -> bool:
        """Return whether a goal has shaped the mesh, and its estimate is small."""
        if self._limits.goal == "energy" or len(self._levels) < 3:
            return False
        size = self.solution.objective
        if self._limits.goal == "state":
            size = math.sqrt(self._comm.allreduce(self.system.masses @ self.system.iterate.u**2))
        return self._levels[-1].estimate <= _ACCURATE * size

    def _resume(self, file: Checkpoint, cut_back_to: float | None) -> None:
        """Take up the saved level. It is solved again, which takes no step if it meets rtol."""
        saved, limits = file.solution(), self._limits
        *self._levels, last = saved.levels
        if last.vertices > limits.vertices or len(saved.levels) > limits.levels:
            raise InputError(
                f"checkpoint: {file.path} is beyond these limits already, with {last.vertices:,} "
                f"vertices on level {len(saved.levels)}. stc.load gives that solution."
            )
        if cut_back_to == limits.vertices:
            self.ending = _FULL
        self._refiner.switch_to(Domain.of(saved.state.function_space().mesh()))
        self._seconds = dict(last.seconds)
        start = checked_start(saved, self._problem, self._refiner.domain)
        self._solve(start, last.history, saved.parameters)

    def _propose(self, vertices: int) -> bool:
        """Find the next mesh. One near max_vertices or beyond is aimed at it, and is the last."""
        refiner = self._refiner
        cells = (
            self._remesh(refiner, vertices)
            if isinstance(refiner, Remesher)
            else self._bisect(vertices)
        )
        if cells is None:
            return False
        try:
            size = cells, refiner.domain.dimension, self._comm, self._problem.components
            check_capacity("the next level", *size)
        except InputError as error:  # What has been reached is worth more than an error.
            self.ending = str(error)
            warn(self._comm, f"The run ends early at {error}")
            return False
        return True

    def _remesh(self, remesher: Remesher, vertices: int) -> int | None:
        """Follow the goal's metric, and return the number of cells."""
        limits, found, axes = self._limits, self._found, remesher.domain.dimension + 1
        growth = _GOAL_GROWTH[axes - 2]
        if limits.tolerance:
            growth = min(
                growth, max(1.2 * (found.total / limits.tolerance) ** (axes / 2), _LAST_GROWTH)
            )
        wanted = growth * vertices
        if _LAST_GROWTH * wanted > limits.vertices and not (
            limits.tolerance and wanted < limits.vertices
        ):
            wanted = limits.vertices
        # A layer may need flatter cells and no more of them. Yet the run must reach its limits.
        least = max(vertices, self._levels[0].vertices * _SLOW_GROWTH ** (len(self._levels) - 1))
        least = min(_SLOW_GROWTH * least, wanted)
        metrics, asked = sizing.metrics(remesher.domain, found, remesher.units, least, wanted)
        if _LEAST_GROWTH * asked > limits.vertices:
            self.ending = _FULL
        more, cells = remesher.propose(Request(metrics, most=min(limits.vertices, 1.3 * wanted)))
        if more > limits.vertices:
            self.ending = _FULL
        return cells if more <= limits.vertices else None

    def _bisect(self, vertices: int) -> int | None:
        """Mark and bisect, and return the number of cells."""
        dimension, limit = self._refiner.domain.dimension, self._limits.vertices
        marking = Marking(self._squares, dimension + 1, self._comm)
        threshold = marking.dorfler(self._limits.fraction)
        units = (
            self.system.units * Unknowns(1, math.sqrt(self.system.control.effective_rho)).array()
        )
        fields = (self.system.whole_values / units).reshape(-1, self.system.space.block_size)
        size = math.sqrt(self.system.magnitude / self._refiner.domain.volume)
        metrics = stretching.metrics(self._refiner.domain, fields, size, self._refiner.units)
        for attempt in itertools.count(1):
            if not (added := marking.added(threshold)):
                return None
            more, cells = self._refiner.propose(Request(metrics, marking.bisections(threshold)))
            if attempt == 1 and _LAST_GROWTH * more <= limit:
                break
            self.ending = _FULL
            if more <= limit and (more >= 0.99 * limit or attempt >= 3):
                break
            # The cells that make the mesh conform change more slowly than the marked ones.
            share = (1 - 0.002 * attempt**2) * (limit - vertices) / (more - vertices)
            threshold = marking.within(added * max(share, 0) ** 1.1)
        return cells

    def _carry_over(self) -> Nodal:
        guess = Guess.of(self.system, is_level=False)
        both = (
            guess.values
            if guess.density is None
            else np.column_stack([guess.values, guess.density])
        )
        values = both.reshape(-1, both.shape[1] * self.system.problem.components)
        small = guess.budget, guess.schedules
        del guess
        self._before = self.solution.objective + self._found.change
        del self.solution, self.system, self._squares
        self._found = _NO_ESTIMATE
        with self._timed("mesh"):
            self._refiner.accept()
            if self._levels[-1].vertices > _LARGE_VERTICES:
                gc.collect()  # Firedrake's meshes are in cycles.
            PETSc.garbage_cleanup(self._comm)
        with self._timed("transfer"):
            both = self._refiner.carry(values).reshape(-1, both.shape[1])
            density = both[:, WIDTH] if both.shape[1] > WIDTH else None
            return Guess(self._refiner.domain, both[:, :WIDTH], False, density, *small)

    def _solve(
        self,
        start: Nodal | None,
        earlier: tuple[Step, ...] = (),
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        domain, log = self._refiner.domain, self._solver.log
        # With a goal, Newton's error must keep falling as that of the mesh does.
        share = 100 * domain.p1.dim() ** (-2 / (domain.dimension + 1))
        share = 1 if self._limits.goal == "energy" else share
        log.level(len(self._levels) + 1, domain.p1.dim())
        try:
            with self._timed("solve"):
                solution, system = solve_in_a_scheme(
                    self._solver, domain, start, parameters, share=share
                )
        except ConvergenceError as error:
            levels = tuple(self._levels)
            last, best = (k and replace(k, levels=levels) for k in (error.solution, error.best))
            raise ConvergenceError(f"Level {len(levels) + 1}: {error}", last, best=best) from None
        with self._timed("estimate"):
            if (goal := self._limits.goal) == "energy":
                squares = error_indicator(self._problem, solution).dat.data_ro ** 2
                estimate = math.sqrt(self._comm.allreduce(np.sum(squares)))
            else:
                squares = self._aim(goal, system, solution.objective)
                estimate = self._found.total
                solution = replace(solution, parameters=solution.parameters | {"goal": goal})
        solution = replace(solution, history=earlier + solution.history)
        log.say(f"  J {solution.objective:.6e}  estimate {estimate:.2e}")
        sizes = domain.p1.dim(), domain.dg0.dim()
        self._levels.append(
            AdaptiveLevel(*sizes, solution.objective, estimate, solution.history, self._seconds)
        )
        self._seconds = dict.fromkeys(_STAGES, 0.0)
        self._squares: Array = squares
        self.system: System = system
        self.solution: Solution = replace(solution, levels=tuple(self._levels))
        if self._file is not None:
            cut_back_to = self._limits.vertices if self.ending == _FULL else None
            self._file.save(self.solution, cut_back_to=cut_back_to, before=self._before)

    def _aim(self, goal: str, system: System, objective: float) -> Array:
        """Estimate the goal's error, and return each cell's share of it."""
        domain, found = system.domain, goals.estimate(goal, system, self._solver.parameters)
        if goal == "objective" and self._before is not None:
            factor = (domain.p1.dim() / self._levels[-1].vertices) ** (2 / (domain.dimension + 1))
            found = found.held_against(objective + found.change - self._before, factor)
        self._found = found
        density = sum(np.abs(part) for part, _ in found.sources) / domain.cell_load(1.0)
        return np.asarray(domain.cell_means(density) * domain.cell_volumes())

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._seconds[stage] += max(self._comm.allgather(time.perf_counter() - start))


def _cause_of_layers(problem: Problem) -> str | None:
    """Return the keyword for whose sake the mesh must stay a cylinder, if there is one."""
    for control in controls(problem):
        if control.is_steady:
            return "steady=True"
        sparsity = sparsity_of(problem, control)
        if sparsity != "spacetime" and not isinstance(control, Actuators):
            return f"sparsity={sparsity!r}"
    return None
