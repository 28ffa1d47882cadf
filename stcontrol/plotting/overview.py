"""One page with the target, the state and the control."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..paths import PathLike, checked_output, write_whole
from ..ranks import together
from ..results.components import scalar_field, state_entry
from ..results.fields import domain_of, renamed
from ..results.planes import checked_times
from ..results.solution import Solution
from ..results.through_body import chosen_plane
from .axes import named, shown_axes, whole_numbers
from .colours import checked_limits, colour_scale, common_limits, limits_over
from .curves import line
from .fields import draw_contours, masked_cut
from .readings import beside_the_state
from .schedules import schedule

_NEAR = 0.3  # A plane may pass a marked vertex at most of a cell's width.
_SMALL = 1e-3  # Of the usual multiplier. The barrier leaves less beside the contact set.


class _Panel(NamedTuple):
    """A field with the limits of its colours. It is shown where the `mask` is not zero.

    A line runs around the vertices at which `marked` is 1.
    """

    field: fd.Function
    limits: tuple[float, float]
    mask: fd.Function | None = None
    is_terminal: bool = False
    marked: fd.Function | None = None

    def draw(self, t: float | None, ax: Axes, **options: Any) -> None:
        """Draw its cut. A terminal target is observed at the last time, and there everywhere."""
        domain = domain_of(self.field)
        is_whole = self.is_terminal and t is not None and t >= domain.upper[-1] - domain.leeway
        masked_cut(
            self.field, None if is_whole else self.mask, t, ax, limits=self.limits, **options
        )
        if self.marked is not None:
            draw_contours(self.marked, [_NEAR], t, ax, options.get("plane"))
        ax.label_outer()


def overview(
    solution: Solution,
    path: PathLike | None,
    times: object,
    title: str | None,
    component: object,
    limits: object,
    plane: object,
) -> Figure:
    """See `Solution.plot`."""
    domain = domain_of(solution.state)
    with together(domain.comm) as same:
        same["path"], same["component"] = path, (index := state_entry(solution, component))
        same["limits"] = given = None if limits is None else checked_limits(limits)
    if path is not None:
        path = checked_output("path", path, domain.comm, suffixes=(".png", ".pdf", ".svg", ".jpg"))
    if times is None:
        shares = np.linspace(0.1, 0.9, 5) + 0.1 * ("terminal_weight" in solution.parameters)
        times = domain.lower[-1] + domain.lengths[-1] * shares
    moments, controlled = checked_times(domain, times), solution.parameters.get("controlled", [0])
    cuts = [(t, chosen_plane(domain, plane, solution.control, t)) for t in moments]
    if len(axes := {k.axis for _, k in cuts if k}) > 1:  # The columns share their axes' labels.
        axis = f"x{max(axes) + 1}"
        cuts = [(t, chosen_plane(domain, axis, solution.control, t)) for t in moments]
    acting = index if index in controlled else controlled[0]
    panels = _panels(solution, index, controlled.index(acting), given)
    graphs: list[Callable[[Axes], object]] = [
        partial(schedule, k, component=acting, title=f"schedule {i}" if solution._several else None)
        for i, k in enumerate(solution.controls)
        if k.times is not None
    ]
    graphs += [partial(beside_the_state, solution, k) for k in solution._sensors]

    if domain.dimension == 1:
        count = len(panels) + len(graphs)
        figure, row = plt.subplots(1, count, figsize=(4 * count, 3.8), layout="constrained")
        for panel, ax in zip(panels, row, strict=False):
            if panel.is_terminal:
                _at_the_end(panel.field, panels[1].field, ax)
            else:
                panel.draw(None, ax)
        if panels[0].is_terminal:
            row[1].set_ylabel("$t$")
            row[1].tick_params(labelleft=True)
        last = row[len(panels) :]
    else:
        across, upwards = domain.lengths[shown_axes(cuts[0][1])]
        height = 2.1 * np.clip(upwards / across, 0.4, 1.5)
        heights = [len(panels) * height + 1] + [2.5] * bool(graphs)
        figure = plt.figure(figsize=(2.1 * len(moments) + 2, sum(heights)), layout="compressed")
        above, last = figure, []
        if graphs:
            figure.set_layout_engine("constrained")
            above, below = figure.subfigures(2, height_ratios=heights)
            last = below.subplots(1, len(graphs), squeeze=False)[0]
        grid = above.subplots(len(panels), len(moments), squeeze=False)
        for number, (panel, row) in enumerate(zip(panels, grid, strict=True)):
            for (t, chosen), ax in zip(cuts, row, strict=True):
                heading = "" if number else named("", t, chosen).replace(", ", "\n")
                panel.draw(t, ax, title=heading, colorbar=False, plane=chosen)
            bar = above.colorbar(
                colour_scale(panel.limits, None), ax=list(row), aspect=12, pad=0.02
            )
            bar.set_label(panel.field.name(), parse_math=False, fontsize="large")
            whole_numbers(bar.ax.yaxis)
    for graph, ax in zip(graphs, last, strict=True):
        graph(ax)
    if title is None:
        title = f"J = {solution.objective:.4e}. The control is zero where it is grey."
        if panels[0].mask is not None and not (panels[0].is_terminal and domain.dimension == 1):
            title += " The target is shown where it is observed."
        if any(panel.marked is not None for panel in panels):
            title += "\nA green line runs around the places where the state is at its bound."
    figure.suptitle(
        ("" if solution.converged else "NOT CONVERGED. ") + str(title), parse_math=False
    )
    if path is not None:
        plt.close(figure)  # Or pyplot would keep every figure of a sweep.
        kind = path.suffix[1:].lower()
        write_whole(path, domain.comm, lambda file: figure.savefig(file, format=kind))
    return figure


def _panels(
    solution: Solution, component: int, control_entry: int, limits: tuple[float, float] | None
) -> list[_Panel]:
    state, target = (scalar_field(k, component) for k in (solution.state, solution.target))
    domain, last = domain_of(state), []
    for i, own in enumerate(solution.controls):
        control = renamed(own.control, f"control {i}") if solution._several else own.control
        last.append(_Panel(control := scalar_field(control, control_entry), common_limits(control)))
    marked = _at_its_bound(solution, component)
    if component not in solution.parameters.get("observed", [0]):
        return [_Panel(state, limits or common_limits(state), marked=marked), *last]
    mask, is_terminal, shown = None, False, target.dat.data_ro
    if solution._observed is not None:
        mask = scalar_field(solution._observed, component)
        is_terminal = not domain.anywhere(mask.dat.data_ro != 0)
        shown = shown if is_terminal else shown[domain.cell_load(mask.dat.data_ro) > 0]
    limits = limits or limits_over(domain.comm, [shown, state.dat.data_ro])
    return [_Panel(target, limits, mask, is_terminal), _Panel(state, limits, marked=marked), *last]


def _at_its_bound(solution: Solution, component: int) -> fd.Function | None:
    """Return a field that is 1 where the multiplier is not small, if there is such a place."""
    if solution.multiplier is None:
        return None
    multiplier = scalar_field(solution.multiplier, component)
    sizes = np.abs(multiplier.dat.data_ro)
    total, squares = multiplier.comm.allreduce(np.array([sizes.sum(), sizes @ sizes]))
    if not total:
        return None
    flags = renamed(multiplier, "at its bound")
    flags.dat.data[:] = sizes > _SMALL * squares / total
    return flags


def _at_the_end(target: fd.Function, state: fd.Function, ax: Axes) -> None:
    """Draw both over x at the last time, for d = 1."""
    domain = domain_of(state)
    left, right = ((x, domain.upper[-1]) for x in (domain.lower[0], domain.upper[0]))
    for field, name, style in (target, "target", "--"), (state, "state", "-"):
        line(field, left, right, ax, title="at the last time", label=name, linestyle=style)
        curve = ax.lines[-1]
        curve.set_xdata(domain.lower[0] + np.asarray(curve.get_xdata()))
    ax.set(xlim=(domain.lower[0], domain.upper[0]), xlabel="$x$", ylabel="")
