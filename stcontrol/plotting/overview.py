"""One page with the target, the state and the control."""

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from ..paths import PathLike, checked_output, write_whole
from ..ranks import together
from ..results.components import scalar_field, state_entry
from ..results.fields import domain_of
from ..results.planes import checked_times
from ..results.solution import Solution
from .colours import colour_scale, common_limits
from .fields import cut
from .schedules import schedule

Panels = list[tuple[fd.Function, tuple[float, float]]]


def overview(
    solution: Solution, path: PathLike | None, times: object, title: str | None, component: object
) -> Figure:
    """See `Solution.plot`."""
    domain = domain_of(solution.state)
    with together(domain.comm) as same:
        same["path"], same["component"] = path, (index := state_entry(solution, component))
    if path is not None:
        path = checked_output("path", path, domain.comm, suffixes=(".png", ".pdf", ".svg", ".jpg"))
    if times is None:
        shares = np.linspace(0.1, 0.9, 5) + 0.1 * ("terminal_weight" in solution.parameters)
        times = domain.lower[-1] + domain.lengths[-1] * shares
    moments, controlled = checked_times(domain, times), solution.parameters.get("controlled", [0])
    acting = index if index in controlled else controlled[0]
    panels, has_schedule = (
        _panels(solution, index, controlled.index(acting)),
        bool(solution._schedule),
    )

    if domain.dimension == 1:
        count = len(panels) + has_schedule
        figure, row = plt.subplots(1, count, figsize=(4 * count, 3.8), layout="constrained")
        for (field, limits), ax in zip(panels, row, strict=False):
            cut(field, None, ax, limits=limits).label_outer()
        last = row[-1]
    else:
        height = 2.1 * np.clip(domain.lengths[1] / domain.lengths[0], 0.4, 1.5)
        heights = [len(panels) * height + 1] + [2.5] * has_schedule
        figure = plt.figure(figsize=(2.1 * len(moments) + 2, sum(heights)), layout="compressed")
        above = figure
        if has_schedule:
            figure.set_layout_engine("constrained")
            above, below = figure.subfigures(2, height_ratios=heights)
            last = below.subplots()
        grid = above.subplots(len(panels), len(moments), squeeze=False)
        for number, ((field, limits), row) in enumerate(zip(panels, grid, strict=True)):
            for t, ax in zip(moments, row, strict=True):
                heading = "" if number else f"t = {t:.4g}"
                cut(field, t, ax, title=heading, limits=limits, colorbar=False).label_outer()
            bar = above.colorbar(colour_scale(limits, None), ax=list(row), aspect=12, pad=0.02)
            bar.set_label(field.name(), parse_math=False, fontsize="large")
    if has_schedule:
        schedule(solution, last, component=acting)
    if title is None:
        title = f"J = {solution.objective:.4e}. The control is zero where it is grey."
    figure.suptitle(
        ("" if solution.converged else "NOT CONVERGED. ") + str(title), parse_math=False
    )
    if path is not None:
        plt.close(figure)  # Or pyplot would keep every figure of a sweep.
        kind = path.suffix[1:].lower()
        write_whole(path, domain.comm, lambda file: figure.savefig(file, format=kind))
    return figure


def _panels(solution: Solution, component: int, control_entry: int) -> Panels:
    is_observed = component in solution.parameters.get("observed", [0])
    fields = [solution.target] * is_observed + [solution.state]
    states = [scalar_field(field, component) for field in fields]
    control, limits = scalar_field(solution.control, control_entry), common_limits(*states)
    return [*((field, limits) for field in states), (control, common_limits(control))]
