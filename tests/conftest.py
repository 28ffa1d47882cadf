import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
os.environ.setdefault("PYOP2_CFLAGS", "-O1")  # On such small meshes compiling is most of the time.

# MPI writes its own variables into the environment, and a child that inherits them cannot start.
ENVIRONMENT = dict(os.environ)

import subprocess  # noqa: E402
import sys  # noqa: E402
from pathlib import Path  # noqa: E402

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

ROOT = Path(__file__).resolve().parent.parent

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """A worker takes whole files, whose tests share kernels. The longest files must start first.

    Those on several ranks come last. Ranks that share the cores with a busy worker wait for it at
    each message, and take four times as long.
    """
    longest = [
        "kinds",
        "systems",
        "goals",
        "verify",
        "terms",
        "conformance",
        "any_datum",
        "scripts",
        "ranks",
        "verification_scripts",
        "benchmarks",
        "newton",
        "fronts",
    ]
    places = {f"test_{name}": place for place, name in enumerate(longest)}
    places["test_parallel"] = len(places) + 1
    items.sort(key=lambda item: places.get(item.path.stem, len(longest)))


def pytest_runtest_logreport(report):
    """A test that fails on one rank would leave the others waiting."""
    mpi = sys.modules.get("mpi4py.MPI")  # If xdist's first process started MPI, no worker could.
    if report.failed and mpi and mpi.COMM_WORLD.size > 1:
        print(report.nodeid, report.longreprtext, sep="\n", file=sys.__stderr__, flush=True)
        mpi.COMM_WORLD.Abort(1)


@pytest.fixture
def folder(tmp_path):
    """An empty folder that all MPI ranks share."""
    from mpi4py import MPI

    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture
def run_python(tmp_path):
    """Run Python with these arguments in an empty folder, on one MPI rank or more."""

    def run(*arguments, ranks=1):
        environment = {
            **ENVIRONMENT,
            "PYTHONPATH": os.pathsep.join(
                str(ROOT / part) for part in ("", "benchmarks", "verification")
            ),
            "MPLBACKEND": "Agg",
            "OMPI_ALLOW_RUN_AS_ROOT": "1",
            "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
            # The ranks share the cores with other tests, so they must not spin while they wait.
            "OMPI_MCA_mpi_yield_when_idle": "1",
            "OMPI_MCA_hwloc_base_binding_policy": "none",
            "OMPI_MCA_rmaps_base_oversubscribe": "1",
            "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        }
        del environment["FIREDRAKE_DISABLE_OPTIONS_LEFT"]
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        command = [*launcher, sys.executable, *map(str, arguments)]
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=1500
        )

    return run
