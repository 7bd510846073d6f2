"""Choose the driver: `SHARDPIPE_TEST_CLUSTER=kind`, or by default the local one."""

import os
from contextlib import AbstractContextManager

from tests.cluster.driver import Cluster

_NEEDS = {
    "local": ("namespaces", "go", "ip", "nft", "openssl", "setpriv"),
    "kind": ("namespaces", "docker", "go", "kind", "kubectl", "nft"),
}


def chosen() -> str:
    name = os.environ.get("SHARDPIPE_TEST_CLUSTER", "local")
    if name not in _NEEDS:
        raise ValueError(f"SHARDPIPE_TEST_CLUSTER is {name!r}; use {' or '.join(_NEEDS)}.")
    return name


def needs() -> tuple[str, ...]:
    """The chosen driver's needs, by their names in tests/support/needs.py."""
    return _NEEDS[chosen()]


def start() -> AbstractContextManager[Cluster]:
    # Imported late, so that tests that need no cluster also run where these modules can't load.
    if chosen() == "kind":
        from tests.cluster.kind import kind_cluster

        return kind_cluster()
    from tests.cluster.local import local_cluster

    return local_cluster()
