"""Things that are slow to make, kept outside the checkout and made once."""

import fcntl
import hashlib
import shutil
from collections.abc import Callable
from pathlib import Path

from tests.support.hub import cache_root


def cached(name: str, recipe: bytes, make: Callable[[Path], None]) -> Path:
    """The folder that `make` filled for this recipe. Of several callers, only one makes it."""
    root = cache_root()
    root.mkdir(parents=True, exist_ok=True)
    folder = root / f"{name}-{hashlib.sha256(recipe).hexdigest()[:16]}"
    with (root / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            partial = root / f"{name}.partial"
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir()
            make(partial)
            partial.rename(folder)
    return folder
