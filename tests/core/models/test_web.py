import base64
import gzip
import hashlib
import ssl
import subprocess

import pytest

from shardpipe.api.spec import SecretKey
from shardpipe.errors import InputError, UnavailableError
from shardpipe.models import web
from shardpipe.models.sources import token_variable
from tests.support.fetching import (
    fetch,
    fetched_bytes,
    kept_files,
    matmul_bytes,
    save_with_external_data,
)
from tests.support.file_server import Fault, FileServer

MODEL, NEWER = matmul_bytes(), matmul_bytes(seed=1)
SHA256 = hashlib.sha256(MODEL).hexdigest()


@pytest.fixture
def url(server):
    return server.put("/m.onnx", MODEL)


def test_a_download_reports_its_progress(cache, url):
    reports = []
    assert fetch(cache, url, report=reports.append).digest == SHA256
    downloading = [(p.done, p.total) for p in reports if p.activity == f"Downloading {url}"]
    assert (downloading[0], downloading[-1]) == ((0, len(MODEL)), (len(MODEL), len(MODEL)))


def test_with_a_sha256_a_second_fetch_sends_no_request(cache, server, url):
    assert fetch(cache, url, SHA256.upper()) == fetch(cache, url, SHA256)
    assert len(server.requests) == 1


def test_a_stale_sha256_does_not_serve_the_old_model_for_a_new_uri(cache, server, url):
    fetch(cache, url, SHA256)
    with pytest.raises(InputError, match=f"but {SHA256} was expected"):
        fetch(cache, server.put("/newer.onnx", NEWER), SHA256)


@pytest.mark.parametrize("validator", ["ETag", "Last-Modified"])
def test_a_url_is_downloaded_again_only_when_it_has_changed(cache, server, url, validator):
    server.validator = validator
    first, reports = fetch(cache, url), []
    assert fetch(cache, url, report=reports.append) == first
    assert reports == []
    assert fetched_bytes(cache, server.put("/m.onnx", NEWER)) == NEWER


def test_a_server_without_validators_is_always_downloaded_from(cache, server, url):
    server.validator = None
    fetch(cache, url)
    assert fetched_bytes(cache, server.put("/m.onnx", NEWER)) == NEWER


def test_a_mirror_may_give_its_etag_to_head_requests_alone(cache, server, monkeypatch):
    monkeypatch.setenv("HF_ENDPOINT", server.url)
    server.validator = None
    server.put("/org/repo/resolve/main/m.onnx", MODEL)
    first, reports = fetch(cache, "hf://org/repo/m.onnx"), []
    assert fetch(cache, "hf://org/repo/m.onnx", report=reports.append) == first
    assert reports == []
    server.put("/org/repo/resolve/main/m.onnx", NEWER)
    assert fetched_bytes(cache, "hf://org/repo/m.onnx") == NEWER


def test_the_cached_copy_serves_while_the_server_is_down(cache, server, url, caplog):
    first = fetch(cache, url)
    server.faults.append(Fault(503))
    assert fetch(cache, url) == first
    server.down = True
    assert fetch(cache, url) == first
    assert "Using the cached copy" in caplog.text


def test_external_data_comes_along_and_gives_the_local_digest(cache, server, tmp_path):
    model = save_with_external_data(tmp_path, location="data/w é.bin")
    server.put("/a/data/w é.bin", (tmp_path / "data/w é.bin").read_bytes())
    url = server.put("/a/model.onnx", model.read_bytes())
    assert fetch(cache, url) == fetch(cache, model)

    save_with_external_data(tmp_path, seed=1, location="data/w é.bin")
    server.put("/a/data/w é.bin", (tmp_path / "data/w é.bin").read_bytes())
    assert fetch(cache, url) == fetch(cache, model)


@pytest.mark.parametrize(
    ("status", "cause"),
    [(401, "401 Unauthorized.*credentials"), (403, "403 Forbidden"), (404, "404 Not Found.*URL")],
)
def test_a_refusal_is_final_and_shows_no_secret(cache, server, url, status, cause):
    server.faults.append(Fault(status))
    with pytest.raises(InputError, match=f"{url} .*{cause}") as raised:
        fetch(cache, f"{url}?signature=secret")
    assert "secret" not in str(raised.value)
    assert len(server.requests) == 1


def test_a_busy_server_is_asked_again_when_it_says(cache, server, url, monkeypatch):
    pauses = []
    monkeypatch.setattr(web.time, "sleep", pauses.append)
    server.faults.extend([Fault(429, {"Retry-After": "7"}), Fault(502)])
    assert fetched_bytes(cache, url) == MODEL
    assert pauses == [7, 0]


@pytest.mark.parametrize(
    ("fault", "cause"), [(Fault(500), "500 Internal"), (Fault(after_bytes=999), "broke")]
)
def test_a_lasting_failure_leaves_nothing_cached(cache, server, url, fault, cause):
    server.ranges = False
    server.faults.extend([fault] * 3)
    with pytest.raises(UnavailableError, match=f"in 3 attempts: .*{cause}"):
        fetch(cache, url)
    assert kept_files(cache) == []
    assert fetched_bytes(cache, url) == MODEL


@pytest.mark.parametrize("validator", ["ETag", "Last-Modified"])
def test_a_download_resumes_for_as_long_as_it_makes_progress(cache, server, url, validator):
    server.validator = validator
    server.faults.extend([Fault(after_bytes=1000)] * 5)
    assert fetched_bytes(cache, url, SHA256) == MODEL
    assert server.sent("Range") == [None, *(f"bytes={n}000-" for n in range(1, 6))]


def test_a_file_that_changes_between_attempts_is_not_spliced(cache, server, url):
    server.faults.append(Fault(after_bytes=1000, then_serve=NEWER))
    assert fetched_bytes(cache, url) == NEWER


def test_a_wrong_range_starts_the_download_again(cache, server, url):
    wrong_range = Fault(headers={"Content-Range": f"bytes 5-9/{len(MODEL)}"})
    server.faults.extend([Fault(after_bytes=1000), wrong_range])
    assert fetched_bytes(cache, url) == MODEL
    assert server.sent("Range") == [None, "bytes=1000-", None]


def test_a_file_stored_compressed_is_decoded(cache, server):
    server.faults.append(Fault(headers={"Content-Encoding": "gzip"}))
    assert fetched_bytes(cache, server.put("/m.onnx", gzip.compress(MODEL))) == MODEL


def test_a_token_follows_redirects_only_within_its_origin(cache, server, other_server, monkeypatch):
    monkeypatch.setenv("HF_ENDPOINT", server.url)
    monkeypatch.setenv("HF_TOKEN", "secret\n")
    storage = other_server.put("/blob", MODEL)
    server.faults.extend([Fault(307, {"Location": "/moved"}), Fault(302, {"Location": storage})])
    assert fetched_bytes(cache, "hf://org/repo/m.onnx") == MODEL
    assert [path for path, _ in server.requests] == ["/org/repo/resolve/main/m.onnx", "/moved"]
    assert server.sent("Authorization") == ["Bearer secret"] * 2
    assert other_server.sent("Authorization") == [None]


def test_the_hubs_token_is_for_the_hub_and_yields_to_the_steps(cache, server, url, monkeypatch):
    monkeypatch.setenv("HF_ENDPOINT", server.url)
    monkeypatch.setenv("HF_TOKEN", "general")
    monkeypatch.setenv(token_variable("model"), "particular")
    fetch(cache, url)
    server.faults.append(Fault(401))
    with pytest.raises(InputError, match="Check that the token is valid") as raised:
        fetch(cache, "hf://org/repo/m.onnx", token_secret=SecretKey("hub"))
    assert "particular" not in str(raised.value)
    assert server.sent("Authorization") == [None, "Bearer particular"]


def test_a_mangled_token_is_refused_unprinted(cache, url, monkeypatch):
    monkeypatch.setenv(token_variable("model"), "secret\nsecret")
    with pytest.raises(InputError, match="not one line") as raised:
        fetch(cache, url, token_secret=SecretKey("hub"))
    assert "secret" not in str(raised.value)


def test_a_password_in_the_url_is_sent_as_basic_authentication(cache, server, url):
    fetch(cache, url.replace("://", "://me:p%40ss@"))
    assert server.sent("Authorization") == [f"Basic {base64.b64encode(b'me:p@ss').decode()}"]


@pytest.mark.parametrize(
    ("location", "cause"),
    [("/m.onnx", "redirects more than"), ("file:///m.onnx", "not an http"), ("//[", "not an http")],
)
def test_a_redirect_that_leads_nowhere_is_refused(cache, server, url, location, cause):
    server.faults.extend([Fault(302, {"Location": location})] * 20)
    with pytest.raises(InputError, match=cause):
        fetch(cache, url)


def test_the_proxy_is_used_unless_the_host_is_exempt(cache, server, other_server, url, monkeypatch):
    other_server.put("/m.onnx", NEWER)
    monkeypatch.setenv("http_proxy", other_server.url)
    assert fetched_bytes(cache, url) == NEWER
    assert [target for target, _ in other_server.requests] == [url]
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    assert fetched_bytes(cache, url) == MODEL


@pytest.mark.needs("openssl")
def test_a_private_authority_is_trusted_through_ssl_cert_file(cache, tmp_path, monkeypatch):
    command = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 "
        "-subj /CN=test -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    )
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "cert.pem", tmp_path / "key.pem")
    with FileServer(tls) as server:
        url = server.put("/m.onnx", MODEL)
        with pytest.raises(UnavailableError, match=r"not trusted.*SSL_CERT_FILE"):
            fetch(cache, url)
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "cert.pem"))
        assert fetched_bytes(cache, url) == MODEL
