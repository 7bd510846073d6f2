"""Taking turns at a fetch, among the processes that share a cache."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import msgspec

from shardpipe.api.control import Progress
from shardpipe.models.cache import ModelCache, try_lock

_INTERVAL_SECONDS = 0.1
_MAX_NOTE_BYTES = 16384

OnProgress = Callable[[Progress], None]


@contextmanager
def download_lock(cache: ModelCache, key: str, report: OnProgress) -> Iterator[OnProgress]:
    """Wait for `key`, meanwhile reporting the progress of the process that has it.

    What is reported to the result reaches `report` and, through the lock file, those who wait.
    """
    with cache.lock_file(key) as lock:
        while not try_lock(lock):
            report(_read_note(lock))
            time.sleep(_INTERVAL_SECONDS)

        activity, due = "", 0.0

        def share(progress: Progress) -> None:
            nonlocal activity, due
            now = time.monotonic()
            if now >= due or progress.activity != activity or progress.done == progress.total:
                activity, due = progress.activity, now + _INTERVAL_SECONDS
                os.pwrite(lock, msgspec.json.encode(progress) + b"\n", 0)
                report(progress)

        try:
            yield share
        finally:
            os.ftruncate(lock, 0)


def _read_note(lock: int) -> Progress:
    line = os.pread(lock, _MAX_NOTE_BYTES, 0).partition(b"\n")[0]
    with suppress(msgspec.DecodeError, UnicodeDecodeError):
        return msgspec.json.decode(line, type=Progress)
    return Progress("Waiting for another worker's fetch")
