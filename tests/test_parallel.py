import json
from pathlib import Path

import pytest


def test_two_ranks_agree_with_one_and_all_raise(run_python):
    runs = [run_python(Path(__file__).with_name("on_ranks.py"), ranks=ranks) for ranks in (1, 2)]
    for run in runs:
        assert run.returncode == 0, run.stderr
    (serial,), parallel = (json.loads(run.stdout) for run in runs)
    assert len(parallel) == 2
    for rank in parallel:
        assert rank["objectives"] == pytest.approx(serial["objectives"], rel=1e-8)
        assert rank["verified"] == [True, True]
        assert rank["gap"] == pytest.approx(serial["gap"], rel=1e-6)
        assert rank["errors"] == ["InputError", "InputError", "ConvergenceError"]
