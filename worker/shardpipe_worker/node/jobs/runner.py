"""Runs a job in a child process, so that its imports and memory are freed when it ends."""

import asyncio
import sys
from pathlib import Path
from typing import TypeVar

import msgspec

from shardpipe.api.control import OnProgress
from shardpipe.errors import UnavailableError
from shardpipe.system.process import describe_exit
from shardpipe.units import MIB
from shardpipe_worker.node.jobs.messages import Job, JobUpdate

_T = TypeVar("_T")
_MAX_LINE_BYTES = 64 * MIB


async def run_job(
    job: Job, result_type: type[_T], cache_root: Path, on_progress: OnProgress | None = None
) -> _T:
    child = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "shardpipe_worker.node.jobs.child", cache_root),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        limit=_MAX_LINE_BYTES,
    )
    assert child.stdin
    assert child.stdout
    try:
        child.stdin.write(msgspec.json.encode(job) + b"\n")
        while (line := await child.stdout.readline()).endswith(b"\n"):
            update = msgspec.json.decode(line, type=JobUpdate)
            if update.failure:
                raise update.failure.error()
            if update.progress is None:
                return msgspec.json.decode(update.result, type=result_type)
            if on_progress:
                on_progress(update.progress)
        cause = describe_exit(await child.wait())
        raise UnavailableError(f"The process for {type(job).__name__} {cause}.")
    finally:
        child.stdin.close()  # This makes the child exit, even in the middle of its job.
        await child.wait()
