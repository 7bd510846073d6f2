import os

import pytest

from shardpipe.models import web
from shardpipe.models.cache import ModelCache
from tests.support.file_server import FileServer


@pytest.fixture(autouse=True)
def _plain_environment(monkeypatch):
    for name in list(os.environ):
        if name.lower().endswith("_proxy") or name in ("HF_TOKEN", "SHARDPIPE_CACHE_LIMIT"):
            monkeypatch.delenv(name)
    monkeypatch.setattr(web, "RETRY_SECONDS", (0, 0))


@pytest.fixture
def cache(tmp_path):
    return ModelCache(tmp_path / "cache")


@pytest.fixture
def server():
    with FileServer() as server:
        yield server


@pytest.fixture
def other_server():
    with FileServer() as server:
        yield server
