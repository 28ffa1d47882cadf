"""Print the figures for a control with few unknowns, a small ρ and a small observed region.

Each solve has its own process and one rank, and for d = 2 the scheme is `consistent`. The script
exits with status 1 if a goal is missed. The largest disc takes most of the time.
"""

import argparse
import contextlib
import io
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from harness.goals import Goal, head, row, verdict
from harness.launch import RELEASE, ROOT, Record, environment, export

_COLUMNS = "Vertices", "J", "Steps on all levels", "Most GMRES", "Rescues", "Solve, s"


def solved(
    rho: float, heaters: int = 5, refinements: int = 3, steps: int = 20, d: int = 2
) -> Record:
    """Time one solve, after one that compiles the kernels. The release can run this for d = 2."""
    from problems.heated_tumour import DURATION, RADIUS, disc_mesh, heated_tumour

    import stcontrol as stc

    def ball(size: float, steps: int) -> Any:
        from solids import cored_ball, solid_file

        with solid_file(cored_ball, size, [RADIUS] * 3) as path:
            return stc.cylinder_mesh(path, DURATION, steps, progress=False)

    meshes = (
        (disc_mesh(3, 8), disc_mesh(refinements, steps))
        if d == 2
        else (ball(0.2, 4), ball(0.066, steps))
    )
    scheme: Any = {"scheme": "consistent"} if d == 2 else {}
    for weight, mesh in zip((1e-3, rho), meshes, strict=True):
        with contextlib.redirect_stdout(io.StringIO()) as said:
            start = time.perf_counter()
            found = stc.solve(heated_tumour(weight, heaters), mesh, **scheme)
    counts = list(map(int, re.findall(r"GMRES +(\d+)", said.getvalue())))
    return {
        "vertices": found.state.function_space().dim(),
        "objective": found.objective,
        "steps": len(counts),
        "most": max(counts),
        "rescues": said.getvalue().count("MUMPS takes over"),
        "seconds": time.perf_counter() - start,
    }


def measured(label: object, root: Path = ROOT, **job: object) -> Record:
    """Print the row of a solve by the checkout at `root`."""
    command = [sys.executable, __file__, "--job", json.dumps(job)]
    run = subprocess.run(command, env=environment(1, root), capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"{job} failed:\n{run.stderr[-2000:]}")
    record = json.loads(run.stdout.splitlines()[-1])
    vertices, objective, *work = record.values()
    row(label, f"{vertices:,}", f"{objective:.6g}", *work)
    return dict(record)


def iterations(sizes: int) -> Iterator[Goal]:
    """Five heaters, for three values of ρ on each mesh."""
    head("ρ", *_COLUMNS)
    runs = [
        measured(f"{rho:g}", rho=rho, refinements=3 + k, steps=20 * 2**k)
        for k in range(sizes)
        for rho in (1e-5, 1e-7, 1e-9)
    ]
    yield Goal("Most GMRES iterations in a step", max(run["most"] for run in runs), "≤", 30)
    yield Goal("Rescues by MUMPS", sum(run["rescues"] for run in runs), "≤", 0)


def release(_: int) -> Iterator[Goal]:
    """The same with ρ = 1e-7, beside the last release."""
    head("Version", *_COLUMNS)
    with tempfile.TemporaryDirectory() as folder:
        export(RELEASE, Path(folder))
        before, now = (
            measured(name, root, rho=1e-7, refinements=4, steps=36)
            for name, root in (("Release", Path(folder)), ("This", ROOT))
        )
    yield Goal("The release's time over ours", before["seconds"] / now["seconds"], "≥", 10)


def heaters(_: int) -> Iterator[Goal]:
    """More heaters, with ρ = 1e-7."""
    head("Heaters", *_COLUMNS)
    few, many = (measured(count, rho=1e-7, heaters=count) for count in (50, 500))
    yield Goal("Time for 500 heaters over that for 50", many["seconds"] / few["seconds"], "≤", 10)


def body(_: int) -> Iterator[Goal]:
    """Five heaters in a Gmsh ball, with ρ = 1e-7 and all defaults."""
    head("d", *_COLUMNS)
    yield Goal(
        "Rescues by MUMPS for d = 3", measured(3, rho=1e-7, steps=30, d=3)["rescues"], "≤", 0
    )


def main() -> int:
    """Run the parts, or one job."""
    parts = {part.__name__: part for part in (iterations, release, heaters, body)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=parts, default=list(parts), help="parts to run"
    )
    parser.add_argument(
        "--sizes", type=int, choices=(1, 2, 3), default=3, help="of `iterations` (default 3)"
    )
    parser.add_argument("--job", type=json.loads, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        del sys.argv[1:]  # PETSc reads the command line too.
        print(json.dumps(solved(**args.job)))
        return 0
    goals: list[Goal] = []
    for name in args.only:
        print(f"{parts[name].__doc__}\n", flush=True)
        goals += parts[name](args.sizes)
        print()
    return verdict(goals)


if __name__ == "__main__":
    sys.exit(main())
