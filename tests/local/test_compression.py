import re

from tests.support.serving import shardpipe


def test_verify_shows_what_fp16_between_workers_costs(small_model):
    done = shardpipe("verify", small_model, "--nodes=2", "--splits=pipeline", "--wire=fp16")
    assert done.returncode == 0, done.stdout + done.stderr
    assert 1e-6 < float(re.search(r"Passed: the largest error is (\S+)", done.stdout)[1]) < 2e-3
    assert "within 0.01" in done.stdout
    assert "rounding to fp16 between workers" in done.stdout
