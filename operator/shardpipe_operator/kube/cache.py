"""The cluster's nodes, pods and pipelines, as watches and fresh lists report them."""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

from shardpipe.api.spec import KIND
from shardpipe_operator.kube.client import Api
from shardpipe_operator.kube.models import Node, Pipeline, Pod
from shardpipe_operator.names import Object

_T = TypeVar("_T")


class Store(Generic[_T]):
    """The objects of one kind. Watches and lists race, so the higher resource version wins."""

    def __init__(self, parse: Callable[[Object], _T]) -> None:
        self._parse = parse
        self._rows: dict[str, tuple[int, _T | None]] = {}
        self._listed_version = 0
        self._lock = threading.Lock()

    def note(self, body: Object, *, deleted: bool) -> bool:
        """Take in a watch event. Returns whether it changed anything that matters."""
        uid, version = body["metadata"]["uid"], _version(body)
        value = None if deleted else self._parse(body)
        with self._lock:
            known_version, known = self._rows.get(uid, (self._listed_version, None))
            if version < known_version:
                return False
            self._rows[uid] = (version, value)
        return value != known

    def replace(self, listing: Object) -> None:
        """Take in a list, and so forget what was deleted while no watch was open."""
        version = _version(listing)
        rows: dict[str, tuple[int, _T | None]] = {
            body["metadata"]["uid"]: (_version(body), self._parse(body))
            for body in listing["items"]
        }
        with self._lock:
            if version >= self._listed_version:
                newer = {uid: row for uid, row in self._rows.items() if row[0] > version}
                self._rows, self._listed_version = rows | newer, version

    def get(self, uid: str) -> _T | None:
        with self._lock:
            return self._rows.get(uid, (0, None))[1]

    def values(self) -> list[_T]:
        with self._lock:
            return [value for _, value in self._rows.values() if value is not None]


class ClusterCache:
    def __init__(self, api: Api) -> None:
        self._api = api
        self.nodes = Store(Node.parse)
        self.pods = Store(Pod.parse)
        self.pipelines = Store(Pipeline.parse)
        self.placing = threading.Lock()
        """Held from a fresh list until the pods are created, so that no room is given twice."""

    def refresh(self) -> None:
        self.nodes.replace(self._api.list_all("Node"))
        self.pods.replace(self._api.list_all("Pod"))
        # Last, so that the pods of a deleted pipeline are never taken to be missing.
        self.pipelines.replace(self._api.list_all(KIND))


def _version(body: Object) -> int:
    return int(body["metadata"]["resourceVersion"])
