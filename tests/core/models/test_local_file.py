import hashlib
import os

import pytest

from shardpipe.errors import InputError, UnavailableError
from shardpipe.models import sources
from tests.support.fetching import (
    fetch,
    fetched_bytes,
    kept_files,
    matmul_bytes,
    save_with_external_data,
)


@pytest.fixture
def model(tmp_path):
    path = tmp_path / "mon modèle #1.onnx"
    path.write_bytes(matmul_bytes())
    return path


@pytest.fixture
def claim(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "PVC_ROOT", tmp_path / "claims")
    (tmp_path / "claims/store").mkdir(parents=True)
    return tmp_path / "claims/store"


def test_a_path_and_its_file_url_give_the_files_sha256(cache, model):
    digest = hashlib.sha256(model.read_bytes()).hexdigest()
    assert fetch(cache, model).digest == fetch(cache, model.as_uri()).digest == digest


def test_an_unchanged_file_is_not_read_again(cache, model):
    first, reports = fetch(cache, model), []
    assert fetch(cache, model, report=reports.append) == first
    assert reports == []


def test_overwriting_a_file_spares_the_cached_copy_and_is_noticed(cache, model):
    first, before = fetch(cache, model), model.stat()
    while model.stat().st_ctime_ns == before.st_ctime_ns:
        model.write_bytes(matmul_bytes(seed=1))
        os.utime(model, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert cache.original(first.digest).read_bytes() == matmul_bytes()
    assert fetched_bytes(cache, model) == matmul_bytes(seed=1)
    with pytest.raises(InputError, match="has the sha256"):
        fetch(cache, model, first.digest)


def test_a_file_that_changes_while_it_is_read_is_not_cached(cache, model):
    def cut_short(progress):
        os.truncate(model, 100)

    with pytest.raises(UnavailableError, match="changed while it was being read"):
        fetch(cache, model, report=cut_short)
    assert kept_files(cache) == []


def test_new_external_data_gives_a_new_digest_even_under_a_sha256(cache, tmp_path):
    model = save_with_external_data(tmp_path, location="data/w 1.bin")
    sha256 = hashlib.sha256(model.read_bytes()).hexdigest()
    first = fetch(cache, model, sha256)
    second = fetch(cache, save_with_external_data(tmp_path, 1, "data/w 1.bin"), sha256)
    assert first.digest != second.digest
    copy = cache.original(second.digest).parent / "data/w 1.bin"
    assert copy.read_bytes() == (tmp_path / "data/w 1.bin").read_bytes()


def test_a_hugging_face_snapshot_of_links_becomes_plain_copies(cache, tmp_path):
    digest = fetch(cache, save_with_external_data(tmp_path / "plain")).digest
    for folder in ("blobs", "snapshot"):
        (tmp_path / folder).mkdir()
    for blob, name in enumerate(["model.onnx", "weights.bin"]):
        (tmp_path / "plain" / name).rename(tmp_path / f"blobs/{blob}")
        (tmp_path / "snapshot" / name).symlink_to(f"../blobs/{blob}")
    assert fetch(cache, tmp_path / "snapshot/model.onnx").digest == digest
    assert not any(path.is_symlink() for path in kept_files(cache))


def test_a_link_to_a_model_finds_the_data_beside_its_target(cache, tmp_path):
    model = save_with_external_data(tmp_path / "v2")
    (tmp_path / "latest.onnx").symlink_to(model)
    assert fetch(cache, tmp_path / "latest.onnx") == fetch(cache, model)


def test_missing_external_data_is_named(cache, tmp_path):
    model = save_with_external_data(tmp_path)
    (tmp_path / "weights.bin").unlink()
    with pytest.raises(InputError, match=r"missing its external data weights\.bin"):
        fetch(cache, model)


def test_what_is_not_a_file_is_called_by_its_name(cache, tmp_path, model):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("gone")
    for path, cause in [
        (tmp_path / "absent.onnx", "absent.onnx does not exist"),
        (tmp_path, f"is a directory. Name a file in it, such as {model.name}"),
        (tmp_path / "pipe", "is a pipe"),
        (tmp_path / "link", "is a link to gone"),
    ]:
        with pytest.raises(InputError, match=cause):
            fetch(cache, path)


def test_a_claim_serves_its_files(cache, claim):
    (claim / "m.onnx").write_bytes(matmul_bytes())
    assert fetched_bytes(cache, "pvc://store/m.onnx") == matmul_bytes()
    with pytest.raises(InputError, match="other, which is not mounted"):
        fetch(cache, "pvc://other/m.onnx")


@pytest.mark.parametrize("name", ["model.onnx", "weights.bin"])
def test_a_link_out_of_a_claim_is_refused(cache, claim, tmp_path, name):
    save_with_external_data(claim)
    (claim / name).symlink_to((claim / name).rename(tmp_path / name))
    with pytest.raises(InputError, match="leads out of the claim store"):
        fetch(cache, "pvc://store/model.onnx")
