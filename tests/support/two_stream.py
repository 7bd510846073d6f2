"""The two-stream example, built once into the tests' cache."""

import fcntl
import hashlib
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.hub import cache_root

EXAMPLE = Path(__file__).parents[2] / "examples" / "two-stream"
SMALL = ("--filters=8", "--hidden=32")


def two_stream_example(*options: str) -> Path:
    """A folder with pipeline.yaml, and the networks and clip.mp4 in build/."""
    script, pipeline = EXAMPLE / "build.py", EXAMPLE / "pipeline.yaml"
    content = script.read_bytes() + pipeline.read_bytes() + " ".join(options).encode()
    folder = cache_root() / f"two-stream-{hashlib.sha256(content).hexdigest()[:12]}"
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / pipeline.name).exists():
            command = [sys.executable, script, "--out", folder / "build", *options]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            shutil.copy(pipeline, folder)
    return folder
