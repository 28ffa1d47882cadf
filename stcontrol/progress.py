"""Tell how a solve is going: in plain lines on the first rank, and to the user's callback."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

from mpi4py import MPI

from .errors import InputError
from .ranks import together

SET_NAMES = ("z = a", "a < z < 0", "z = 0", "0 < z < b", "z = b")
_LARGE_MESH = 500_000  # Fewer cells are built in a few seconds.


@dataclass(frozen=True)
class Step:
    """One Newton step.

    `residual` is the relative residual after it. `length` is the share of the full step that was
    taken. `kind` is "semismooth", or "barrier" for a step on the smoothed system. `sets` counts the
    cells with z = a, a < z < 0, z = 0, 0 < z < b and z = b.
    """

    residual: float
    linear_iterations: int
    length: float
    kind: str
    sets: tuple[int, ...]


@dataclass(frozen=True)
class StepReport(Step):
    """A Newton step, with its `number` on the mesh of this `level` and the call's `seconds`."""

    level: int
    vertices: int
    number: int
    seconds: float


Callback: TypeAlias = Callable[[StepReport], object]


class Progress:
    """The lines of one call, each with the seconds since it began."""

    def __init__(self, comm: MPI.Comm, is_on: bool, callback: Callback | None = None) -> None:
        if callback is not None and not callable(callback):
            raise InputError(f"callback={callback!r}: expected a function of one argument")
        self._comm, self.is_on, self._callback = comm, is_on, callback
        self._start, self._has_legend = time.perf_counter(), False
        self._mesh, self._level, self._has_compiled = 1, 0, False

    def say(self, text: str) -> None:
        """Print one line."""
        if self.is_on and self._comm.rank == 0:
            line, encoding = f"{self._seconds():7.1f} s  {text}", sys.stdout.encoding or "utf-8"
            print(line.encode(encoding, "backslashreplace").decode(encoding), flush=True)

    def compiling(self) -> None:
        """Explain the wait for the first kernel that is compiled."""
        if not self._has_compiled:
            self._has_compiled = True
            self.say("Compiling kernels. This happens once: later runs reuse them.")

    def mesh(self, number: int, count: int, vertices: int) -> None:
        """Announce one of the meshes from coarse to fine."""
        self._mesh = number
        self.say(f"Mesh {number} of {count}: {vertices:,} vertices")

    def level(self, number: int, vertices: int) -> None:
        """Announce a level of an adaptive run."""
        self._level = number
        self.say(f"Level {number}: {vertices:,} vertices")

    def step(self, vertices: int, number: int, step: Step) -> None:
        """Print one Newton step, and hand it to the callback."""
        if not self._has_legend:
            self._has_legend = True
            self.say(f"  (sets count the cells with {' | '.join(SET_NAMES)})")
        text = f"  step {number:3}  residual {step.residual:8.2e}  GMRES {step.linear_iterations:3}"
        text += f"  sets {' | '.join(f'{size:,}' for size in step.sets)}"
        if step.length < 1:
            text += f"  damped to {step.length:.2g}"
        self.say(text + ("  (barrier)" if step.kind == "barrier" else ""))
        level = self._level or self._mesh
        with together(self._comm):
            if self._callback is not None:
                place: dict[str, Any] = {"level": level, "vertices": vertices, "number": number}
                self._callback(StepReport(**vars(step), **place, seconds=self._seconds()))

    def _seconds(self) -> float:
        return time.perf_counter() - self._start


@contextmanager
def building(cells: int, comm: MPI.Comm, is_on: bool) -> Iterator[None]:
    """Announce the building of a mesh, if it is large enough to keep a user waiting."""
    log = Progress(comm, is_on and cells >= _LARGE_MESH)
    log.say(f"Building a mesh of {cells:,} cells")
    yield
    log.say("The mesh is built")
