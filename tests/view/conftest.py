import os

import pytest


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """For `shardpipe run`, with a cache of its own and no token."""
    inherited = {name: value for name, value in os.environ.items() if name != "SHARDPIPE_TOKEN"}
    return inherited | {"SHARDPIPE_CACHE": str(tmp_path_factory.mktemp("cache"))}
