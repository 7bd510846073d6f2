"""Whatever becomes of stdout, the command ends without a traceback."""

import shlex
import subprocess

import pytest

from tests.support.serving import SHARDPIPE


@pytest.mark.parametrize(
    ("redirection", "code", "stderr"),
    [(">/dev/full", 1, "error: [Errno 28] No space left on device\n"), (">&-", 0, "")],
)
def test_results_that_cannot_be_written(redirection, code, stderr):
    command = f"{shlex.join(SHARDPIPE)} --version {redirection}"
    done = subprocess.run(command, shell=True, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (code, stderr)
