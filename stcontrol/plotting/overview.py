"""One page with the target, the state and the control."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from ..paths import PathLike, checked_output, write_whole
from ..ranks import together
from ..results.fields import domain_of
from ..results.planes import checked_times
from ..results.solution import Solution
from .colours import colour_scale, common_limits
from .fields import cut


def overview(solution: Solution, path: PathLike | None, times: object, title: str | None) -> Figure:
    """See `Solution.plot`."""
    domain = domain_of(solution.state)
    with together(domain.comm) as same:
        same["path"] = path
    if path is not None:
        path = checked_output("path", path, domain.comm, suffixes=(".png", ".pdf", ".svg", ".jpg"))
    if times is None:
        shares = np.linspace(0.1, 0.9, 5) + 0.1 * ("terminal_weight" in solution.parameters)
        times = domain.lower[-1] + domain.lengths[-1] * shares
    moments = checked_times(domain, times)
    fields = solution.target, solution.state, solution.control
    limits = 2 * [common_limits(*fields[:2])] + [common_limits(*fields[2:])]

    if domain.dimension == 1:
        figure, row = plt.subplots(1, 3, figsize=(12, 3.8), sharey=True, layout="constrained")
        for field, ax, pair in zip(fields, row, limits, strict=True):
            cut(field, None, ax, limits=pair).label_outer()
    else:
        height = 2.1 * np.clip(domain.lengths[1] / domain.lengths[0], 0.4, 1.5)
        size = 2.1 * len(moments) + 2, 3 * height + 1
        figure, grid = plt.subplots(
            3, len(moments), figsize=size, squeeze=False, layout="compressed"
        )
        for field, row, pair in zip(fields, grid, limits, strict=True):
            for t, ax in zip(moments, row, strict=True):
                heading = f"t = {t:.4g}" if field is fields[0] else ""
                cut(field, t, ax, title=heading, limits=pair, colorbar=False).label_outer()
            bar = figure.colorbar(colour_scale(pair, None), ax=list(row), aspect=12, pad=0.02)
            bar.set_label(field.name(), parse_math=False, fontsize="large")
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
