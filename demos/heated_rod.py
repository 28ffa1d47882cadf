"""A problem with d = 1 to copy: heat a rod so that a warm spot travels along it."""

import argparse
import tempfile
from pathlib import Path

from firedrake import exp
from firedrake.petsc import PETSc

import stcontrol as stc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--n", type=int, default=96, help="steps in space and in time (default 96)")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the picture")
args = parser.parse_args()
PETSc.Options()["options_left"] = False  # PETSc reads the command line too.
try:  # Better to learn it now than after the solve.
    args.output.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=args.output).close()
except OSError as error:
    parser.error(f"--output: cannot write to {args.output}: {error.strerror}")

problem = stc.Problem(
    target=lambda x, t: exp(-8 * (x[0] - 0.5 - 2 * t) ** 2),  # x is a vector, also for d = 1
    reaction=lambda u: u**3,  # ∂t u − ∂xx u + u³ = z
    boundary={1: stc.Dirichlet(0), 2: stc.Robin(alpha=1)},  # at x = 0 and at x = 3
    rho=1e-4,
    mu=2e-3,  # a larger mu switches the control off in more places
    bounds=(0, 20),  # the control can only heat
)
mesh = stc.box_mesh(args.n, lengths=(3,), final_time=1)
solution = stc.solve(problem, mesh)
PETSc.Sys.Print(solution)  # Prints once under MPI.

solution.plot(args.output / "heated_rod.png")
PETSc.Sys.Print(f"The picture is {args.output / 'heated_rod.png'}")
