"""The file of a run in progress: a saved solution, with the identity of its problem."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..errors import InputError
from ..mesh.arrays.simplices import Array, Indices
from ..mesh.domain import Domain
from ..mesh.parallel.gather import gather
from ..optimality.system import System
from ..optimality.unknowns import WIDTH, Unknowns
from ..paths import PathLike, checked_output
from ..progress import Progress, Step
from ..ranks import collect, deal, on_first_rank, warn
from ..results.solution import UPWINDED, Solution
from . import storage
from .first_identity import first_identity
from .identity import VERSION, difference, identity
from .layout import Stored

_HAS_MULTIPLIERS = {"violation", "budget"}  # Those come with the whole solution.


class Checkpoint:
    """One call's checkpoint. `notes` are those of the file, if it held a part of this run."""

    def __init__(
        self, path: PathLike, system: System, log: Progress, is_automatic: bool, **settings: object
    ) -> None:
        storage.check_storable("checkpoint", system.domain)
        self._comm, self._log = system.domain.comm, log
        self.path = checked_output("checkpoint", path, self._comm)
        self._identity = identity(system, **settings)
        self.notes: dict[str, Any] | None = None
        self._stored: Stored | None = None
        self._record: dict[str, Any] = {}
        if self._comm.bcast(on_first_rank(self._comm, self._is_there)):
            self.notes = self._open(system, is_automatic, settings)
            log.say(f"Resuming from {self.path}")

    @property
    def parameters(self) -> dict[str, Any]:
        """Those of the earlier run's last solution, if there was one."""
        return dict(self._record.get("parameters", {}))

    def start_afresh(self) -> None:
        """Let the next solve ignore the earlier run."""
        self.notes = None

    def solution(self) -> Solution:
        """Return the earlier run's last solution, on a mesh of its own."""
        stored, self._stored = self._stored, None
        return storage.restore(self.path, stored, self._record, self._comm, self._log.is_on)

    def iterate(self, domain: Domain) -> tuple[Array, tuple[Step, ...]] | None:
        """Return the earlier run's (u, p) and its steps, if it was on these very vertices."""
        stored, owned = self._stored, domain.owned
        vertices = collect(domain.owned_vertices(), self._comm)

        def match() -> tuple[Array, Indices] | None:
            assert stored is not None
            both = [(k - domain.lower) / domain.lengths for k in (vertices, stored.mesh.points)]
            ours, theirs = (np.lexsort(np.round(points * np.pi, 10).T) for points in both)
            if len(ours) != len(theirs) or not np.allclose(both[0][ours], both[1][theirs], 0, 1e-9):
                return None
            values = Unknowns(stored.fields["state"], stored.fields["adjoint"]).array()
            return values.reshape(len(ours), -1), theirs[np.argsort(ours)]

        values, order = on_first_rank(self._comm, match) or (None, None)
        if self._comm.bcast(order is None):
            return None
        history = storage.attributes(self._record)["history"]
        if not _HAS_MULTIPLIERS & self.parameters.keys():
            self._stored = None
        return deal(values, order, owned, self._comm).reshape(-1, WIDTH), history

    def save(self, solution: Solution, **notes: object) -> None:
        """Replace the file. A failure is a warning, since the run is worth more than the file."""
        arrays = gather(solution.state.function_space().mesh())
        try:
            storage.write(solution, arrays, self.path, run={"identity": self._identity, **notes})
        except OSError as error:
            warn(self._comm, f"checkpoint: {error}. The run goes on.")

    def _is_there(self) -> bool:
        return self.path.exists() and self.path.stat().st_size > 0

    def _open(
        self, system: System, is_automatic: bool, settings: dict[str, object]
    ) -> dict[str, Any]:
        advice = "It is left as it is. Choose another path, or delete it."
        try:
            self._stored, self._record = storage.read(self.path, self._comm)
        except InputError as error:
            if " lock" in str(error).removeprefix(str(self.path)):  # The file may well be sound.
                advice = "It is left as it is."
            raise InputError(f"checkpoint: {str(error).rstrip('.')}. {advice}") from None
        if "run" not in self._record:
            cause = "is a saved solution and no checkpoint; stc.load gives it for initial_guess"
        elif name := self._difference(system, is_automatic, settings):
            cause = f"belongs to a different problem or call: it differs in {name}"
        else:
            return dict(self._record["run"])
        raise InputError(f"checkpoint: {self.path} {cause}. {advice}")

    def _difference(
        self, system: System, is_automatic: bool, settings: dict[str, object]
    ) -> str | None:
        theirs = self._record["run"]["identity"]
        if UPWINDED in self.parameters and not is_automatic:
            return "scheme"
        ours = self._identity if VERSION in theirs else first_identity(system, **settings)
        return difference(ours, theirs)


@contextmanager
def resumable(checkpoint: Checkpoint | None, log: Progress) -> Iterator[None]:
    """On Ctrl-C, say how to go on. The file is up to date, because each step is saved."""
    try:
        yield
    except KeyboardInterrupt:
        if checkpoint is not None and checkpoint.path.exists():
            log.say(f"Interrupted. The same call resumes from {checkpoint.path}")
        raise
