"""The file of a run in progress: a saved solution, with the identity of its problem."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np

from ..errors import InputError
from ..mesh.arrays.simplices import Array, Indices
from ..mesh.domain import Domain
from ..mesh.parallel.gather import gather
from ..optimality.result import with_jumps
from ..optimality.system import System
from ..optimality.unknowns import WIDTH, Unknowns
from ..paths import PathLike, checked_output
from ..progress import Progress, Step
from ..ranks import collect, deal, on_first_rank, warn
from ..results.solution import UPWINDED, Solution
from . import storage
from .earlier_identities import first_identity, second_identity
from .identity import VERSION, difference, identity
from .layout import JUMPS, Stored

_ADVICE = "It is left as it is. Choose another path, or delete it."
_HAS_MULTIPLIERS = {"violation", "budget"}  # Those come with the whole solution.


class Checkpoint:
    """One call's checkpoint. `notes` are those of the file, if it held a part of this run."""

    def __init__(self, path: PathLike, domain: Domain, log: Progress) -> None:
        storage.check_storable("checkpoint", domain)
        self._comm, self._log = domain.comm, log
        self.path = checked_output("checkpoint", path, self._comm)
        self.notes: dict[str, Any] | None = None
        self._stored: Stored | None = None
        self._record: dict[str, Any] = {}
        if self._comm.bcast(on_first_rank(self._comm, self._is_there)):
            self._read()

    @property
    def scheme(self) -> str | None:
        """That in which the earlier run began, if there was one."""
        return self._record["run"]["identity"].get("scheme") if self._record else None

    def claim(self, system: System, is_automatic: bool, **settings: object) -> None:
        """Tie the file to this system and these settings. Raise if it has others."""
        self._identity = identity(system, **settings)
        if not self._record:
            return
        if name := self._difference(system, is_automatic, settings):
            self._refuse(f"belongs to a different problem or call: it differs in {name}")
        self.notes = dict(self._record["run"])
        self._log.say(f"Resuming from {self.path}")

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
        stored, owned = self._stored, domain.unbroken.owned
        vertices = collect(domain.unbroken.owned_vertices(), self._comm)

        def match() -> tuple[Array, Indices] | None:
            assert stored is not None
            both = [(k - domain.lower) / domain.lengths for k in (vertices, stored.mesh.points)]
            ours, theirs = (np.lexsort(np.round(points * np.pi, 10).T) for points in both)
            if len(ours) != len(theirs) or not np.allclose(both[0][ours], both[1][theirs], 0, 1e-9):
                return None
            values = Unknowns(stored.fields["state"], stored.fields["adjoint"]).array()
            values = values.reshape(len(ours), -1)
            return np.stack([values, stored.fields.get(JUMPS, 0 * values)], 1), theirs[
                np.argsort(ours)
            ]

        values, order = on_first_rank(self._comm, match) or (None, None)
        if self._comm.bcast(order is None):
            return None
        history = storage.attributes(self._record)["history"]
        if not _HAS_MULTIPLIERS & self.parameters.keys():
            self._stored = None
        values, jumps = np.moveaxis(deal(values, order, owned, self._comm), 1, 0)
        return with_jumps(domain, values.reshape(-1, WIDTH), jumps), history

    def save(self, solution: Solution, **notes: object) -> None:
        """Replace the file. A failure is a warning, since the run is worth more than the file."""
        arrays = gather(solution.state.function_space().mesh())
        try:
            storage.write(solution, arrays, self.path, run={"identity": self._identity, **notes})
        except OSError as error:
            warn(self._comm, f"checkpoint: {error}. The run goes on.")

    def _is_there(self) -> bool:
        return self.path.exists() and self.path.stat().st_size > 0

    def _read(self) -> None:
        try:
            self._stored, self._record = storage.read(self.path, self._comm)
        except InputError as error:
            is_locked = " lock" in str(error).removeprefix(str(self.path))  # It may well be sound.
            advice = "It is left as it is." if is_locked else _ADVICE
            raise InputError(f"checkpoint: {str(error).rstrip('.')}. {advice}") from None
        if "run" not in self._record:
            self._refuse(
                "is a saved solution and no checkpoint; stc.load gives it for initial_guess"
            )

    def _refuse(self, cause: str) -> NoReturn:
        raise InputError(f"checkpoint: {self.path} {cause}. {_ADVICE}")

    def _difference(
        self, system: System, is_automatic: bool, settings: dict[str, object]
    ) -> str | None:
        theirs = self._record["run"]["identity"]
        if UPWINDED in self.parameters and not is_automatic:
            return "scheme"
        earlier = {1: first_identity, 2: second_identity}.get(theirs.get(VERSION, 1))
        ours = self._identity if earlier is None else earlier(system, **settings)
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
