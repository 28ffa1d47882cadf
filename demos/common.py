"""What the demos share: their command line, Gmsh, and one picture."""

import argparse
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import COMM_WORLD
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

import stcontrol as stc

say = PETSc.Sys.Print  # Prints once under MPI.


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
        "--scheme", choices=["paper", "consistent", "auto"], default="paper", help="(default paper)"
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


def write_solid(
    path: Path, build: Callable[[Any], None], size: float, smallest: float | None = None
) -> None:
    """Let the first rank mesh the solid that a function builds in Gmsh. It alone reads the file."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        sys.exit(f'This demo needs the gmsh package: pip install ".[gmsh]". ({error})')
    if COMM_WORLD.rank:
        return
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    build(gmsh)
    gmsh.option.setNumber("Mesh.MeshSizeMin", size if smallest is None else smallest)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.Algorithm3D", 10)  # HXT, the fastest
    gmsh.option.setNumber("Mesh.Binary", 1)
    gmsh.model.mesh.generate(3)
    gmsh.write(str(path))
    gmsh.finalize()


def draw_comparison(
    path: Path,
    title: str,
    solutions: dict[str, stc.Solution],
    times: Sequence[float] = (0.25, 0.5, 0.75),
    *,
    with_mesh: bool = False,
) -> None:
    """Draw the target, then the state and the control of each solution, with a row per time."""
    first = next(iter(solutions.values()))
    states = {"target": first.target} | {f"state, {k}": s.state for k, s in solutions.items()}
    controls = {f"control, {name}": solution.control for name, solution in solutions.items()}
    columns = len(states) + len(controls) + with_mesh
    figure = Figure(figsize=(2.4 * columns, 2.4 * len(times) + 1.1), layout="constrained")
    figure.suptitle(f"{title}. The control is exactly zero where it is grey.")
    grid = figure.subplots(len(times), columns, squeeze=False)
    *blocks, rest = np.split(grid, np.cumsum([len(states), len(controls)]), axis=1)
    for group, block in zip((states, controls), blocks, strict=True):
        limits = stc.plotting.common_limits(*group.values())
        for (name, field), column in zip(group.items(), block.T, strict=True):
            for t, ax in zip(times, column, strict=True):
                heading = name if t == times[0] else ""
                stc.plotting.cut(field, t, ax, title=heading, limits=limits, colorbar=False)
        below = np.hstack([block, rest]) if group is controls else block  # So that rows line up.
        place = {"shrink": len(group) / below.shape[1], "anchor": (0, 1), "location": "bottom"}
        figure.colorbar(ax.collections[0], ax=below, aspect=12 * len(group), **place)
    for t, ax in zip(times, rest.ravel(), strict=False):
        stc.plotting.mesh_cut(first, t, ax, title="mesh" if t == times[0] else "")
    for t, row in zip(times, grid, strict=True):
        row[0].set_ylabel(f"t = {t:g}\n$x_2$")
        for ax in row:
            ax.label_outer()
    if COMM_WORLD.rank == 0:
        figure.savefig(path, dpi=100)
    say(f"\nThe picture is {path}")
