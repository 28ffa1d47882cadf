"""Check a path before the work, and replace a file only by one that is whole."""

import errno
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

import h5py
from mpi4py import MPI

from .errors import InputError
from .ranks import on_first_rank, together

PathLike: TypeAlias = str | os.PathLike[str]
_LUSTRE_HAS_NO_LOCKS = 524  # The kernel's ENOTSUPP, which Python does not name.


def as_path(argument: str, path: object) -> Path:
    """Return a user's file name as a Path."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fsdecode(path):
        raise InputError(f"{argument}={path!r}: expected the name of a file")
    return Path(os.path.expanduser(os.fsdecode(path)))


def open_hdf5(path: Path) -> h5py.File:
    """Open a file to read it, also on a file system that has no locks, as some NFS mounts."""
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, _LUSTRE_HAS_NO_LOCKS):
            raise
    return h5py.File(path, "r", locking=False)


def checked_output(
    argument: str, path: object, comm: MPI.Comm, *, suffixes: Sequence[str] = ()
) -> Path:
    """Return the path if the first rank can write a file there. Missing folders are made."""
    with together(comm) as same:
        same[argument] = target = as_path(argument, path)

    def check() -> None:
        if suffixes and target.suffix.lower() not in suffixes:
            raise InputError(f"{argument}: {target} must end in {' or '.join(suffixes)}")
        try:
            if target.exists() and not target.is_file():
                raise InputError(f"{argument}: cannot write {target}: it is a folder or a device")
            if target.exists() and not os.access(target, os.W_OK):
                raise InputError(f"{argument}: cannot write {target}: it is read-only")
            target.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=target.resolve().parent).close()
            _draft(target).exists()  # Raises if the name is too long.
        except OSError as error:
            cause = "its folder is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"{argument}: cannot write {target}: {cause}") from None

    on_first_rank(comm, check)
    return target


@contextmanager
def replacing(target: Path, comm: MPI.Comm) -> Iterator[Path]:
    """Lend a draft beside `target`, which takes its place if the block ends well on all ranks."""
    draft = comm.bcast(_draft(target))

    def commit() -> None:
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        draft.replace(target.resolve())

    try:
        on_first_rank(comm, lambda: draft.unlink(missing_ok=True))  # That of a killed run.
        yield draft
        on_first_rank(comm, commit)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno, f"{reason}, so nothing was saved to", str(target)) from error
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                draft.unlink()


def write_whole(target: Path, comm: MPI.Comm, write: Callable[[BinaryIO], object]) -> None:
    """Let the first rank write a file. If that fails, all ranks raise and the old file stays."""

    def work() -> None:
        with draft.open("wb") as file:
            write(file)

    with replacing(target, comm) as draft:
        on_first_rank(comm, work)


def _draft(target: Path) -> Path:
    real = target.resolve()
    return real.with_name(f"{real.name}.part")
