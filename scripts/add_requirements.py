"""Install what setup.cfg needs and this environment lacks, and change no package that it has.

Usage: python scripts/add_requirements.py [EXTRA...]
"""

import configparser
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path


def missing(extras: list[str]) -> list[str]:
    """Return the requirements, which are plain names, that are not installed."""
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).resolve().parent.parent / "setup.cfg", encoding="utf-8")
    names = setup["options"]["install_requires"].split()
    for extra in extras:
        names += setup["options.extras_require"][extra].split()
    return [name for name in names if not any(metadata.distributions(name=name))]


def main() -> None:
    """Run pip, with every installed package held at its version."""
    names = missing(sys.argv[1:])
    if not names:
        return
    print(f"Adding {', '.join(names)} to {sys.prefix} (under a minute)", file=sys.stderr)
    installed = {package.name for package in metadata.distributions() if package.name}
    with tempfile.NamedTemporaryFile("w", suffix=".txt") as pins:
        pins.writelines(f"{name}=={metadata.version(name)}\n" for name in installed)
        pins.flush()
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--constraint", pins.name]
        if subprocess.run([*pip, *names]).returncode:
            sys.exit(f"pip failed. Install {', '.join(names)} yourself and run the command again.")


if __name__ == "__main__":
    main()
