"""A field through time, as a GIF."""

from collections.abc import Iterator

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Colormap
from PIL import Image

from .. import arguments
from ..paths import PathLike, checked_output, write_whole
from ..ranks import on_first_rank, together
from ..results import planes
from ..results.components import scalar_field
from ..results.fields import domain_of, is_cellwise
from ..results.through_body import chosen_plane, guide_of
from .axes import checked_axes, named, set_title, spread_ticks, whole_numbers
from .colours import checked_limits, colour_scale, common_limits
from .fields import masked_cut

_MOST_FRAMES = 10_000  # All are held in memory, and each takes a megabyte.


def animate(
    field: fd.Function,
    path: PathLike,
    ax: Axes | None = None,
    *,
    frames: int = 41,
    seconds: float = 4,
    title: str | None = None,
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap | None = None,
    component: int | None = None,
    plane: str | tuple[str, float] | None = None,
) -> Axes:
    """Write the figure of `ax` as a GIF, with cuts at equal steps from the first time to the last.

    For d = 1 a frame is the graph of the field over x. For d = 3 the `plane` stays where it is,
    by default through the largest control of all times. The axes keep the last frame.
    """
    guide, domain = guide_of(field), domain_of(field := scalar_field(field, component))
    chosen = chosen_plane(domain, plane, guide)
    target = checked_output("path", path, domain.comm, suffixes=(".gif",))
    default = common_limits(field)
    with together(domain.comm) as same:
        same["frames"] = frames = arguments.integer(
            "frames", frames, minimum=2, maximum=_MOST_FRAMES
        )
        pause = 1000 * arguments.positive("seconds", seconds) / frames
        low, high = checked_limits(default if limits is None else limits)
        colour_scale((low, high), cmap)
        axes = checked_axes(ax)
    figure, others = axes.figure.canvas.figure, set(axes.get_children())
    if ax is None:
        plt.close(figure)

    def draw(t: float, is_first: bool) -> None:
        for artist in {*axes.collections, *axes.lines} - others:
            artist.remove()
        if domain.dimension > 1:
            masked_cut(field, None, t, axes, None, (low, high), cmap, is_first, chosen)
        else:
            patch = planes.cut(domain, [field], t)
            values, is_point = patch.values[0], patch.cells.shape[1] == 1
            heights = np.outer(values, [1, 1]) if is_cellwise(field) else values[patch.cells]
            ends = patch.points[np.repeat(patch.cells, 1 + is_point, axis=1), 0]
            x, y = (np.insert(a, 2, np.nan, axis=1) for a in (ends, heights))
            axes.plot(
                x.ravel(), y.ravel(), "o" if is_point else "-", color="C0", clip_on=not is_point
            )
            room = 0.05 * (high - low)
            xlim, ylim = (domain.lower[0], domain.upper[0]), (low - room, high + room)
            axes.set(xlim=xlim, ylim=ylim, xlabel="$x$")
            spread_ticks(axes)
            whole_numbers(axes.yaxis)
        set_title(axes, None, named(field.name() if title is None else title, t, chosen))

    def pictures() -> Iterator[Image.Image]:
        screen, layout = figure.canvas, figure.get_layout_engine()
        canvas = FigureCanvasAgg(figure)
        try:
            for number, t in enumerate(np.linspace(domain.lower[-1], domain.upper[-1], frames)):
                draw(t, number == 0)
                on_first_rank(domain.comm, canvas.draw)
                if domain.comm.rank == 0:
                    figure.set_layout_engine("none")  # Or the axes would shake from frame to frame.
                    yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        finally:
            figure.set_canvas(screen)
            figure.set_layout_engine(layout)

    images, options = list(pictures()), {"save_all": True, "duration": max(pause, 20), "loop": 0}
    write_whole(
        target,
        domain.comm,
        lambda file: images[0].save(file, "GIF", append_images=images[1:], **options),
    )
    return axes
