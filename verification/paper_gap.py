"""Show how the gap between the paper's gradient and the discrete gradients changes with the mesh.

The gap is a property of the paper's scheme, not an error of the code, so nothing here passes or
fails. It is the relative L² distance at the constant control z = 1, to pyadjoint's gradient for
the paper's state equation (the transposed adjoint) and for that of the consistent scheme.
"""

import argparse
import sys
from dataclasses import replace

import firedrake as fd
from matplotlib.figure import Figure
from scripting import EXAMPLES, finish, parse, say, steps

import stcontrol as stc
from stcontrol.backend.versions import gradient_options
from stcontrol.verification import reduced_functional

RIVALS = {"transposed": "paper", "consistent": "consistent"}


def gaps(problem: stc.Problem, n: int) -> dict[str, float]:
    """Return the distance from the paper's p̄ + ρz to each of pyadjoint's gradients."""
    mesh, fixed = stc.box_mesh(n), replace(problem, bounds=(1, 1))
    paper = stc.solve(fixed, mesh, scheme="paper", rtol=1e-10, progress=False)
    gradient = fd.Function(paper.control.function_space())
    gradient.interpolate(paper.adjoint + problem.rho * paper.control)
    distances = {}
    for name, scheme in RIVALS.items():
        automatic = reduced_functional(fixed, mesh, scheme=scheme).derivative(**gradient_options())
        distances[name] = float(fd.norm(gradient - automatic) / fd.norm(automatic))
    return distances


def main(argv: list[str] | None = None) -> int:
    """Print and plot the gaps."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=steps, nargs="+", default=[4, 8, 16, 32], help="(4 8 16 32)")
    args = parse(parser, "paper_gap", argv)
    sizes = sorted(set(args.n))

    figure = Figure(figsize=(9, 4), layout="constrained")
    axes = figure.subplots(1, len(EXAMPLES), squeeze=False)[0]
    results = {}
    say("example          n  gap to transposed  gap to consistent")
    for ax, (example, problem) in zip(axes, EXAMPLES.items(), strict=True):
        rows = results[example] = []
        for n in sizes:
            rows.append({"n": n, **gaps(problem(), n)})
            say(
                f"{example} {n:{17 - len(example)}} "
                + " ".join(f"{rows[-1][r]:18.3g}" for r in RIVALS)
            )
        for rival in RIVALS:
            ax.loglog(sizes, [row[rival] for row in rows], "o-", label=f"to the {rival} gradient")
        ax.set(title=example, xlabel="n", ylabel="relative L² gap of the paper's gradient")
        ax.set_xticks(sizes, map(str, sizes))
        ax.set_xticks([], minor=True)
        ax.legend()
    return finish(args, figure, results, None)


if __name__ == "__main__":
    sys.exit(main())
