"""Compare J on the paper's examples with the values of an independent solver.

That solver was written in NumPy, with a quadrature rule of degree 7, and converged to 1e-11.
Exits with status 1 if a value is outside its tolerance.
"""

import argparse
import sys
from dataclasses import dataclass

from firedrake.petsc import PETSc

import stcontrol as stc


@dataclass(frozen=True)
class Reference:
    """A value of J. The wave's tolerances allow for the quadrature of its steep front."""

    example: str
    mu: float
    n: int
    scheme: str
    objective: float
    tolerance: float

    def solve(self) -> stc.Solution:
        """Solve this case with default settings."""
        problem = getattr(stc.examples, self.example)(mu=self.mu)
        return stc.solve(problem, stc.box_mesh(self.n), scheme=self.scheme, progress=False)

    def deviation(self, solution: stc.Solution) -> float:
        """Return the relative distance of the solution's J from this value."""
        return abs(solution.objective / self.objective - 1)

    def accepts(self, solution: stc.Solution) -> bool:
        """Return whether the solution's J is this value."""
        return self.deviation(solution) <= self.tolerance


REFERENCES = [
    Reference("moving_target", 4e-3, 8, "paper", 1.48504e-2, 1e-4),
    Reference("moving_target", 4e-3, 8, "consistent", 1.42571e-2, 1e-4),
    Reference("moving_target", 4e-3, 16, "paper", 1.369812e-2, 1e-4),
    Reference("moving_target", 4e-3, 16, "consistent", 1.350203e-2, 1e-4),
    Reference("turning_wave", 1e-4, 16, "paper", 6.66489e-3, 1e-2),
    Reference("turning_wave", 1e-4, 16, "consistent", 6.23795e-3, 1e-2),
    Reference("turning_wave", 1e-4, 32, "paper", 5.386252e-3, 1e-3),
    Reference("turning_wave", 1e-4, 32, "consistent", 5.269045e-3, 1e-3),
    Reference("turning_wave", 0, 32, "paper", 2.248393e-3, 1e-3),
]


def main(arguments: list[str] | None = None) -> int:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--max-n", type=int, default=32, choices=[8, 16, 32], help="(default 32)")
    max_n = parser.parse_args(arguments).max_n
    PETSc.Options()["options_left"] = False  # PETSc reads the command line too.

    say, passed = PETSc.Sys.Print, True
    say("example            mu   n  scheme       reference     computed  deviation  tolerance")
    for case in (reference for reference in REFERENCES if reference.n <= max_n):
        solution = case.solve()
        passed &= case.accepts(solution)
        say(
            f"{case.example:13} {case.mu:7g} {case.n:3}  {case.scheme:10} {case.objective:.6e} "
            f"{solution.objective:.6e} {case.deviation(solution):9.1e} {case.tolerance:10.0e}  "
            + ("pass" if case.accepts(solution) else "FAIL")
        )
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
