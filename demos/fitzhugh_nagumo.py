"""Slow down a pulse of the FitzHugh–Nagumo system, or remove a spiral wave."""

import argparse
from dataclasses import replace
from pathlib import Path

from common import checked_output, say
from firedrake import COMM_WORLD, assemble, dx, tanh
from matplotlib.figure import Figure

import stcontrol as stc


def pulse(n: int, path: Path) -> None:
    """Left alone it runs twice as fast as it should. Only u is controlled and observed."""
    problem = stc.Problem(
        components=2,
        reaction=lambda u: [u[0] * (u[0] - 0.1) * (u[0] - 1) + u[1], 0.005 * (2 * u[1] - u[0])],
        diffusion=[1, 0],
        initial=[lambda x: (1 - tanh(x[0] - 8)) / 2, 0],
        target=[lambda x, t: (1 - tanh(x[0] - 8 - t / 4)) / 2, None],
        boundary=stc.Neumann(),
        rho=1,
        mu=0.1,
        bounds=(-0.1, 0.1),
    )
    mesh = stc.box_mesh((2 * n, n), lengths=(80,), final_time=60)
    free, solution = stc.simulate(problem, mesh, control=0), stc.solve(problem, mesh)
    say(solution)
    say(f"With no control J is {assemble((free[0] - solution.target[0]) ** 2 / 2 * dx):.4g}")

    figure = Figure(figsize=(15, 4.2), layout="constrained")
    figure.suptitle("A pulse of FitzHugh–Nagumo. The control is exactly zero where it is grey.")
    axes, limits = figure.subplots(1, 4), stc.plotting.common_limits(free, solution.state)
    stc.plotting.cut(free, ax=axes[0], component=0, title="free u", limits=limits)
    stc.plotting.cut(solution.state, ax=axes[1], component=0, title="controlled u", limits=limits)
    stc.plotting.cut(solution.state, ax=axes[2], component=1, title="controlled v")
    stc.plotting.cut(solution.control, ax=axes[3], title="control")
    save(figure, path)


def spiral(n: int, path: Path) -> None:
    """A broken wave curls up and turns for ever. The medium is to be at rest in the end."""
    side, duration, rest = 40, 24, -0.983193
    problem = stc.Problem(
        components=2,
        reaction=lambda u: [u[0] ** 3 / 3 - u[0] + u[1], 0.1 * (0.5 * u[1] - u[0] - 0.65)],
        diffusion=[1, 0],
        initial=[
            lambda x: rest + 0.7 * (1 - tanh(x[0] - 20)) * (1 - tanh(x[1] - 20)),
            lambda x: rest - rest**3 / 3 + 0.75 * (1 - tanh((x[0] - 15) / 3)),
        ],
        target=[rest, None],
        observation_region=lambda x, t: t > 0.75 * duration,
        boundary=stc.Neumann(),
        rho=1,
        mu=0.1,
        bounds=(-1, 1),
    )
    before, mesh = (stc.box_mesh((n, n, n), (side, side), duration) for _ in range(2))
    before.coordinates.dat.data[:, -1] -= duration  # The spiral forms before t = 0.
    problem = replace(problem, initial=stc.simulate(problem, before, 0))
    free, solution = stc.simulate(problem, mesh, control=0), stc.solve(problem, mesh)
    say(solution)

    rows = {"free u": free, "controlled u": solution.state, "control": solution.control}
    times = [duration * k / 5 for k in range(6)]
    figure = Figure(figsize=(15, 8), layout="compressed")
    figure.suptitle("A spiral of FitzHugh–Nagumo. The control is exactly zero where it is grey.")
    for (name, field), row in zip(rows.items(), figure.subplots(3, len(times)), strict=True):
        for t, ax in zip(times, row, strict=True):
            options = {"title": f"{name}, t = {t:g}", "colorbar": t == duration}
            stc.plotting.cut(field, t, ax, component=0, **options).label_outer()
    save(figure, path)
    for name, field in rows.items():
        film = path.with_name(f"{path.stem}_{name.split()[0]}.gif")
        stc.plotting.animate(field, film, component=0, title=name)
        say(f"The animation is {film}")


def save(figure: Figure, path: Path) -> None:
    """Write the picture once."""
    if COMM_WORLD.rank == 0:
        figure.savefig(path, dpi=100)
    say(f"The picture is {path}")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--spiral", action="store_true", help="remove a spiral wave in d = 2")
parser.add_argument(
    "--n", type=int, help="steps in time for the pulse, or along each axis for the spiral"
)
args = checked_output(parser, "fitzhugh_nagumo")
if args.n is not None and args.n < 1:
    parser.error(f"--n {args.n}: must be at least 1")
if args.spiral:
    spiral(args.n or 56, args.output)
else:
    pulse(args.n or 160, args.output)
