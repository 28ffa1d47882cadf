"""The result of a solve."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import firedrake as fd
from numpy.typing import ArrayLike
from pyadjoint import stop_annotating
from ufl.core.expr import Expr

from ..errors import InputError
from ..mesh.arrays.simplices import Array, Indices
from ..mesh.functions import is_facetwise
from ..progress import Step
from . import in_space, planes
from .fields import domain_of, renamed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VARYING = "varying"
"""What `Solution.parameters` holds for a μ or a bound that is no plain number."""
UPWINDED = "upwinded"
"""The key that `Solution.parameters` has if "auto" has chosen "upwind"."""

_CONSTRAINTS = {"violation": "largest violation", "budget_multiplier": "budget adds to mu"}


@dataclass(frozen=True)
class AdaptiveLevel:
    """One mesh of an adaptive run. `estimate` is the L² sum of the error indicator.

    `seconds` has the keys "refine", "mesh", "transfer", "solve" and "estimate": the steps that lead
    from the level before to this record. Marking counts as refining.
    """

    vertices: int
    cells: int
    objective: float
    estimate: float
    history: tuple[Step, ...]
    seconds: dict[str, float]


@dataclass(frozen=True, eq=False)
class Cut:
    """A solution at one time, on simplices that tile Ω.

    `cells` list rows of `points`. `state`, `adjoint` and `target` have a value per point, and
    `control` and `subgradient` one per cell. A wall control has one for each row of `wall`, which
    holds the coordinates of a facet's corners.
    """

    time: float
    points: Array
    cells: Indices
    state: Array
    adjoint: Array
    target: Array
    control: Array
    subgradient: Array
    wall: Array | None = None


@dataclass(frozen=True, eq=False)
class Schedule:
    """The ends of the intervals, and for each of those the actuators' amplitudes and their sets."""

    times: Array
    amplitudes: Array
    sets: Array


class Readings(NamedTuple):
    """Those of one `Sensors` among the costs, for pictures."""

    points: Array
    times: Array
    values: Array
    component: int


class OneControl(NamedTuple):
    """What a Solution has of one control. `parameters` are the entries that belong to it."""

    control: fd.Function
    subgradient: fd.Function
    sets: fd.Function | None
    schedule: Schedule | None
    support: float
    parameters: dict[str, Any]


def as_a_whole(each: Sequence[OneControl], shared: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a Solution with these controls, and these other parameters."""
    first, several = each[0], tuple(each) if len(each) > 1 else ()
    return {
        "control": first.control,
        "subgradient": first.subgradient,
        "_sets": first.sets,
        "_schedule": first.schedule,
        "_several": several,
        "support": sum(k.support for k in each) / len(each),
        "parameters": first.parameters | shared,
    }


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Solution:
    """The optimal state and control on one mesh. Printing it needs no communication.

    `state`, `adjoint` and `target` are P1 Functions, `control` and `subgradient` are DG0. `target`
    is the terminal target if the problem has no other. `objective` is J, the sum of its `terms`,
    `tracking_error` the distance to the targets that J measures, `residual` the relative residual,
    and `support` the share of Q where the control is not zero. `history` has one record for each
    Newton step on this mesh, and `levels` one for each mesh of an adaptive run. `parameters` holds
    the problem's weights and bounds. Under MPI all ranks must call a method together.
    `multiplier` is that of the state's bounds, as a P1 density that is positive at the upper.
    With several `controls`, `control` is the first.
    A wall control is constant on each facet, and for Actuators `control` is their force. In a
    system the fields are vectors. The methods see the mesh as it was in the solve, also if it
    has been moved or relabelled since.
    """

    state: fd.Function
    adjoint: fd.Function
    target: fd.Function
    control: fd.Function
    subgradient: fd.Function
    objective: float
    tracking_error: float
    converged: bool
    residual: float
    support: float
    scheme: str
    history: tuple[Step, ...]
    levels: tuple[AdaptiveLevel, ...] = ()
    parameters: dict[str, Any]
    multiplier: fd.Function | None = None
    terms: dict[str, float] = field(default_factory=dict)
    _sensors: tuple[Readings, ...] = ()
    _sets: fd.Function | None = None  # Each cell's set, where `parameters` cannot tell it.
    _observed: fd.Function | None = None  # Where J looks at `target`, unless that is all of Q.
    _jumps: fd.Function | None = None  # Those of u and p at the levels, in the scheme "causal".
    _schedule: Schedule | None = None
    _several: tuple[OneControl, ...] = ()  # All controls, if there are more than one.

    def __post_init__(self) -> None:
        # So that `simulate` replays the control in the scheme that "auto" chose for it.
        self.control.stcontrol_is_upwinded = UPWINDED in self.parameters
        for own in (self.state, self.adjoint, self.target, self.subgradient):
            own.stcontrol_control = self.control  # A picture's plane passes through its peak.

    @property
    def controls(self) -> tuple[Solution, ...]:
        """For each control of the problem, this solution with that as its `control`."""
        if not self._several:
            return (self,)
        shared = {k: v for k, v in self.parameters.items() if k not in self._several[0].parameters}
        views = tuple(replace(self, **as_a_whole([k], shared)) for k in self._several)
        self.__post_init__()
        return views

    @property
    def amplitudes(self) -> Array | None:
        """For Actuators: an array of intervals × actuators, and then of controlled components."""
        return self._schedule.amplitudes if self._schedule else None

    @property
    def times(self) -> Array | None:
        """For Actuators: the ends of the intervals."""
        return self._schedule.times if self._schedule else None

    def at_time(self, t: float) -> Cut:
        """Return the exact cut at time t, whole on every rank."""
        domain = domain_of(self.state)
        time = planes.checked_time(domain, t)
        if is_facetwise(self.control):
            patch, wall = (
                planes.cut(domain, k, time) for k in (self._fields()[:3], self._fields()[3:])
            )
            values = *patch.values, *wall.values, wall.points[wall.cells]
            return Cut(time, patch.points, patch.cells, *values)
        patch = planes.cut(domain, self._fields(), time)
        return Cut(time, patch.points, patch.cells, *patch.values)

    def state_at(self, t: float, space: fd.FunctionSpace) -> fd.Function:
        """Return the state at time t, at the nodes of a Lagrange or DG space on any mesh of Ω."""
        with stop_annotating():
            return in_space.state_at(self.state, t, space)

    def control_over(self, t0: float, t1: float, space: fd.FunctionSpace) -> fd.Function:
        """Return the mean of the control from t0 to t1, in DG0, DG1 or P1 on any mesh of Ω.

        Each node gets the mean under its basis function, which keeps the integral and the bounds.
        For a wall control that is the mean on the wall, and the space may be HDiv Trace 0.
        """
        with stop_annotating():
            return in_space.control_over(self.control, t0, t1, space)

    def at_points(self, points: ArrayLike, times: Sequence[float]) -> Array:
        """Return the state as an array of times × points, and then of components, on every rank.

        It is NaN while a moving wall leaves a point outside Ω.
        """
        return in_space.at_points(self.state, points, times)

    def shifted(self, dt: float) -> Solution:
        """Return an `initial_guess` for the horizon that starts dt later, on the same mesh.

        Each field has the value that it had dt later, or at the last time. It has not `converged`.
        """
        return in_space.shifted(self, dt)

    # These modules build on this one, and Matplotlib is slow to load.

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        times: Sequence[float] | None = None,
        title: str | None = None,
        component: int | None = None,
        limits: tuple[float, float] | None = None,
        plane: str | tuple[str, float] | None = None,
    ) -> Figure:
        """Draw the target, the state and the control at some times, and write that to `path`.

        Of a system it shows one `component`, by default the first that is observed. `limits` are
        the range of the colours of the target and the state. `plane` is as for `plotting.cut`.
        """
        from ..plotting.overview import overview

        return overview(self, path, times, title, component, limits, plane)

    def save(self, path: str | os.PathLike[str], *, for_firedrake: bool = True) -> None:
        """Write an HDF5 file for `stcontrol.load`. If that fails, an earlier file stays whole.

        `for_firedrake` also stores the mesh and the fields as `CheckpointFile` reads them, which
        it cannot for d = 3.
        """
        from ..io.storage import save

        save(self, path, for_firedrake=for_firedrake)

    def save_vtk(
        self,
        path: str | os.PathLike[str],
        *,
        times: int | Sequence[float] | None = None,
        extra: Sequence[fd.Function] = (),
    ) -> None:
        """Write all fields and the `extra` ones for ParaView: on Q to .vtu, or as cuts to .pvd.

        `times` are those of the cuts, or their number. For d = 3 there is only the .pvd series.
        """
        from ..io.vtk import write_vtk

        more = [] if self.multiplier is None else [self.multiplier]
        for i, own in enumerate(self._several[1:], start=1):
            more += [renamed(k, f"{k.name()}_{i}") for k in own[:2]]
        write_vtk(
            [*self._fields(), *more, *([extra] if isinstance(extra, Expr) else extra)], path, times
        )

    def _fields(self) -> list[fd.Function]:
        return [self.state, self.adjoint, self.target, self.control, self.subgradient]

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT CONVERGED"
        return f"<Solution: {verdict}, J = {self.objective:.6e}>"

    def __str__(self) -> str:
        verdict = "Converged" if self.converged else "NOT CONVERGED"
        iterations = sum(step.linear_iterations for step in self.history)
        shares = {
            "control" + f" {i}" * bool(self._several): f"{k.support:.1%} of {extent_of(k)}"
            for i, k in enumerate(self.controls)
        }
        rows = {
            "objective J": f"{self.objective:.6e}",
            **{f"{name} is not zero on": share for name, share in shares.items()},
            **{f"term of {name}": f"{value:.6e}" for name, value in self.terms.items()},
            **{
                label: f"{self.parameters[key]:.3e}"
                for key, label in _CONSTRAINTS.items()
                if key in self.parameters
            },
            "relative residual": f"{self.residual:.1e}",
            "Newton steps": f"{len(self.history)}, with {iterations} linear iterations in all",
        }
        if self.levels:
            rows["adaptive levels"] = (
                f"{len(self.levels)}, from {self.levels[0].vertices:,} vertices"
            )
            goal, estimate = self.parameters.get("goal", ""), self.levels[-1].estimate
            if goal == "objective":
                rows["objective J"] += f" ± {estimate:.1e}"
            else:
                rows["error estimate"] = f"{estimate:.2e}" + " for u in L²" * (goal == "state")
        vertices = self.state.function_space().dim() // self.state.function_space().block_size
        title = f"{verdict} on {vertices:,} vertices in the {self.scheme} scheme"
        return "\n".join([title, *(f"  {name:<23} {value}" for name, value in rows.items())])


def extent_of(solution: Solution) -> str:
    """Name what `support` is a share of."""
    if solution._several:
        return "each, in the mean"
    return {"wall": "its wall", "actuators": "its schedule", "initial": "Ω"}.get(
        solution.parameters.get("control", ""), "Q"
    )


def check_solution(solution: object, argument: str = "solution") -> None:
    """Raise unless `solution` is a Solution."""
    if not isinstance(solution, Solution):
        raise InputError(f"{argument}: expected a Solution, got {type(solution).__name__}")
