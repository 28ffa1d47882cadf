"""Time the set-up from conda-forge beside the one from source of a git revision, and their solves.

It takes about half an hour and 6 GB. The route from conda-forge sees no apt, sudo, compiler, MPI or
conda client of the system, and must run as an ordinary user: as root, name one with --user. The
script exits with status 1 if a goal is missed.
"""

import argparse
import json
import os
import pwd
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from harness.goals import Goal, head, row, verdict
from harness.launch import ROOT, export

_HIDDEN = re.compile(
    r"apt|dpkg|sudo|mpi|orte|ompi|h5|cmake|ninja|pkg-?conf|conda|mamba|^(cc|ld|as|c\+\+)$"
    r"|gcc|g\+\+|fortran|^f\d\d$"
)
_NETWORK = re.compile(r"PIP_(CERT|INDEX_URL)|.*_PROXY|SSL_CERT_.*|CONDA_CHANNEL_ALIAS", re.I)
_LIBRARIES = re.compile(r"/\S*lib\w*(?:mpi|pmix|blas|lapack|hdf5|petsc)\S*\.so\S*")
_MAPS = """
import stcontrol as stc
stc.solve(stc.examples.moving_target(), stc.box_mesh(4), progress=False).save("maps.h5")
print(open("/proc/self/maps").read())
"""


@dataclass(frozen=True)
class Route:
    """A checkout, and how commands are run in it."""

    root: Path
    variables: dict[str, str]
    user: str | None = None

    def run(self, *command: str, **more: str) -> tuple[str, float]:
        """Return what a command prints, and its seconds."""
        start, group = time.perf_counter(), self.user and pwd.getpwnam(self.user).pw_gid
        done = subprocess.run(
            command,
            cwd=self.root,
            env=self.variables | more,
            user=self.user,
            group=group,
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        )
        return done.stdout, time.perf_counter() - start

    def example(self) -> float:
        """Time the README's example with no kernels cached."""
        (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
        cache = str(self.root / f"kernels{time.time_ns()}")
        caches = {"FIREDRAKE_CACHE_DIR": cache, "XDG_CACHE_HOME": cache}
        return self.run("scripts/with-firedrake", "python", "-c", code, **caches)[1]

    def solve(self, n: int, ranks: int) -> dict[str, float]:
        """Measure the sparse turning wave."""
        job = {"what": "solve", "example": "turning_wave", "mu": 1e-4, "scheme": "consistent"}
        script = ["python", "benchmarks/measure.py", json.dumps(job | {"n": n})]
        mpi = ["mpiexec", "--oversubscribe", "-n", str(ranks)]
        printed, _ = self.run("scripts/with-firedrake", *mpi, *script)
        return json.loads(printed.splitlines()[-1])


def routes(folder: Path, revision: str, user: str | None) -> tuple[Route, Route]:
    """Lay out both checkouts, each with an empty cache."""
    old, new, tools = (folder / name for name in ("source", "conda", "bin"))
    export(revision, old)
    shutil.copytree(ROOT, new, ignore=shutil.ignore_patterns(".*", "__pycache__", "output"))
    tools.mkdir()
    for tool in Path("/usr/bin").iterdir():
        if not _HIDDEN.search(tool.name):
            (tools / tool.name).symlink_to(tool)
    folder.chmod(0o755)
    for path in (new, *new.rglob("*")) if user else ():
        shutil.chown(path, user)
    shared = {k: v for k, v in os.environ.items() if _NETWORK.fullmatch(k)} | {"LANG": "C.UTF-8"}

    def route(root: Path, path: str, user: str | None = None) -> Route:
        home = {"HOME": str(root), "STCONTROL_CACHE": str(root / "cache"), "PATH": path}
        return Route(root, shared | home, user)

    return route(old, "/usr/sbin:/usr/bin:/sbin:/bin"), route(new, str(tools), user)


def compare(both: tuple[Route, Route], n: int, repeats: int) -> Iterator[Goal]:
    """Print the table, and yield its goals. The least of the repeats counts."""

    def ratio(name: str, seconds: list[float], bound: float) -> Goal:
        row(name, *seconds, seconds[1] / seconds[0])
        return Goal(name, seconds[1] / seconds[0], "≤", bound)

    head("Work", "From source, s", "From conda-forge, s", "Ratio")
    is_built = Path(both[0].variables["STCONTROL_CACHE"]).exists()
    seconds = [route.run("make", "demo")[1] for route in both]
    if is_built:
        row("From an empty cache to the picture", "not timed", seconds[1], "")
    else:
        yield ratio("From an empty cache to the picture", seconds, 1 / 3)
    turns = [[route.example() for route in both] for _ in range(repeats + 2)]
    yield ratio("The README's example, uncached", list(map(min, zip(*turns, strict=True))), 0.6)
    for ranks in (1, 2):
        runs = list(zip(*([k.solve(n, ranks) for k in both] for _ in range(repeats)), strict=True))
        for name, keys in (("Solve", ["solve"]), ("Mesh and solve", ["mesh", "solve"])):
            seconds = [min(sum(run[f"{k}_seconds"] for k in keys) for run in side) for side in runs]
            yield ratio(f"{name} at n = {n} on {ranks} rank(s)", seconds, 1.05)
        gap = abs(runs[1][0]["objective"] / runs[0][0]["objective"] - 1)
        yield Goal(f"Change of J on {ranks} rank(s)", gap, "≤", 1e-7)
    mapped = set(
        _LIBRARIES.findall(both[1].run("scripts/with-firedrake", "python", "-c", _MAPS)[0])
    )
    foreign = [path for path in mapped if not path.startswith(str(both[1].root))]
    yield Goal("Libraries for MPI, BLAS, HDF5 and PETSc that it maps", len(mapped), "≥", 4)
    yield Goal(f"Of those, the system's {foreign}", len(foreign), "≤", 0)


def main() -> int:
    """Run both routes in a temporary folder."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", help="a revision whose `make demo` builds from source")
    parser.add_argument("--user", help="who takes the route from conda-forge")
    parser.add_argument("--built", type=Path, help="its cache, to skip the build from source")
    parser.add_argument("--n", type=int, default=64, help="the size of the mesh (default 64)")
    parser.add_argument("--repeats", type=int, default=2, help="(default 2)")
    args = parser.parse_args()
    if os.geteuid() == 0 and not args.user:
        parser.error("as root, name an ordinary user with --user")
    with tempfile.TemporaryDirectory() as folder:
        both = routes(Path(folder), args.revision, args.user)
        if args.built:
            both[0].variables["STCONTROL_CACHE"] = str(args.built.resolve())
        goals = list(compare(both, args.n, args.repeats))
    return verdict(goals)


if __name__ == "__main__":
    sys.exit(main())
