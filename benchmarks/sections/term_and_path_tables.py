"""The tables of docs/performance.md on problems beyond the paper's."""

from collections.abc import Iterator

import numpy as np
from harness.goals import Goal, head, row

from sections.paper_case_tables import CASES, SPARSE, Bench

VARIATIONS: dict[str, dict[str, float]] = {
    **{f"κ = {kappa:g}": {"diffusion": kappa} for kappa in (1e-3, 1e-2, 0.1, 10, 1e3)},
    "κ = 1 beside 1000": {"jump": 1000},
    "κ = 0.001 beside 1": {"diffusion": 1e-3, "jump": 1000},
    "control on a tenth of Q": {"part": 0.1},
}


def terms(bench: Bench) -> Iterator[Goal]:
    """The sparse moving target with other diffusions and a control region, on two ranks."""
    head("Change", "Newton steps", "GMRES a step, mean", "GMRES a step, most", "Solve, s")
    most = 0
    for name, changes in VARIATIONS.items():
        run = bench.measure("varied", 2, example="moving_target", n=bench.n, **changes)
        steps = run["iterations"] or [0]
        row(name, len(run["iterations"]), np.mean(steps), max(steps), run["seconds"])
        most = max(most, *steps)
    yield Goal("Most GMRES iterations a step with other terms", most, "≤", 40)


def path(bench: Bench) -> Iterator[Goal]:
    """A path of ten values of μ against ten solves, at ¾ n on two ranks, without the mesh."""
    head("Case", "Path, s", "Ten solves, s", "Ratio", "Steps", "Steps apart", "Gap in J")
    for case in SPARSE:
        run = bench.measure("path", 2, example=CASES[case]["example"], n=3 * bench.n // 4)
        ratio = run["seconds"][0] / run["seconds"][1]
        row(case, *run["seconds"], ratio, *run["steps"], f"{run['gap']:.0e}")
        yield Goal(f"A path over ten solves, {case}", ratio, "≤", 0.65 if "target" in case else 0.5)


SECTIONS = {section.__name__: section for section in (terms, path)}
