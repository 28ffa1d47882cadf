"""The scripts behind the make targets, with stand-ins for the system's tools."""

import importlib.util
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from conftest import ROOT

SCRIPTS = ROOT / "scripts"
TOOLS = "bash dirname mkdir flock tail touch env grep sleep sed rm mv rmdir uname"
APT = {"apt-get": "exit 9", "dpkg-query": "echo installed"}


def executable(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


class System:
    """A system that has only TOOLS and the stand-ins. Each call of pip or conda is noted."""

    def __init__(self, folder):
        self.folder, self.calls, self.broken = folder, folder / "calls", folder / "broken"
        self.source = folder / "cache" / "firedrake-2026.10"
        self.calls.touch()
        self.broken.write_text("nothing")
        self.python = f"""echo "$*" >>{self.calls}
echo "$*" | grep -qf {self.broken} && echo it broke && exit 1
while [ $# -gt 2 ]; do
    [ "$1" = --wheel-dir ] && mkdir -p "$2" && touch "$2/${{3%%==*}}-1.whl"
    shift
done; true"""
        executable(folder / "python", self.python)
        self.client = f"""echo "$*" >>{self.calls}; sleep "${{PAUSE:-0}}"
mkdir -p "$4/bin" "$4/share/openmpi"; {shutil.which("cp")} {folder}/python "$4/bin"
for name in mpicc mpicxx; do echo compiler=long >"$4/share/openmpi/$name-wrapper-data.txt"; done"""

    def start(self, *command, stand_ins, path="", **variables):
        real = {name: f'exec {shutil.which(name)} "$@"' for name in TOOLS.split()}
        for name, body in (real | {"id": "echo 1000", "true": ""} | stand_ins).items():
            if not (tool := self.folder / "bin" / name).exists() or body not in tool.read_text():
                executable(tool, body)
        variables |= {"PATH": f"{self.folder}/bin{path}", "STCONTROL_CACHE": self.source.parent}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [SCRIPTS / "with-firedrake", *(command or ["true"])]
        return subprocess.Popen(command, env=variables, start_new_session=True, **pipes)

    def run(self, *command, **options):
        process = self.start(*command, **options)
        printed, said = process.communicate(timeout=100)
        return process.returncode, printed + said

    def count(self, *texts):
        return [self.calls.read_text().count(text) for text in texts]

    def built_from_source(self, *steps):
        executable(self.source / "venv/bin/python", self.python)
        (self.source / "done").mkdir()
        for step in steps:
            (self.source / "done" / step).touch()


@pytest.fixture
def system(tmp_path):
    return System(tmp_path)


def test_an_active_environment_is_used_and_nothing_is_built(system):
    path, code = os.pathsep + str(Path(sys.executable).parent), "import sys; print(sys.prefix)"
    assert system.run("python", "-c", code, stand_ins={}, path=path) == (0, f"{sys.prefix}\n")
    assert not system.source.parent.exists()


@pytest.mark.parametrize("client", ["micromamba", "mamba", "conda"])
def test_conda_forge_alone_is_used_and_a_failed_step_is_named_and_resumed(system, client):
    system.broken.write_text("firedrake==")
    status, said = system.run(stand_ins={client: system.client})
    assert status == 1 and "step 'wheels'" in said and "logs/wheels.log" in said
    assert "it broke" in said and "finished steps are kept" in said
    system.broken.write_text("nothing")
    status, said = system.run(stand_ins={client: system.client})
    assert status == 0 and "3/4" in said and "2/4" not in said
    assert system.run(stand_ins={}) == (0, "")
    wanted = "--override-channels --channel conda-forge", "h5py==", "firedrake==", "petsc =="
    assert system.count(*wanted) == [1, 1, 2, 1]


@pytest.mark.slow
@pytest.mark.parametrize("locks", [{}, {"flock": "exit 65"}])
def test_two_at_once_build_once(system, locks):
    stand_ins = {"conda": system.client} | locks
    both = [system.start(stand_ins=stand_ins, PAUSE="2") for _ in range(2)]
    said = "".join(process.communicate(timeout=100)[1] for process in both)
    assert [process.returncode for process in both] == [0, 0] and said.count("Setting up") == 1
    assert system.count("create", "firedrake==") == [1, 1]


def test_a_set_up_that_is_killed_resumes(system):
    process = system.start(stand_ins={"conda": system.client}, PAUSE="60")
    while not system.count("create")[0]:
        assert process.poll() is None
        time.sleep(0.05)
    os.killpg(process.pid, signal.SIGKILL)
    process.communicate()
    assert system.run(stand_ins={"conda": system.client})[0] == 0
    assert system.count("create", "firedrake==") == [2, 1]


def test_an_environment_from_source_is_not_built_again(system):
    system.built_from_source("ready")
    lacks_gl = {"dpkg-query": 'case "$*" in *libgl1) ;; *) echo installed ;; esac'}
    status, said = system.run("env", stand_ins=APT | lacks_gl | {"conda": system.client})
    assert status == 0 and f"VIRTUAL_ENV={system.source}/venv" in said
    assert system.count("create", "pip install") == [0, 0]


@pytest.mark.parametrize("route", ["", "source"])
def test_the_build_from_source_is_the_fallback_and_resumes(system, route):
    system.built_from_source("venv", "petsc")
    stand_ins = APT | {"conda": "echo unreachable; exit 1"}
    assert system.run(stand_ins=stand_ins, STCONTROL_BUILD="conda")[0] == 1
    system.broken.write_text("firedrake==")
    status, said = system.run(stand_ins=stand_ins, STCONTROL_BUILD=route)
    assert status == 1 and "step 'firedrake'" in said and ("instead" in said) == (not route)
    system.broken.write_text("nothing")
    assert system.run(stand_ins=stand_ins, STCONTROL_BUILD=route)[0] == 0
    assert system.count("petsc==", "petsc4py==", "firedrake==") == [0, 1, 2]


@pytest.mark.parametrize(
    ("stand_ins", "route", "advice"),
    [
        ({}, "", "needs micromamba, mamba, conda or Python 3.10"),
        ({}, "source", "needs Debian's apt"),
        ({}, "magic", "expected conda or source"),
        ({"uname": "echo Darwin arm64"}, "", "macOS"),
        (
            APT | {"dpkg-query": 'case "$*" in *libgl1) ;; *) echo installed ;; esac'},
            "source",
            "    apt-get install libgl1\n",
        ),
    ],
)
def test_a_system_that_cannot_be_served_is_told_what_to_do(system, stand_ins, route, advice):
    status, said = system.run(stand_ins=stand_ins, STCONTROL_BUILD=route)
    assert status == 1 and advice in said


def test_our_own_client_follows_the_users_mirror_and_proxy():
    spec = importlib.util.spec_from_file_location("conda_forge", SCRIPTS / "conda_forge.py")
    spec.loader.exec_module(script := importlib.util.module_from_spec(spec))
    mirror = "https://example.org/conda"
    assert script.channel({}) == "conda-forge" == script.channel({"channels": ["other"]})
    for settings in (
        {"channel_alias": f"{mirror}/"},
        {"custom_channels": {"conda-forge": mirror}, "channel_alias": "https://example.com"},
        {"mirrored_channels": {"conda-forge": [f"{mirror}/conda-forge"]}},
    ):
        assert script.channel(settings) == f"{mirror}/conda-forge"
    settings = {"proxy_servers": {"https": mirror}, "ssl_verify": __file__}
    assert script.network(settings) == {"HTTPS_PROXY": mirror, "SSL_CERT_FILE": __file__}


def test_no_wheel_that_links_our_mpi_passes_through_pips_cache(system):
    assert system.run(stand_ins={"conda": system.client})[0] == 0
    calls = [k for k in system.calls.read_text().splitlines() if "libsupermesh" in k]
    assert calls and all("--no-cache-dir" in call for call in calls)


def test_each_kind_of_processor_has_its_own_kernels(tmp_path, monkeypatch):
    spec = importlib.util.spec_from_file_location("kernel_cache", SCRIPTS / "kernel_cache.py")
    spec.loader.exec_module(script := importlib.util.module_from_spec(spec))
    monkeypatch.setattr(os, "environ", {})

    def folder(flags, speed=2000):
        (path := tmp_path / "cpuinfo").write_text(f"cpu MHz : {speed}\nflags : {flags}\n")
        script.choose(path)
        return os.environ["PYOP2_CACHE_DIR"]

    assert folder("avx2") == folder("avx2", speed=3000) != folder("avx2 avx512f")
    os.environ["PYOP2_CACHE_DIR"] = "the user's"
    assert folder("avx2") == "the user's"


def test_the_manual_says_that_the_tests_pass_only_on_the_release_that_they_run_on():
    manual = (ROOT / "docs" / "installation.md").read_text(encoding="utf-8")
    (claimed,) = re.findall(r"The tests pass with Firedrake (\d+\.\d+)", manual)
    default = re.search(r"RELEASE=([\d.]+)", (ROOT / "scripts" / "versions.sh").read_text("utf-8"))
    assert claimed == default[1]
