"""An informer-style cache of the cluster's nodes, pods and pipelines."""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

from shardpipe.api.spec import KIND
from shardpipe_operator.kube.client import KubeClient
from shardpipe_operator.kube.models import NodeInfo, Pipeline, Pod
from shardpipe_operator.names import Object

_T = TypeVar("_T")


class Store(Generic[_T]):
    """The objects of one kind. Watches and lists race, so the higher resource version wins."""

    def __init__(self, parse: Callable[[Object], _T]) -> None:
        self._parse = parse
        # The version and value by uid. None marks a deletion, so that no stale event undoes it.
        self._entries: dict[str, tuple[int, _T | None]] = {}
        self._listed_version = 0  # The resource version of the last list.
        self._lock = threading.Lock()

    def update(self, body: Object, *, deleted: bool) -> bool:
        """Apply a watch event, and return whether the parsed object changed."""
        uid, version = body["metadata"]["uid"], _version(body)
        value = None if deleted else self._parse(body)
        with self._lock:
            known_version, known = self._entries.get(uid, (self._listed_version, None))
            if version < known_version:
                return False
            self._entries[uid] = (version, value)
        return value != known

    def replace(self, listing: Object) -> None:
        """Apply a list, which also drops objects that were deleted while no watch was open."""
        version = _version(listing)
        entries: dict[str, tuple[int, _T | None]] = {
            body["metadata"]["uid"]: (_version(body), self._parse(body))
            for body in listing["items"]
        }
        with self._lock:
            if version >= self._listed_version:
                newer = {uid: entry for uid, entry in self._entries.items() if entry[0] > version}
                self._entries, self._listed_version = entries | newer, version

    def get(self, uid: str) -> _T | None:
        with self._lock:
            return self._entries.get(uid, (0, None))[1]

    def values(self) -> list[_T]:
        with self._lock:
            return [value for _, value in self._entries.values() if value is not None]


class ClusterCache:
    def __init__(self, api: KubeClient) -> None:
        self._api = api
        self.nodes = Store(NodeInfo.parse)
        self.pods = Store(Pod.parse)
        self.pipelines = Store(Pipeline.parse)
        self.placement_lock = threading.Lock()
        """Held from listing to creating pods, so that two pipelines never claim the same memory."""

    def refresh(self) -> None:
        self.nodes.replace(self._api.list_all("Node"))
        self.pods.replace(self._api.list_all("Pod"))
        # Pipelines come last, so that a deleted pipeline's pods are never seen as missing.
        self.pipelines.replace(self._api.list_all(KIND))


def _version(body: Object) -> int:
    return int(body["metadata"]["resourceVersion"])
