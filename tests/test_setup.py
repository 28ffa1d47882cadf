"""The scripts behind the make targets, with stand-ins for the system's tools."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

SCRIPTS = Path(__file__).resolve().parent.parent / "scripts"
TOOLS = ["bash", "dirname", "mkdir", "flock", "tail", "touch", "env"]


def with_firedrake(tmp_path, *command, stand_ins, path=""):
    """Run the script on a system that has only TOOLS, the stand-ins and `path`."""
    folder = tmp_path / "bin"
    folder.mkdir(exist_ok=True)
    real = {name: f'exec {shutil.which(name)} "$@"' for name in TOOLS}
    for name, body in (real | {"id": "echo 1000"} | stand_ins).items():
        (folder / name).write_text(f"#!/bin/sh\n{body}\n")
        (folder / name).chmod(0o755)
    environment = {"PATH": f"{folder}{path}", "STCONTROL_CACHE": str(tmp_path / "cache")}
    return subprocess.run(
        [SCRIPTS / "with-firedrake", *command], env=environment, capture_output=True, text=True
    )


def test_an_active_environment_is_used_and_nothing_is_built(tmp_path):
    path = os.pathsep + str(Path(sys.executable).parent)
    code = "import sys; print(sys.prefix)"
    run = with_firedrake(tmp_path, "python", "-c", code, stand_ins={}, path=path)
    assert (run.returncode, run.stdout.strip(), run.stderr) == (0, sys.prefix, "")
    assert not (tmp_path / "cache").exists()


def test_a_system_without_apt_is_told_what_to_do(tmp_path):
    run = with_firedrake(tmp_path, "python", stand_ins={})
    assert run.returncode == 1
    assert "needs Debian's apt" in run.stderr and "activate its environment" in run.stderr


def test_a_user_without_sudo_is_told_what_to_ask_for(tmp_path):
    lacks_bison = 'case "$*" in *bison) ;; *) echo installed ;; esac'
    run = with_firedrake(
        tmp_path, "python", stand_ins={"apt-get": "exit 9", "dpkg-query": lacks_bison}
    )
    assert run.returncode == 1
    assert "about 15 minutes" in run.stderr and "    apt-get install bison\n" in run.stderr


def test_the_build_resumes_at_the_step_that_failed_and_needs_no_sudo(tmp_path):
    folder = tmp_path / "cache" / "firedrake-2026.10"
    (folder / "done").mkdir(parents=True)
    (folder / "venv" / "bin").mkdir(parents=True)
    for step in ("venv", "petsc"):
        (folder / "done" / step).touch()
    python, calls, broken = folder / "venv/bin/python", tmp_path / "calls", tmp_path / "broken"
    python.write_text(
        f'#!/bin/sh\necho "$*" >>{calls}\ncase "$*" in *firedrake==*) test ! -e {broken} ;; esac\n'
    )
    python.chmod(0o755)
    system = {"apt-get": "exit 9", "dpkg-query": "echo installed"}

    broken.touch()
    first = with_firedrake(tmp_path, "true", stand_ins=system)
    assert first.returncode == 1 and "finished steps are kept" in first.stderr
    broken.unlink()
    assert with_firedrake(tmp_path, "true", stand_ins=system).returncode == 0
    log = calls.read_text()
    assert [log.count(name) for name in ("petsc==", "petsc4py==", "firedrake==")] == [0, 1, 2]
