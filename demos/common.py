"""What the demos share: their command line, and pictures of a solution on the unit box."""

import argparse
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.figure import Figure

import stcontrol as stc

say = PETSc.Sys.Print  # Prints once under MPI.

PIXELS = 160


def parse_arguments(description: str | None, name: str) -> argparse.Namespace:
    """Read --n, --scheme and --output."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--n", type=int, default=32, help="steps along each axis (default 32)")
    add_scheme(parser)
    args = checked_output(parser, name)
    if args.n < 1:
        parser.error(f"--n {args.n}: must be at least 1")
    return args


def add_scheme(parser: argparse.ArgumentParser) -> None:
    """Add the flag --scheme."""
    parser.add_argument(
        "--scheme", choices=["paper", "consistent"], default="paper", help="(default paper)"
    )


def checked_output(parser: argparse.ArgumentParser, name: str) -> argparse.Namespace:
    """Add --output and read the flags. A picture that cannot be written stops the demo now."""
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("output"),
        help=f"a folder for {name}.png, or a .png, .pdf or .svg file (default output)",
    )
    args = parser.parse_args()
    PETSc.Options()["options_left"] = False  # PETSc reads the command line too.
    if args.output.suffix.lower() not in (".png", ".pdf", ".svg"):
        args.output /= f"{name}.png"
    try:
        args.output.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--output: cannot make the folder {args.output.parent}: {error.strerror}")
    written = args.output if args.output.exists() else args.output.parent
    if args.output.is_dir() or not os.access(written, os.W_OK):
        parser.error(f"--output: cannot write {args.output}")
    return args


def draw_comparison(
    path: Path,
    title: str,
    target: Callable[[Any, Any], Any],
    solutions: dict[str, stc.Solution],
    times: Sequence[float] = (0.25, 0.5, 0.75),
    *,
    with_sizes: bool = False,
) -> None:
    """Draw the target, then the state and the control of each solution, with a row per time.

    `with_sizes` adds the diameter of the cells. Holes stay white.
    """
    space = next(iter(solutions.values())).state.function_space()
    *x, t = fd.SpatialCoordinate(space.mesh())
    states = {"target": fd.Function(space).interpolate(target(x, t))}
    states |= {f"state, {name}": solution.state for name, solution in solutions.items()}
    controls = {f"control, {name}": solution.control for name, solution in solutions.items()}
    sizes = {}
    if with_sizes:
        dg0 = fd.FunctionSpace(space.mesh(), "DG", 0)
        sizes["cell diameter"] = fd.Function(dg0).interpolate(fd.CellDiameter(space.mesh()))

    # The offsets keep the pixels off the faces of cells, where a control has two values.
    centres = (np.arange(PIXELS) + 0.5) / PIXELS
    t, x2, x1 = np.meshgrid(np.add(times, 1e-5), centres, centres + 2e-5, indexing="ij")
    points = np.column_stack([x1.ravel(), x2.ravel(), t.ravel()])
    pixels = fd.PointEvaluator(
        space.mesh(), points, tolerance=1e-8, missing_points_behaviour="ignore"
    )
    cuts = {k: pixels.evaluate(f).reshape(t.shape) for k, f in (states | controls | sizes).items()}
    if space.mesh().comm.rank > 0:
        return

    figure = Figure(figsize=(2.4 * len(cuts), 2.4 * len(times) + 1.1), layout="constrained")
    figure.suptitle(f"{title}. The control is exactly zero where it is grey.")
    grid = figure.subplots(len(times), len(cuts), sharex=True, sharey=True, squeeze=False)
    groups = [group for group in (states, controls, sizes) if group]
    ends = np.cumsum([len(group) for group in groups[:-1]])
    for group, axes in zip(groups, np.split(grid, ends, axis=1), strict=True):
        largest = max(np.nanmax(np.abs(cuts[name])) for name in group) or 1
        colours = ("viridis", LogNorm()) if group is sizes else ("RdBu_r", CenteredNorm(0, largest))
        if group is sizes:
            colours[1].autoscale(np.ma.masked_invalid(cuts["cell diameter"]))
        for name, column in zip(group, axes.T, strict=True):
            column[0].set_title(name)
            column[-1].set_xlabel("$x_1$")
            for cut, ax in zip(cuts[name], column, strict=True):
                place = {"origin": "lower", "extent": (0, 1, 0, 1)}
                image = ax.imshow(cut, *colours, **place)
                if group is controls:
                    ax.imshow(np.where(cut == 0, 0.75, np.nan), "gray", vmin=0, vmax=1, **place)
        figure.colorbar(image, ax=axes, location="bottom", aspect=12 * len(group), shrink=0.9)
    for time, ax in zip(times, grid[:, 0], strict=True):
        ax.set_ylabel(f"t = {time:g}\n$x_2$")
    figure.savefig(path, dpi=100)
    say(f"\nThe picture is {path}")
