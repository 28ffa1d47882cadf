"""The installed package works outside the checkout, and asks nothing of Firedrake's packages."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import ENVIRONMENT, ROOT

pytestmark = pytest.mark.slow

PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
OFFLINE = ["--no-index", "--no-build-isolation"]


def run(*command, cwd, path=""):
    environment = ENVIRONMENT | {"PYTHONPATH": str(path)}
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)


def succeeded(*command, **options):
    result = run(*command, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.fixture
def clone(tmp_path):
    folder = tmp_path / "clone"
    shutil.copytree(ROOT / "stcontrol", folder / "stcontrol")
    for name in ("setup.cfg", "pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    return folder


def install(source, tmp_path):
    """Return the folder that holds what pip would add to this environment, which is no more."""
    plan = succeeded(
        *PIP, "install", *OFFLINE, "--dry-run", "-q", "--report=-", source, cwd=tmp_path
    )
    (added,) = (item["metadata"] for item in json.loads(plan)["install"])
    assert added["name"] == "stcontrol"
    assert not re.search("firedrake|petsc|h5py|mpi4py", " ".join(added["requires_dist"]), re.I)
    site = Path(tmp_path, "git" if source.startswith("git+") else "wheel")
    succeeded(*PIP, "install", *OFFLINE, "--no-deps", "--target", site, source, cwd=tmp_path)
    return site


def modules(folder):
    return {
        path.relative_to(folder): path.read_bytes() for path in folder.glob("stcontrol/**/*.py")
    }


def test_a_wheel_and_a_git_url_install_the_same_and_solve_the_readme(clone, tmp_path):
    author = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for command in (["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "All"]):
        succeeded("git", *command, cwd=clone)
    succeeded(*PIP, "wheel", *OFFLINE, "--no-deps", clone, cwd=tmp_path)
    sources = str(*tmp_path.glob("*.whl")), f"git+{clone.as_uri()}"
    sites = [install(source, tmp_path) for source in sources]
    assert modules(sites[0]) == modules(sites[1]) == modules(ROOT)
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    code, printed = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", readme, re.S).groups()
    code += "print(stc.__file__)"
    output = succeeded(sys.executable, "-c", code, cwd=tmp_path, path=sites[1])
    assert printed in output and str(sites[1]) in output


def test_without_firedrake_the_import_says_how_to_get_it(tmp_path):
    result = run(sys.executable, "-S", "-c", "import stcontrol", cwd=tmp_path, path=ROOT)
    assert "ModuleNotFoundError: stcontrol needs Firedrake" in result.stderr
    assert "firedrakeproject.org/install" in result.stderr
