"""Redraw the figures of the paper, at its times and along its lines, and one of the active sets.

Each solution is a checkpoint in the output folder. A second run reuses them, or resumes them.
"""

import argparse
import gc
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from common import add_scheme, say
from firedrake import COMM_WORLD, Function, MeshGeometry
from firedrake.petsc import PETSc
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import stcontrol as stc
from stcontrol import plotting

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--n", type=int, default=32, help="steps along each axis (default 32)")
add_scheme(parser)
parser.add_argument(
    "--output", type=Path, default=Path("output/paper"), help="(default %(default)s)"
)
args = parser.parse_args()
PETSc.Options()["options_left"] = False  # PETSc reads the command line too.
if args.n < 1:
    parser.error(f"--n {args.n}: must be at least 1")
try:
    args.output.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=args.output).close()
except OSError as error:
    parser.error(f"--output: cannot write to {args.output}: {error.strerror}")

COLOURS = {"sparse": "tab:red", "nonsparse": "tab:blue"}
Pair = dict[str, stc.Solution]


def options(name: str) -> dict[str, object]:
    """The keywords of a solve."""
    return {"scheme": args.scheme, "checkpoint": args.output / f"{name}_{args.scheme}_{args.n}.h5"}


def solve_pair(example: str, mesh: MeshGeometry) -> Pair:
    """Solve an example with and without the cost that makes the control sparse."""
    make, pair = getattr(stc.examples, example), {}
    for name, problem in (("sparse", make()), ("nonsparse", make(mu=0))):
        say(f"\n{example}, {name}")
        pair[name] = solution = stc.solve(problem, mesh, **options(f"{example}_{name}"))
        say(f"{solution}\n  {'distance from target':<24}{solution.tracking_error:.4f}")
    return pair


def page(rows: int, columns: int, width: float = 2.6, height: float = 2.5) -> np.ndarray:
    """Return the axes of a new figure."""
    figure = Figure(figsize=(width * columns + 0.8, height * rows + 0.2), layout="compressed")
    return figure.subplots(rows, columns, squeeze=False)


def keep(axes: np.ndarray, name: str) -> None:
    """Write the figure of these axes, with few enough colours for a small file."""
    path = args.output / f"{name}.png"
    if COMM_WORLD.rank == 0:
        axes.flat[0].figure.savefig(path, dpi=100)
        Image.open(path).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE).save(
            path, optimize=True
        )
    say(f"Drew {path}")


def cuts(axes: Sequence[Axes], panels: Sequence[tuple[str, Function, float]]) -> None:
    """Draw a row of cuts with one colour bar."""
    limits = plotting.common_limits(*(field for _, field, _ in panels))
    for ax, (name, field, t) in zip(axes, panels, strict=True):
        plotting.cut(field, t, ax, title=f"{name}, t = {t:g}", limits=limits, colorbar=False)
        ax.set(xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
        ax.label_outer()
    ax.figure.colorbar(ax.collections[0], ax=list(axes), aspect=14, pad=0.02)


def draw_target(pair: Pair, times: Sequence[float], name: str) -> None:
    """The target at some times."""
    axes = page(1, len(times))
    cuts(axes[0], [("target", pair["sparse"].target, t) for t in times])
    keep(axes, name)


def draw_history(pair: Pair, name: str) -> None:
    """The residuals of both solves."""
    axes = page(1, 1, 4, 3)
    for case, solution in pair.items():
        plotting.history(solution, axes[0, 0], label=case, color=COLOURS[case])
    keep(axes, name)


def draw_lines(pair: Pair, lines: Sequence[tuple[tuple[float, ...], ...]], name: str) -> None:
    """Both controls along some lines."""
    axes = page(1, len(lines), 3.2)
    for ax, (start, end) in zip(axes[0], lines, strict=True):
        for case, solution in reversed(pair.items()):
            label = case if ax is axes[0, 0] else None
            plotting.line(solution.control, start, end, ax, label=label, color=COLOURS[case])
    keep(axes, name)


def draw_moving_target(pair: Pair) -> None:
    """Figures 1 to 5."""
    times = 0.25, 0.5, 0.75
    draw_target(pair, (0.5, 0.55, 0.75), "01_target")
    draw_history(pair, "02_newton")
    for row, (case, solution) in zip(axes := page(2, 3), pair.items(), strict=True):
        cuts(row, [(case, solution.control, t) for t in times])
    keep(axes, "03_controls")
    axes = page(1, 2)
    cuts(axes[0], [(f"state, {case}", solution.state, 0.75) for case, solution in pair.items()])
    keep(axes, "04_states")
    draw_lines(pair, [((0, 0, t), (1, 1, t)) for t in times], "05_lines")


def draw_turning_wave(pair: Pair) -> None:
    """Figures 6 to 9, and the active sets."""
    draw_target(pair, (0, 0.25, 0.5, 0.75), "06_target")
    draw_history(pair, "07_newton")
    for row, field in zip(axes := page(2, 2, 2.9, 2.9), ("control", "state"), strict=True):
        cuts(row, [(f"{field}, {case}", getattr(s, field), 0.5) for case, s in pair.items()])
    keep(axes, "08_controls_and_states")
    ends = (
        ((0.5, 0, 0.5), (0.5, 1, 0.5)),
        ((0, 0.5, 0.25), (1, 0.5, 0.25)),
        ((0, 0, 0.5), (1, 1, 0.5)),
    )
    draw_lines(pair, ends, "09_lines")
    for t, ax in zip((0.25, 0.5, 0.75), (axes := page(1, 3, 2.8))[0], strict=True):
        plotting.active_sets(pair["sparse"], t, ax, legend=t == 0.75).label_outer()
    keep(axes, "11_active_sets")


def draw_adapted(solution: stc.Solution) -> None:
    """Figure 10."""
    axes = page(2, 2, 3.7, 4)
    axes[0, 0].remove()
    axes[0, 0] = axes[0, 1].figure.add_subplot(2, 2, 1, projection="3d")
    plotting.mesh_surface(solution, axes[0, 0], title=f"{solution.levels[-1].vertices:,} vertices")
    for t, ax in zip((0.25, 0.5, 0.75), axes.flat[1:], strict=True):
        plotting.mesh_cut(solution, t, ax)
    keep(axes, "10_adapted_mesh")


box = stc.box_mesh(args.n)
draw_moving_target(solve_pair("moving_target", box))
gc.collect()  # Figures are in cycles, and these hold large fields.
draw_turning_wave(solve_pair("turning_wave", box))
del box
gc.collect()
say("\nturning_wave, adaptive")
most = max(1500, round(1_053_443 * (args.n / 128) ** 3))  # The paper's number belongs to n = 128.
wave = stc.examples.turning_wave()
adapted = stc.solve_adaptive(wave, stc.box_mesh(8), max_vertices=most, **options("adaptive_wave"))
say(adapted)
draw_adapted(adapted)
