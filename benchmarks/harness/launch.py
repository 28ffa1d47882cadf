"""Run the measurements of measure.py, each once, and keep their results."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

Record = dict[str, Any]
ROOT = Path(__file__).resolve().parents[2]
RELEASE = "e5e788c"
"""The last release, beside which speed and memory are measured."""


class Launcher:
    """`records` lists every measurement so far, with its arguments."""

    def __init__(self) -> None:
        self._records: dict[str, Record] = {}

    @property
    def records(self) -> list[Record]:
        """Every measurement so far, with its arguments."""
        return list(self._records.values())

    def __call__(self, what: str, ranks: int, repeat: int = 0, **arguments: Any) -> Record:
        """Return a measurement. It is taken anew only for other arguments or another `repeat`."""
        job = {"what": what, **arguments}
        key = json.dumps([job, ranks, repeat], sort_keys=True)
        if key not in self._records:
            self._records[key] = job | {"ranks": ranks, "repeat": repeat} | launch(job, ranks)
        return self._records[key]


def export(revision: str, folder: Path) -> None:
    """Put the files of a git revision into a folder, or end with git's error."""
    git = ["git", "-C", str(ROOT), "archive", "--end-of-options", revision]
    if (archive := subprocess.run(git, capture_output=True)).returncode:
        sys.exit(os.fsdecode(archive.stderr).strip())
    folder.mkdir(exist_ok=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)


def environment(ranks: int, root: Path = ROOT) -> dict[str, str]:
    """Return the variables with which so many ranks run the checkout at `root`."""
    variables = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", **os.environ}
    if ranks > (os.cpu_count() or 1) // 2:  # Open MPI counts cores, and Python their threads.
        variables["OMPI_MCA_rmaps_base_oversubscribe"] = "1"
        variables["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"
    paths = (
        str(root),
        os.environ.get("PYTHONPATH"),
        *(str(root / k) for k in ("demos", "verification")),
    )
    return variables | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}


def launch(job: Record, ranks: int, root: Path = ROOT) -> Record:
    """Take one measurement with the checkout at `root`."""
    script = [sys.executable, str(root / "benchmarks" / "measure.py"), json.dumps(job)]
    command = ["mpiexec", "-n", str(ranks), *script]
    run = subprocess.run(command, env=environment(ranks, root), capture_output=True, text=True)
    if run.returncode:
        raise RuntimeError(f"{job} failed on {ranks} rank(s):\n{run.stderr[-2000:]}")
    return json.loads(run.stdout.splitlines()[-1])
