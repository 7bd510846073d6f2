import numpy as np
import pytest

from tests.support.graphs import mlp


@pytest.fixture(scope="session")
def cache_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture(scope="module", autouse=True)
def private_cache(cache_folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SHARDPIPE_CACHE", str(cache_folder))
        patch.delenv("SHARDPIPE_TOKEN", raising=False)
        yield


@pytest.fixture(scope="session")
def small_model(tmp_path_factory):
    return mlp(tmp_path_factory.mktemp("models") / "small.onnx", [256] * 9)


@pytest.fixture(scope="session")
def small_requests():
    """Requests, some above 64 KiB. ZeroMQ copies smaller ones, which would hide buffer reuse."""
    random = np.random.default_rng(0)
    return [{"x": random.standard_normal((rows, 256), np.float32)} for rows in (1, 2, 70, 90, 1)]
