"""Create an environment from conda-forge with py-rattler, for users who have no conda client.

Usage: python scripts/conda_forge.py PREFIX CACHE SPEC...
"""

import asyncio
import os
import sys
from pathlib import Path
from typing import Any

_CHANNEL = "conda-forge"


def conda_settings() -> dict[str, Any]:
    """Return what the user's files and variables for conda say. The later ones win."""
    import yaml

    configs = Path(os.environ.get("XDG_CONFIG_HOME", "~/.config"), "conda")
    folders = "/etc/conda", "/var/lib/conda", configs, "~/.conda"
    paths = [Path(folder, name) for folder in folders for name in (".condarc", "condarc")]
    settings: dict[str, Any] = {}
    for path in (*paths, "~/.condarc", "~/.mambarc", os.environ.get("CONDARC", "")):
        if os.path.isfile(path := os.path.expanduser(path)):
            settings |= yaml.safe_load(os.path.expandvars(Path(path).read_text())) or {}
    for name in ("channel_alias", "ssl_verify"):
        if value := os.environ.get(f"CONDA_{name.upper()}"):
            settings[name] = value
    return settings


def channel(settings: dict[str, Any]) -> str:
    """Return the address of the user's mirror of conda-forge, or else the channel's name."""
    for key in ("mirrored_channels", "custom_multichannels"):
        if mirrors := (settings.get(key) or {}).get(_CHANNEL):
            return str(mirrors[0])
    base = (settings.get("custom_channels") or {}).get(_CHANNEL) or settings.get("channel_alias")
    return f"{base.rstrip('/')}/{_CHANNEL}" if base else _CHANNEL


def network(settings: dict[str, Any]) -> dict[str, str]:
    """Return conda's proxies and certificates as the variables that rattler reads."""
    proxies = settings.get("proxy_servers") or {}
    variables = {
        f"{kind.upper()}_PROXY": proxies[kind] for kind in {"http", "https"} & set(proxies)
    }
    if os.path.isfile(certificates := os.path.expanduser(str(settings.get("ssl_verify")))):
        variables["SSL_CERT_FILE"] = certificates
    return variables


async def create(prefix: Path, cache: Path, specs: list[str], source: str) -> None:
    """Solve for this machine, and install."""
    import rattler

    records = await rattler.solve(
        [source],
        specs,
        gateway=rattler.Gateway(cache_dir=cache / "index"),
        virtual_packages=rattler.VirtualPackage.detect(),
    )
    print(*sorted(record.file_name for record in records), sep="\n", flush=True)
    await rattler.install(records, prefix, cache, show_progress=False, execute_link_scripts=True)


if __name__ == "__main__":
    users = conda_settings()
    os.environ.update(network(users))
    asyncio.run(create(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:], channel(users)))
