"""Heavy one-off work, done in a child process so that its imports and memory leave with it."""

import asyncio
import sys
from pathlib import Path
from typing import TypeVar

import msgspec

from shardpipe.errors import UnavailableError
from shardpipe.system.exit_status import describe_exit
from shardpipe.units import MIB
from shardpipe_worker.node.jobs.messages import Job, Line
from shardpipe_worker.transport.peer import OnProgress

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
        while (text := await child.stdout.readline()).endswith(b"\n"):
            line = msgspec.json.decode(text, type=Line)
            if line.failure:
                raise line.failure.error()
            if line.progress is None:
                return msgspec.json.decode(line.result, type=result_type)
            if on_progress:
                on_progress(line.progress)
        ending = describe_exit(await child.wait())
        raise UnavailableError(f"The process for {type(job).__name__} {ending}.")
    finally:
        child.stdin.close()
        await child.wait()
