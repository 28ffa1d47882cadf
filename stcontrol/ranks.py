"""Keep the MPI ranks of a call in step: they raise together, warn together, and agree."""

import inspect
import os
import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.typing import NDArray

from .errors import InputError

T = TypeVar("T")


def checked_comm(comm: object) -> MPI.Comm:
    """Return the mpi4py communicator that a user's `comm` stands for."""
    if hasattr(comm, "tompi4py"):
        comm = comm.tompi4py()
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(f"comm={comm!r}: expected an MPI communicator, such as COMM_SELF")
    return comm


def on_any_rank(numbers: Iterable[int], comm: MPI.Comm) -> list[int]:
    """Return the numbers that some rank has, rising."""
    return sorted(set().union(*comm.allgather(list(numbers))))


def are_same_ranks(first: MPI.Comm, second: MPI.Comm) -> bool:
    """Return whether two communicators hold the same ranks in the same order."""
    return MPI.Comm.Compare(first, second) in (MPI.IDENT, MPI.CONGRUENT)


@contextmanager
def together(comm: MPI.Comm) -> Iterator[dict[str, Any]]:
    """Run a block that does not communicate. If it raises on one rank, all ranks raise.

    The block may put arguments into the dict, by their names. Ranks that disagree on one get an
    InputError.
    """
    same: dict[str, Any] = {}
    if comm.size == 1:
        yield same
        return
    try:
        yield same
    except BaseException as error:
        comm.allgather(_portable(error))
        raise
    everyone = comm.allgather({name: shown(value) for name, value in same.items()})
    for outcome in everyone:
        if isinstance(outcome, BaseException):
            raise outcome
    for rank, theirs in enumerate(everyone):
        for name in everyone[0] | theirs:
            if (ours := everyone[0].get(name)) != theirs.get(name):
                raise InputError(
                    f"{name}: the MPI ranks disagree. Rank 0 has {ours}, and rank {rank} has "
                    f"{theirs.get(name)}. Ranks that share a mesh must make the same calls. To "
                    "give each its own problem, build its mesh or load its file with "
                    "comm=COMM_SELF."
                )


def shown(value: object) -> str:
    """Return a value as text, in which round-off makes no difference."""
    if isinstance(value, Mapping):
        return f"{{{', '.join(sorted(f'{key}: {shown(item)}' for key, item in value.items()))}}}"
    if isinstance(value, np.ndarray):
        return shown(value.tolist())
    if isinstance(value, tuple | list):
        return f"({', '.join(map(shown, value))})"
    return f"{value + 0:.12g}" if isinstance(value, float) else str(value)


def on_first_rank(comm: MPI.Comm, work: Callable[[], T]) -> T | None:
    """Return the result of `work` on the first rank. If it raises, so do all ranks."""
    with together(comm):
        return work() if comm.rank == 0 else None


def warn(comm: MPI.Comm, message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn on all ranks, at the user's line. If that is set to raise on one, all ranks raise."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(
        os.path.dirname(__file__) + os.sep
    ):
        frame, level = frame.f_back, level + 1
    with together(comm):
        warnings.warn(message, category, stacklevel=level)


def large(comm: MPI.Comm) -> MPI.Comm:
    """Return the communicator for messages of a mesh's size. Plain ones end at 2 GiB."""
    return pkl5.Intracomm(comm)


def collect(rows: NDArray[Any], comm: MPI.Comm) -> Any:
    """Return the rows of all ranks, one rank after the other, on the first. The others get None."""
    shares = large(comm).gather(rows)
    return None if shares is None else np.concatenate(shares)


def deal(values: Any, order: NDArray[np.integer] | None, owned: int, comm: MPI.Comm) -> Any:
    """Give each rank its `owned` rows of the first rank's `values[order]`."""
    ends = np.cumsum(comm.allgather(owned))[:-1]
    return large(comm).scatter(
        None if order is None else [values[rows] for rows in np.split(order, ends)]
    )


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"another MPI rank raised {error!r}")
