"""Files from Hugging Face, downloaded once into a folder that can be served as a mirror."""

import fcntl
import os
import shutil
from pathlib import Path

import urllib3

_ATTEMPTS = 4


def cache_root() -> Path:
    """Where tests keep what is slow to fetch or build."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "shardpipe-tests"


def hub_root() -> Path:
    """A static HTTP server on this folder works as an HF_ENDPOINT."""
    return cache_root() / "hub"


def hub_file(repo: str, file: str) -> Path:
    relative = f"{repo}/resolve/main/{file}"
    target = hub_root() / relative
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.with_name(f".{target.name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not target.exists():
                endpoint = os.environ.get("HF_ENDPOINT") or "https://huggingface.co"
                _download(f"{endpoint.rstrip('/')}/{relative}", target)
    return target


def _download(url: str, target: Path) -> None:
    partial = target.with_name(f".{target.name}.partial")
    retries = urllib3.Retry(5, backoff_factor=1, status_forcelist=(429, 500, 502, 503, 504))
    for attempt in range(1, _ATTEMPTS + 1):
        response = urllib3.request("GET", url, preload_content=False, retries=retries, timeout=300)
        with response, partial.open("wb") as output:
            if response.status != 200:
                raise RuntimeError(f"{url} answered {response.status}")
            try:
                shutil.copyfileobj(response, output)
                break
            except urllib3.exceptions.HTTPError:
                # Retry covers the request, but not a body that breaks off.
                if attempt == _ATTEMPTS:
                    raise
    partial.rename(target)
