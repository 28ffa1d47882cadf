"""Check each term beyond the paper's, all together, each kind of control, a system and each law.

The rates should be 2, 2 and 1, or those in LOWER. The gradient should be pyadjoint's to 1e-10.
"""

import argparse
import sys
from dataclasses import asdict, dataclass

import numpy as np
from convergence import FIELDS, RATE_SLACK
from matplotlib import colormaps
from matplotlib.figure import Figure
from own_controls import CONTROLS, OwnControls
from own_laws import LAWS, OwnLaws
from own_terms import TERMS, OwnTerms
from scripting import SCHEMES, STEPS_IN_TIME, finish, parse, say, steps

import stcontrol as stc

ALL, ALL_LAWS = "all", "all laws"
NAMES = *TERMS, ALL, *CONTROLS, *LAWS, ALL_LAWS
SIZES = {1: [32, 64, 128], 2: [16, 24]}
# With few pieces the error's constant varies threefold with where kinks fall, so a fit needs many.
MORE_SIZES = {1: [16, 24, 32, 48, 64, 96, 128, 192, 256], 2: [8, 12, 16, 24, 32, 48]}

# Where "causal" has lower rates of u and p. docs/verification.md says why.
LOWER = {
    "wall control": [1.5, 2, 1],
    "system with an ODE": [1.5, 1.5, 1],
    "capacity of u": [2, 1, 1],
    ALL_LAWS: [2, 1, 1],
}

Case = OwnTerms | OwnControls | OwnLaws


@dataclass(frozen=True)
class Row:
    """The errors and rates of one case, and what `verify` says of it."""

    name: str
    d: int
    scheme: str
    n: list[int]
    errors: list[list[float]]
    rates: list[float]
    gradient: float | None
    passed: bool

    def __str__(self) -> str:
        rates = " ".join(f"{rate:4.2f}" for rate in self.rates)
        gradient = "none" if self.gradient is None else f"{self.gradient:.0e}"
        verdict = "pass" if self.passed else "FAIL"
        return f"{self.d}  {self.name:20} {self.scheme:10}  {rates} {gradient:>9}  {verdict}"


def case_of(name: str, d: int) -> Case:
    """Return the case of one of the NAMES."""
    if name in (*LAWS, ALL_LAWS):
        return OwnLaws(d, LAWS if name == ALL_LAWS else (name,))
    return (
        OwnControls(d, name) if name in CONTROLS else OwnTerms(d, TERMS if name == ALL else (name,))
    )


def has_its_rates(name: str, scheme: str, rates: list[float]) -> bool:
    """Return whether the measured rates reach those of the case."""
    expected = LOWER[name] if scheme == "causal" and name in LOWER else list(FIELDS.values())
    return all(np.add(rates, RATE_SLACK) >= expected)


def study(name: str, case: Case, scheme: str, sizes: list[int]) -> Row:
    """Solve the case on each mesh, and verify it on a coarse one."""
    problem, options = case.problem(), {"scheme": scheme, "progress": False}
    meshes = (case.mesh(n, STEPS_IN_TIME[scheme]) for n in sizes)
    errors = [case.errors(stc.solve(problem, mesh, rtol=1e-8, **options)) for mesh in meshes]
    rates = np.polyfit(-np.log(sizes), np.log(errors), 1)[0].tolist()
    report = stc.verification.verify(problem, case.mesh(8 // case.d), **options)
    gradients = [c.measured for c in report.checks if c.name.startswith("gradient at")]
    passed = report.passed and has_its_rates(name, scheme, rates)
    return Row(name, case.d, scheme, sizes, errors, rates, max(gradients, default=None), passed)


def draw(rows: list[Row]) -> Figure:
    """Plot error against h, with a column for each field."""
    figure = Figure(figsize=(12, 5), layout="constrained")
    for i, (ax, (field, rate)) in enumerate(
        zip(figure.subplots(1, 3), FIELDS.items(), strict=True)
    ):
        for row in rows:
            style = {"causal": "s", "paper": "x", "upwind": "^"}.get(row.scheme, "o") + ("-", "--")[
                row.d - 1
            ]
            label = row.name if (row.d, row.scheme) == (rows[0].d, "consistent") else None
            colour, errors = colormaps["tab20"](NAMES.index(row.name)), np.transpose(row.errors)[i]
            ax.loglog(row.n, errors, style, c=colour, lw=1, fillstyle="none", label=label)
        ax.set(title=f"{field}: rate {rate} is expected", xlabel="n", ylabel="L² error")
        sizes = sorted({n for row in rows for n in row.n})
        ax.set_xticks(sizes, map(str, sizes))
        ax.set_xticks([], minor=True)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def main(argv: list[str] | None = None) -> int:
    """Print and plot the study."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--d", type=int, choices=[1, 2], help="only this dimension")
    parser.add_argument("--term", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--scheme", choices=SCHEMES, help="only this scheme")
    parser.add_argument("--n", type=steps, nargs="+", help="multiples of 4")
    args = parse(parser, "terms", argv)
    if args.n and (len(set(args.n)) < 2 or any(n % 4 for n in args.n)):
        parser.error("--n: a rate needs two different multiples of 4")
    say("d  term                 scheme      rates of u, p, z gradient")
    rows = []
    for d in [args.d] if args.d else [1, 2]:
        for name in args.term:
            case = case_of(name, d)
            for scheme in (k for k in case.schemes if args.scheme in (None, k)):
                sizes = args.n or (MORE_SIZES if name in CONTROLS else SIZES)[d]
                rows.append(study(name, case, scheme, sizes))
                say(rows[-1])
    if not rows:
        parser.error("the paper's scheme cannot express a terminal cost")
    return finish(args, draw(rows), list(map(asdict, rows)), all(row.passed for row in rows))


if __name__ == "__main__":
    sys.exit(main())
