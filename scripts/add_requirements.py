"""Install what setup.cfg needs and this environment lacks, and change no package that it has.

Usage: python scripts/add_requirements.py [EXTRA...]
"""

import configparser
import fcntl
import os
import platform
import subprocess
import sys
import tempfile
from contextlib import suppress
from importlib import metadata
from pathlib import Path


def missing(extras: list[str]) -> list[str]:
    """Return the requirements, which are plain names, that are not installed."""
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).resolve().parent.parent / "setup.cfg", encoding="utf-8")
    names = setup["options"]["install_requires"].split()
    for extra in extras:
        names += setup["options.extras_require"][extra].split()
    if (sys.platform, platform.machine()) == ("linux", "aarch64"):  # PyPI has no gmsh for it.
        names = [name for name in names if name != "gmsh"]
    return [name for name in names if not any(metadata.distributions(name=name))]


def main() -> None:
    """Run pip, with every installed package held at its version."""
    if not missing(sys.argv[1:]):
        return
    with suppress(OSError):  # Wait for another target that adds packages, where locks work.
        fcntl.flock(os.open(sys.prefix, os.O_RDONLY), fcntl.LOCK_EX)
    metadata.MetadataPathFinder().invalidate_caches()
    names = missing(sys.argv[1:])
    if not names:
        return
    print(f"Adding {', '.join(names)} to {sys.prefix} (under a minute)", file=sys.stderr)
    installed = {package.name for package in metadata.distributions() if package.name}
    with tempfile.NamedTemporaryFile("w", suffix=".txt") as pins:
        pins.writelines(f"{name}=={metadata.version(name)}\n" for name in installed)
        pins.flush()
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--constraint", pins.name]
        settings = os.environ | {"PIP_REQUIRE_VIRTUALENV": "0"}  # A conda prefix is none.
        if subprocess.run([*pip, *names], env=settings).returncode:
            sys.exit(f"pip failed. Install {', '.join(names)} yourself and run the command again.")


if __name__ == "__main__":
    main()
