"""Graphs: a field along a line, the residuals of Newton's method, and the price of sparsity."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .. import arguments
from ..errors import InputError
from ..ranks import together
from ..results.components import scalar_field
from ..results.fields import domain_of
from ..results.lines import along_line, checked_point
from ..results.solution import Solution, check_solution, extent_of
from .axes import checked_axes, plain, set_title, spread_ticks, whole_numbers


def line(
    field: fd.Function,
    start: Sequence[float],
    end: Sequence[float],
    ax: Axes | None = None,
    *,
    title: str | None = None,
    label: str | None = None,
    component: int | None = None,
    **style: Any,
) -> Axes:
    """Draw a P1 or DG0 field against the distance from `start` to `end`, two points (x, t).

    At a fixed x it is drawn against t. The graph is exact, and has gaps where the line leaves Q.
    `style` goes to Matplotlib's `plot`.
    """
    domain = domain_of(field := scalar_field(field, component))
    ends = checked_point(domain, "start", start), checked_point(domain, "end", end)
    shares, values = along_line(field, *ends)
    with together(domain.comm):
        ax = checked_axes(ax)
        way = ends[1] - ends[0]
        if way[:-1].any():
            places, name = np.linalg.norm(way) * shares, "distance along the line"
        else:
            places, name = ends[0][-1] + way[-1] * shares, "$t$"
        _curve(ax, places, values, label, style)
        ax.set_xlabel(name)
        spread_ticks(ax)
        whole_numbers(ax.yaxis)
        ax.set_ylabel(field.name(), parse_math=False)
        set_title(ax, title, " to ".join(f"({', '.join(f'{c:g}' for c in k)})" for k in ends))
    return ax


def history(
    solution: Solution,
    ax: Axes | None = None,
    *,
    title: str | None = None,
    label: str | None = None,
    **style: Any,
) -> Axes:
    """Draw the relative residual after each Newton step on the final mesh."""
    check_solution(solution)
    residuals = [step.residual for step in solution.history] or [solution.residual]
    steps = np.arange(len(residuals)) + bool(solution.history)
    ax = checked_axes(ax)
    _curve(ax, steps, np.maximum(residuals, 1e-17), label, {"marker": "o"} | style)
    ax.set(yscale="log", xlabel="Newton step", ylabel="relative residual")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    set_title(ax, title, "Newton's method" + ("" if solution.converged else ", NOT CONVERGED"))
    return ax


def trade_off(
    solutions: Sequence[Solution],
    ax: Axes | None = None,
    *,
    title: str | None = None,
    label: str | None = None,
    **style: Any,
) -> Axes:
    """Draw the tracking error against the size of the control's support, with each μ."""
    if not arguments.sequence(solutions):
        raise InputError("solutions: expected a list of Solutions, as from sparsity_path")
    for i, solution in enumerate(solutions):
        check_solution(solution, f"solutions[{i}]")
    ordered = sorted(solutions, key=lambda solution: solution.support)
    points = [(100 * solution.support, solution.tracking_error) for solution in ordered]
    ax = checked_axes(ax)
    supports, errors = zip(*points, strict=True)
    _curve(ax, supports, errors, label, {"marker": "o"} | style)
    for solution, point in zip(ordered, points, strict=True):
        mu = solution.parameters["mu"]
        text = f"μ = {mu:.2g}" if isinstance(mu, float) else f"μ {mu}"
        text += "" if solution.converged else ", NOT CONVERGED"
        ax.annotate(text, point, (4, 4), textcoords="offset points", fontsize="small")
    ax.set(xlabel=f"support of the control, % of {extent_of(ordered[0])}")
    ax.set(ylabel="tracking error", xmargin=0.2)
    set_title(ax, title, "The price of sparsity")
    return ax


def _curve(ax: Axes, x: Any, y: Any, label: str | None, style: dict[str, Any]) -> None:
    (curve,) = ax.plot(x, y, **style)
    if label is not None:
        curve.set_label(plain(label))
        ax.legend()
