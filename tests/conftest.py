import os
import runpy
import signal
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pytest
from harness import quick_kernels
from hypothesis import settings

ROOT = Path(__file__).resolve().parent.parent

_DEFAULTS = {
    "OMP_NUM_THREADS": "1",
    "FIREDRAKE_DISABLE_OPTIONS_LEFT": "1",
    "MPLBACKEND": "Agg",
    "PYOP2_CFLAGS": "-Og -pipe",  # Most kernels of a test run on a few hundred cells.
}
os.environ.update(quick_kernels.ENVIRONMENT | _DEFAULTS | os.environ)
if "STCONTROL_TEST_HEADERS" not in os.environ:  # Workers and other children use their parent's.
    _headers = tempfile.TemporaryDirectory()
    os.environ["STCONTROL_TEST_HEADERS"] = _headers.name
    os.environ.update(quick_kernels.precompile_headers(_headers.name))

# MPI writes its own variables into the environment, and a child that inherits them cannot start.
ENVIRONMENT = dict(os.environ)

# A shell starts a job in the background with Ctrl-C ignored, and children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    quick_kernels.settle_memory()
    item.runtest = partial(quick_kernels.on_a_deep_stack, item.runtest)


def pytest_collection_modifyitems(items):
    """A worker takes whole files, whose tests share kernels. The longest files must start first.

    Those on several ranks come last. Ranks that share the cores with a busy worker wait for it at
    each message, and take four times as long.
    """
    longest = [
        "physics",
        "scheme",
        "goals",
        "materials",
        "further_controls",
        "scripts",
        "kinds",
        "costs",
        "systems",
        "terms",
        "verify",
        "fronts",
        "constraints",
        "bodies",
        "offsets",
        "verification_scripts",
        "conformance",
        "newton",
        "linear_solver",
        "any_datum",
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


@pytest.fixture
def run_demo(tmp_path, monkeypatch, capfd):
    """Run a demo in this process and in an empty folder, and return what it has printed."""

    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(ROOT / "demos")
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        capfd.readouterr()
        runpy.run_path(str(ROOT / "demos" / f"{name}.py"), run_name="__main__")
        return capfd.readouterr().out

    return run
