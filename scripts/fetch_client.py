"""Install packages from PyPI into a folder, also with a Python that has no pip, as on Debian.

Usage: CLIENT_PIP=VERSION python scripts/fetch_client.py FOLDER REQUIREMENT...
"""

import configparser
import hashlib
import os
import re
import shutil
import subprocess
import sys
from html import unescape
from importlib.util import find_spec
from pathlib import Path
from urllib import parse, request

_PIP = f"pip-{os.environ.get('CLIENT_PIP')}-py3-none-any.whl"


def pip_setting(name: str) -> str | None:
    """Return an option as pip would find it in the environment or in its files."""
    files = configparser.ConfigParser(interpolation=None)
    home = Path(os.environ.get("XDG_CONFIG_HOME", "~/.config"), "pip/pip.conf")
    paths = "/etc/xdg/pip/pip.conf", "/etc/pip.conf", "~/.pip/pip.conf", home
    files.read(map(os.path.expanduser, [*paths, os.environ.get("PIP_CONFIG_FILE", "")]))
    stored = files.get("install", name, fallback=files.get("global", name, fallback=None))
    return os.environ.get(f"PIP_{name.upper().replace('-', '_')}", stored)


def downloaded_pip(folder: Path) -> Path:
    """Return pip's wheel from the user's index. Python can run it as it is."""
    if proxy := pip_setting("proxy"):
        os.environ.update(http_proxy=proxy, https_proxy=proxy)
    if certificates := pip_setting("cert"):
        os.environ["SSL_CERT_FILE"] = certificates
    index = parse.urlsplit(pip_setting("index-url") or "https://pypi.org/simple")
    page = index._replace(netloc=index.netloc.rpartition("@")[2]).geturl().rstrip("/") + "/pip/"
    passwords = request.HTTPPasswordMgrWithPriorAuth()
    if index.username:
        login = map(parse.unquote, (index.username, index.password or ""))
        passwords.add_password(None, parse.urljoin(page, "/"), *login, is_authenticated=True)
    opener = request.build_opener(request.HTTPBasicAuthHandler(passwords))
    with opener.open(page, timeout=60) as response:
        found = re.search(rf'href="([^"]*{re.escape(_PIP)}[^"]*)"', response.read().decode())
        if found is None:
            sys.exit(f"{page} does not list {_PIP}. Install pip, or a conda client.")
        link, fragment = parse.urldefrag(parse.urljoin(response.url, unescape(found[1])))
    with opener.open(link, timeout=60) as response:
        data = response.read()
    if fragment.startswith("sha256=") and fragment[7:] != hashlib.sha256(data).hexdigest():
        sys.exit(f"{_PIP} does not have the checksum that its index gives.")
    (folder / _PIP).write_bytes(data)
    return folder / _PIP


def main() -> None:
    """Fill the folder afresh."""
    folder, requirements = Path(sys.argv[1]), sys.argv[2:]
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    pip = ["-m", "pip"] if find_spec("pip") else [str(downloaded_pip(folder) / "pip")]
    options = ["--target", str(folder), "--only-binary", ":all:", "--no-compile"]
    sys.exit(subprocess.run([sys.executable, *pip, "install", *options, *requirements]).returncode)


if __name__ == "__main__":
    main()
