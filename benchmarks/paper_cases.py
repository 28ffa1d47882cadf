"""Print Newton steps, GMRES iterations, time and peak memory for the paper's four cases.

Each case runs in a process of its own, so that the peak memory is its own. Kernels are compiled
before the clock starts. Exits with status 1 if a case needs more than 8 steps on the final mesh,
more than 12 iterations a step, or more than 3 GiB at n ≤ 64.
"""

import argparse
import itertools
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

CASES = [("moving_target", 4e-3), ("moving_target", 0), ("turning_wave", 1e-4), ("turning_wave", 0)]


def measure(example: str, mu: float, scheme: str, n: int) -> tuple[str, bool]:
    """Solve one case. Return its row of the table, and whether it keeps to the limits."""
    del sys.argv[1:]  # PETSc reads the command line too.
    import stcontrol as stc  # Not in the parent, whose children could then not start MPI.

    problem = getattr(stc.examples, example)(mu=mu)
    stc.solve(problem, stc.box_mesh(13), scheme=scheme, progress=False)
    start = time.perf_counter()
    mesh = stc.box_mesh(n)
    meshed = time.perf_counter()
    solution = stc.solve(problem, mesh, scheme=scheme, progress=False)
    solved = time.perf_counter()

    steps = len(solution.history)
    iterations = sum(step.linear_iterations for step in solution.history) / steps
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gib = peak / (2**30 if sys.platform == "darwin" else 2**20)
    row = (
        f"{n:3}  {example:13} {mu:7g}  {scheme:10} {solution.objective:.6e} {steps:6} "
        f"{iterations:11.1f} {meshed - start:7.1f} {solved - meshed:8.1f} {gib:9.2f}"
    )
    return row, steps <= 8 and iterations <= 12 and (n > 64 or gib < 3)


def main() -> int:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, nargs="+", default=[32, 64], help="(default 32 64)")
    sizes = parser.parse_args().n

    print(
        "  n  example            mu  scheme                J  steps  GMRES/step  mesh s  solve s"
        "  peak GiB"
    )
    passed = True
    for n, (example, mu), scheme in itertools.product(sizes, CASES, ("paper", "consistent")):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            row, within_limits = process.submit(measure, example, mu, scheme, n).result()
        print(row if within_limits else f"{row}  OVER A LIMIT", flush=True)
        passed &= within_limits
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
