"""A cache outside the checkout for things that are slow to build."""

import fcntl
import hashlib
import shutil
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from tests.support.hub import cache_root


def cached(name: str, recipe: bytes, make: Callable[[Path], None]) -> Path:
    """The folder that `make` filled for this recipe. Of several callers, only one makes it."""
    root = cache_root()
    root.mkdir(parents=True, exist_ok=True)
    folder = root / f"{name}-{hashlib.sha256(recipe).hexdigest()[:16]}"
    with _test_timeout_paused(), (root / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            partial = root / f"{name}.partial"
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir()
            make(partial)
            partial.rename(folder)
    return folder


@contextmanager
def _test_timeout_paused() -> Iterator[None]:
    """Stop pytest-timeout's timer: a first build takes longer than any test is allowed to."""
    remaining_seconds, _ = signal.setitimer(signal.ITIMER_REAL, 0)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, remaining_seconds)
