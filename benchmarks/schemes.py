"""Time "causal" beside "consistent" at the same error in J, on the paper's two sparse examples.

The true J is extrapolated from the two finest meshes of "consistent", whose time at a given error
is interpolated. The script exits with status 1 if a goal is missed.
"""

import argparse
import sys
import time
from collections.abc import Iterator

import numpy as np
from harness.goals import Goal, head, row, verdict

import stcontrol as stc

SIZES = {"consistent": (24, 32, 48, 64), "causal": (24, 32, 40)}
SLOWER = 1.3


def measure(problem: stc.Problem, scheme: str, n: int) -> tuple[float, float]:
    """Return J and the less of two times, each with its mesh."""
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        found = stc.solve(problem, stc.box_mesh(n, progress=False), scheme=scheme, progress=False)
        seconds.append(time.perf_counter() - start)
    return found.objective, min(seconds)


def compared(name: str) -> Iterator[Goal]:
    """Print a row for each mesh of "causal", and yield its goal."""
    problem = getattr(stc.examples, name)()
    (values, times), ours = (
        np.transpose([measure(problem, scheme, n) for n in sizes])
        for scheme, sizes in SIZES.items()
    )
    coarse, fine = np.square(SIZES["consistent"][-2:])
    truth = (fine * values[-1] - coarse * values[-2]) / (fine - coarse)
    errors = np.abs(values / truth - 1)
    for n, value, seconds in zip(SIZES["causal"], *ours, strict=True):
        error = abs(value / truth - 1)
        theirs = np.exp(np.interp(-np.log(error), -np.log(errors), np.log(times)))
        row(name, n, f"{error:.2%}", f"{seconds:.2f}", f"{theirs:.2f}")
        yield Goal(f"{name}, n = {n}: ratio of times", float(seconds / theirs), "≤", SLOWER)


def main() -> int:
    """Print the table and the goals."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    head("Example", "n", "Error of J", "causal, s", "consistent, s")
    return verdict([*compared("moving_target"), *compared("turning_wave")])


if __name__ == "__main__":
    sys.exit(main())
