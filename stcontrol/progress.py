"""Print how a solve is going, on the first rank, in plain lines."""

import time

from mpi4py import MPI

from .solution import Step


class Progress:
    """The lines of one solve, each with the seconds since it began."""

    def __init__(self, comm: MPI.Comm, enabled: bool) -> None:
        self._enabled = enabled and comm.rank == 0
        self._start = time.perf_counter()

    def say(self, text: str) -> None:
        """Print one line."""
        if self._enabled:
            print(f"{time.perf_counter() - self._start:7.1f} s  {text}", flush=True)

    def step(self, number: int, step: Step) -> None:
        """Print one Newton step."""
        text = f"  step {number:3}  residual {step.residual:8.2e}  GMRES {step.linear_iterations:3}"
        if step.length < 1:
            text += f"  damped to {step.length:.2g}"
        self.say(text + ("  (barrier)" if step.kind == "barrier" else ""))
