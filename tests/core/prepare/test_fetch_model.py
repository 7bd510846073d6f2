import errno
import os
import subprocess
import sys
import threading
from contextlib import contextmanager

import onnx
import pytest

from shardpipe.api.spec import Step
from shardpipe.errors import InputError, UnavailableError
from shardpipe.graph.ir.prepared import PreparedGraph
from shardpipe.models.cache import ModelCache
from shardpipe.prepare.fetch_model import fetch_step
from shardpipe.units import MIB
from tests.support.fetching import (
    fetch,
    fetched_bytes,
    kept_files,
    matmul_bytes,
    save_with_external_data,
)
from tests.support.file_server import Fault

FETCHER = """
import sys
from pathlib import Path
from shardpipe.api.spec import Model, Step
from shardpipe.models.cache import ModelCache
from shardpipe.prepare.fetch_model import fetch_step

step = Step(name="model", model=Model(uri=sys.argv[2]))
signature = fetch_step(ModelCache(Path(sys.argv[1])), step, lambda p: print(p.activity, flush=True))
peak_kib = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
print(signature.digest, "onnx" in sys.modules, peak_kib)
"""
needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")


@contextmanager
def fetcher(cache, uri):
    command = [sys.executable, "-c", FETCHER, cache.root, uri]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def await_download(process):
    assert any(line.startswith("Downloading") for line in process.stdout)


def result(process):
    return process.stdout.readlines()[-1].split()


def test_a_fetched_model_is_prepared_and_has_a_signature(cache, server):
    signature = fetch(cache, server.put("/m.onnx", matmul_bytes()))
    assert [tensor.name for tensor in (*signature.inputs, *signature.outputs)] == ["x", "y"]
    assert signature.weight_bytes == 64 * 64 * 4
    assert (
        PreparedGraph.load(cache.directory(signature.digest)).signature(signature.digest)
        == signature
    )


@pytest.mark.parametrize("content", [b"", b"<!DOCTYPE html><html></html>", matmul_bytes()[:999]])
def test_a_file_that_is_not_a_model_is_refused_by_its_uri_and_not_kept(cache, server, content):
    url = server.put("/m.onnx", content)
    with pytest.raises(InputError, match=url) as raised:
        fetch(cache, url)
    assert str(cache.root) not in str(raised.value)
    assert kept_files(cache) == []


def test_external_data_outside_the_models_folder_is_never_asked_for(cache, server, tmp_path):
    model = onnx.load(save_with_external_data(tmp_path), load_external_data=False)
    model.graph.initializer[0].external_data[0].value = "../weights.bin"
    with pytest.raises(InputError, match=r"\.\./weights\.bin"):
        fetch(cache, server.put("/a/m.onnx", model.SerializeToString()))
    assert len(server.requests) == 1


def test_an_operation_without_a_file_has_no_digest(cache):
    signature = fetch_step(cache, Step(name="photo", op="image"), print)
    assert (signature.digest, signature.inputs[0].name) == (None, "image")


def test_a_label_file_is_cached_and_checked(cache, server):
    step = Step(name="names", op="labels", file=server.put("/labels.txt", b"cat\ndog\n"))
    signature = fetch_step(cache, step, print)
    assert cache.original(signature.digest).read_bytes() == b"cat\ndog\n"
    assert fetch_step(cache, step, print) == signature
    server.put("/labels.txt", b"\n")
    with pytest.raises(InputError, match=f"^{step.file} is not a label file: it is empty"):
        fetch_step(cache, step, print)


def test_a_file_too_large_for_the_disk_is_refused_at_once_and_evicts_nothing(cache, server):
    kept = fetch(cache, server.put("/small.onnx", matmul_bytes()))
    server.faults.append(Fault(headers={"Content-Length": 2**60}))
    with pytest.raises(UnavailableError, match=r"is full.*it takes .* are free"):
        fetch(cache, server.put("/large.onnx", b"start"))
    assert cache.original(kept.digest).exists()


def test_a_disk_that_fills_up_midway_is_named(cache, server, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(UnavailableError, match=r"The disk of .* is full"):
        fetch(cache, server.put("/m.onnx", matmul_bytes()))
    assert kept_files(cache) == []


def test_a_cache_that_cannot_be_written_is_named(server, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(UnavailableError, match="set SHARDPIPE_CACHE"):
        fetch(ModelCache(tmp_path / "file"), server.put("/m.onnx", matmul_bytes()))


@needs_proc
def test_of_two_workers_one_fetches_and_the_other_follows_its_progress(cache, server):
    url, resume = server.put("/m.onnx", matmul_bytes()), threading.Event()
    server.faults.append(Fault(after_bytes=1000, resume=resume))
    with fetcher(cache, url) as first:
        await_download(first)
        with fetcher(cache, url) as second:
            await_download(second)
            resume.set()
            digest, imported_onnx, _ = result(second)
        assert result(first)[0] == digest
    assert imported_onnx == "False"
    assert server.sent("If-None-Match").count(None) == 1


def test_what_a_killed_fetch_leaves_is_cleared_and_never_served(cache, server):
    url, resume = server.put("/m.onnx", matmul_bytes()), threading.Event()
    server.faults.append(Fault(after_bytes=1000, resume=resume))
    with fetcher(cache, url) as process:
        await_download(process)
    resume.set()
    (partial,) = kept_files(cache)
    fetch(cache, server.put("/other.onnx", matmul_bytes(seed=1)))
    assert not partial.exists()
    assert fetched_bytes(cache, url) == matmul_bytes()


@needs_proc
def test_a_model_larger_than_the_fetchers_memory_streams_through(cache, server):
    with fetcher(cache, server.put("/m.onnx", matmul_bytes(side=5120))) as process:
        digest, _, peak_kib = result(process)
    assert cache.original(digest).stat().st_size > 100 * MIB
    assert int(peak_kib) * 1024 < 90 * MIB
