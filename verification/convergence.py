"""Measure the L² errors and rates of state, adjoint and control on manufactured solutions.

The rates should be 2, 2 and 1. Where an independent solver has given the errors, they must agree
to 3 %.
"""

import argparse
import itertools
import sys
from dataclasses import asdict, dataclass

import firedrake as fd
import numpy as np
from jitter import jitter
from manufactured import WALLS, Manufactured
from matplotlib.figure import Figure
from scripting import SCHEMES, STEPS_IN_TIME, finish, parse, say, steps

import stcontrol as stc

FIELDS = {"state": 2, "adjoint": 2, "control": 1}  # With the expected rates.
RATE_SLACK = 0.2
ASYMPTOTIC = 16  # Coarser meshes barely resolve sin 2πt, and stay out of the fit.
TOLERANCE = 0.03
# The errors on Kuhn meshes with a Dirichlet wall, by (d, n, scheme).
REFERENCE = {
    (1, 32, "paper"): (1.43e-3, 4.27e-4, 0.229),
    (1, 32, "consistent"): (1.42e-3, 4.50e-4, 0.229),
    (1, 64, "paper"): (3.59e-4, 1.05e-4, 0.117),
    (1, 64, "consistent"): (3.36e-4, 1.12e-4, 0.117),
    (2, 8, "paper"): (2.21e-2, 6.78e-3, 0.692),
    (2, 8, "consistent"): (1.97e-2, 6.93e-3, 0.701),
    (2, 16, "paper"): (5.99e-3, 1.79e-3, 0.323),
    (2, 16, "consistent"): (5.61e-3, 1.92e-3, 0.324),
}


@dataclass(frozen=True)
class Series:
    """The errors of one case on a row of meshes. The rates are fitted slopes."""

    d: int
    wall: str
    mesh: str
    scheme: str
    n: list[int]
    errors: list[list[float]]
    rates: list[float]
    deviation: float | None
    passed: bool

    def __str__(self) -> str:
        errors = " ".join(f"{error:8.2e}" for error in self.errors[-1])
        rates = " ".join(f"{rate:4.2f}" for rate in self.rates)
        deviation = "" if self.deviation is None else f"{self.deviation:.1%}"
        return (
            f"{self.d}  {self.wall:14} {self.mesh:8} {self.scheme:10} {self.n[-1]:4}  {errors}  "
            f"{rates} {deviation:>10}  {'pass' if self.passed else 'FAIL'}"
        )


def build_meshes(
    d: int, kind: str, sizes: list[int], in_time: int = 1
) -> dict[int, fd.MeshGeometry]:
    """Return the "Kuhn" or "jittered" meshes of these sizes, with more steps `in_time`."""
    meshes = {n: stc.box_mesh((n,) * d + (in_time * n,), (1,) * d) for n in sorted(set(sizes))}
    return meshes if kind == "Kuhn" else {n: jitter(mesh, n) for n, mesh in meshes.items()}


def study(case: Manufactured, scheme: str, kind: str, meshes: dict[int, fd.MeshGeometry]) -> Series:
    """Solve the case on each mesh, and judge the errors."""
    problem, solution, errors, deviations = case.problem(), None, [], []
    for n, mesh in meshes.items():
        solution = stc.solve(
            problem, mesh, scheme=scheme, rtol=1e-8, initial_guess=solution, progress=False
        )
        errors.append(case.errors(solution))
        if kind == "Kuhn" and case.wall == "Dirichlet":
            known = REFERENCE.get((case.d, n, scheme), ())
            deviations += [abs(e / k - 1) for e, k in zip(errors[-1], known, strict=False)]
    fitted = max(2, sum(n >= ASYMPTOTIC for n in meshes))
    rates = np.polyfit(-np.log(list(meshes)[-fitted:]), np.log(errors[-fitted:]), 1)[0].tolist()
    deviation = max(deviations, default=None)
    passed = (deviation or 0) <= TOLERANCE and all(
        rate >= expected - RATE_SLACK for rate, expected in zip(rates, FIELDS.values(), strict=True)
    )
    return Series(case.d, case.wall, kind, scheme, list(meshes), errors, rates, deviation, passed)


def draw(results: list[Series]) -> Figure:
    """Plot error against h, with a row for each d and a column for each field."""
    dimensions = sorted({series.d for series in results})
    figure = Figure(figsize=(12, 4 * len(dimensions) + 1), layout="constrained")
    for d, row in zip(dimensions, figure.subplots(len(dimensions), 3, squeeze=False), strict=True):
        for i, (ax, (field, rate)) in enumerate(zip(row, FIELDS.items(), strict=True)):
            shown = [series for series in results if series.d == d]
            h = [1 / n for n in shown[0].n]
            for series in shown:
                style = "sxo+"[SCHEMES.index(series.scheme)] + ("--", "-")[series.mesh == "Kuhn"]
                errors = [errors[i] for errors in series.errors]
                label = f"{series.wall}, {series.mesh}, {series.scheme}"
                colour = f"C{WALLS.index(series.wall)}"
                ax.loglog(h, errors, style, c=colour, lw=1, fillstyle="none", label=label)
            below = min(series.errors[-1][i] for series in shown) / 1.5
            ax.loglog(
                h, [below * (step / h[-1]) ** rate for step in h], "k:", label="expected rate"
            )
            ax.set(title=f"{field}, d = {d}: rate {rate}", xlabel="h", ylabel="L² error")
            ax.set_xticks(h, [f"1/{n}" for n in shown[0].n])
            ax.set_xticks([], minor=True)
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize="small"
    )
    return figure


def main(argv: list[str] | None = None) -> int:
    """Print and plot the study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--d", type=int, choices=[1, 2], help="only this dimension")
    parser.add_argument("--wall", choices=WALLS, help="only this wall")
    parser.add_argument(
        "--n1", type=steps, nargs="+", default=[16, 32, 64, 128], help="n for d = 1"
    )
    parser.add_argument("--n2", type=steps, nargs="+", default=[8, 16, 24], help="n for d = 2")
    args = parse(parser, "convergence", argv)
    if min(len(set(args.n1)), len(set(args.n2))) < 2:
        parser.error("a rate needs two different values of n")

    say(
        "d  wall           mesh     scheme        n  errors of u, p, z           rates"
        "           vs. table"
    )
    results = []
    for d, kind in itertools.product([args.d] if args.d else [1, 2], ["Kuhn", "jittered"]):
        for wall, scheme in itertools.product([args.wall] if args.wall else WALLS, SCHEMES):
            if scheme != "causal" or kind == "Kuhn":  # A jittered mesh has no levels of time.
                meshes = build_meshes(d, kind, [args.n1, args.n2][d - 1], STEPS_IN_TIME[scheme])
                results.append(study(Manufactured(d, wall), scheme, kind, meshes))
                say(results[-1])
    passed = all(series.passed for series in results)
    return finish(args, draw(results), [asdict(series) for series in results], passed)


if __name__ == "__main__":
    sys.exit(main())
