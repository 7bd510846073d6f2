"""Choose the driver: `SHARDPIPE_TEST_CLUSTER=kind`, or by default the local one."""

import os
import shutil
import sys
from contextlib import AbstractContextManager

from tests.cluster.driver import Cluster

_COMMANDS = {
    "local": ("go", "ip", "nft", "openssl", "setpriv", "unshare"),
    "kind": ("docker", "go", "kind", "kubectl", "nft"),
}


def chosen() -> str:
    name = os.environ.get("SHARDPIPE_TEST_CLUSTER", "local")
    if name not in _COMMANDS:
        raise ValueError(f"SHARDPIPE_TEST_CLUSTER is {name!r}; use {' or '.join(_COMMANDS)}.")
    return name


def what_is_missing() -> str:
    """What this machine lacks to run the chosen driver; empty if nothing."""
    if sys.platform != "linux":
        return "Linux"
    lacks = [f"`{name}`" for name in _COMMANDS[chosen()] if not shutil.which(name)]
    return ", ".join(lacks if os.geteuid() == 0 else ["root", *lacks])


def start() -> AbstractContextManager[Cluster]:
    # Imported late, so that tests that need no cluster also run where these modules can't load.
    if chosen() == "kind":
        from tests.cluster.kind import kind_cluster

        return kind_cluster()
    from tests.cluster.local import local_cluster

    return local_cluster()
