import json
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

TESTS = Path(__file__).parent


def test_two_and_three_ranks_agree_with_one_and_all_raise(run_python):
    def seen_by(ranks):
        run = run_python(Path(__file__).with_name("on_ranks.py"), ranks=ranks)
        assert run.returncode == 0, run.stderr
        everyone = json.loads(run.stdout)
        assert len(everyone) == ranks
        return everyone

    (serial,) = seen_by(1)
    saved = serial["saved"]
    for ranks in (2, 3):
        for rank in seen_by(ranks):
            assert rank["loaded"] == saved
            assert rank["resumed"] == [0, serial["resumed"][1]] and serial["resumed"][0] > 0
            for cut, on_one in zip(rank["cuts"], serial["cuts"], strict=True):
                assert cut == pytest.approx(on_one)
            assert rank["line"] == pytest.approx(serial["line"])
            assert rank["surface"] == 12 * 18**2
            assert rank["objectives"] == pytest.approx(serial["objectives"], rel=1e-8)
            # For d = 1 ILU is all but exact on one rank, and its borders cost an iteration a step.
            pairs = zip(
                rank["iterations"], serial["iterations"], (0, rank["resumed"][1]), strict=True
            )
            for iterations, on_one, borders in pairs:
                assert iterations <= 1.5 * on_one + borders
            assert rank["share of the cells"] <= 1 / ranks + 2.01 / 18  # Two layers of halo.
            assert rank["levels"] == serial["levels"]
            assert rank["share of the adapted cells"] == pytest.approx(1 / ranks, rel=0.2)
            assert rank["groups"] == pytest.approx(serial["groups"])
            assert rank["facets"] == pytest.approx([10 + 6 * 2**0.5] * len(rank["facets"]))
            assert max(rank["fast paths"]) < 1e-12
            assert rank["verified"]
            assert ranks == 2 or rank["gap"] == pytest.approx(serial["gap"], rel=1e-6)
            assert rank["errors"] == 11 * ["InputError"] + 2 * ["ConvergenceError"]
        saved = rank["saved"]


@pytest.mark.parametrize(("ranks", "mark"), [(2, "two_ranks"), (3, "ranks")])
def test_the_marked_tests_pass_on_several_ranks(run_python, ranks, mark):
    options = "-m", mark, "--capture=sys", "--color=no", "-p", "no:cacheprovider", TESTS
    run = run_python("-m", "pytest", *options, ranks=ranks)
    assert run.returncode == 0, run.stderr + run.stdout
    assert run.stdout.count(" passed") == ranks


LEAK = """
from firedrake.petsc import PETSc
from stcontrol.backend.world import hold_world
import signal

signal.alarm(60)  # It ends a rank that waits.
hold_world(PETSc.COMM_WORLD.tompi4py())
vector = PETSc.Vec().create(PETSc.COMM_WORLD)
PETSc.garbage_cleanup(PETSc.COMM_WORLD)
vector.incRef() if PETSc.COMM_WORLD.rank == 0 else vector.destroy()
"""


def test_all_ranks_end_although_one_keeps_an_object(run_python):
    assert run_python("-c", LEAK, ranks=2).returncode == 0


TWO_NODES = """
import os, shutil, signal, sys
from mpi4py import MPI

rank = MPI.COMM_WORLD.rank
os.environ["PYOP2_CACHE_DIR"] = folder = f"{sys.argv[1]}/{rank}"
if rank and sys.argv[2] == "cold":
    shutil.rmtree(folder)
import firedrake as fd, pyop2.mpi, stcontrol as stc

class Nodes(MPI.Intracomm):
    def Split_type(self, *_):
        return self.Split(self.rank)

split = pyop2.mpi.create_split_comm
pyop2.mpi.create_split_comm = lambda comm: split(Nodes(comm))
signal.alarm(300)  # It ends a rank that waits.
stc.solve(stc.Problem(target=1, rho=1), stc.box_mesh(4, (1,)), progress=False)
"""


def test_nodes_whose_caches_of_kernels_differ_do_not_wait_for_each_other(run_python, tmp_path):
    for second in "warm", "cold":
        run = run_python("-c", TWO_NODES, tmp_path, second, ranks=2)
        assert run.returncode == 0, run.stderr
