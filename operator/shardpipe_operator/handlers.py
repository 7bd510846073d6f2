"""The kopf handlers. They only pass on what the watches see.

Event handlers add no finalizer and no annotation, so nothing hangs when the operator is gone.
"""

import asyncio
import contextlib
import logging
import threading
from collections.abc import Callable, Coroutine
from typing import Any

import kopf

from shardpipe.api.spec import GROUP, PLURAL, VERSION
from shardpipe.errors import ShardpipeError
from shardpipe_operator.controllers.pipeline import Reconciler
from shardpipe_operator.kube.cache import ClusterCache, Store
from shardpipe_operator.kube.client import Api
from shardpipe_operator.settings import Settings

_RELIST_SECONDS = 60
_log = logging.getLogger(__name__)


class Operator:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._api = Api()
        self._inventory = ClusterCache(self._api)
        self._reconcilers: dict[str, Reconciler] = {}
        self._relisting: asyncio.Task[None] | None = None

    def registry(self) -> kopf.OperatorRegistry:
        registry = kopf.OperatorRegistry()
        kopf.on.login(registry=registry)(kopf.login_via_client)
        kopf.on.startup(registry=registry, id="start", backoff=2)(self._start)
        kopf.on.cleanup(registry=registry, id="stop")(self._stop)
        watched: list[tuple[str, str, Store[Any]]] = [
            (f"{GROUP}/{VERSION}", PLURAL, self._inventory.pipelines),
            ("v1", "nodes", self._inventory.nodes),
            ("v1", "pods", self._inventory.pods),
        ]
        for version, plural, table in watched:
            kopf.on.event(version, plural, registry=registry, id=plural)(self._watcher(table))
        return registry

    async def _start(self, **_: Any) -> None:
        try:
            await asyncio.to_thread(self._inventory.refresh)
        except ShardpipeError as error:
            raise kopf.TemporaryError(str(error), delay=2) from error
        self._wake_all()
        self._relisting = asyncio.create_task(self._relist())

    async def _stop(self, **_: Any) -> None:
        if self._relisting:
            self._relisting.cancel()

    async def _relist(self) -> None:
        """A watch that has to start anew does not report what was deleted in the gap."""
        while True:
            await asyncio.sleep(_RELIST_SECONDS)
            with contextlib.suppress(ShardpipeError):
                await asyncio.to_thread(self._inventory.refresh)
            self._wake_all()

    def _watcher(self, table: Store[Any]) -> Callable[..., Coroutine[None, None, None]]:
        async def on_event(event: kopf.RawEvent, **_: Any) -> None:
            # A list may have brought the change first, without waking anyone.
            changed = table.note(dict(event["object"]), deleted=event["type"] == "DELETED")
            if changed or table is self._inventory.pipelines:
                self._wake_all()

        return on_event

    def _wake_all(self) -> None:
        """Pipelines share nodes, so a change anywhere may concern any of them."""
        pipelines = {p.uid: p for p in self._inventory.pipelines.values() if not p.terminating}
        for uid in pipelines.keys() - self._reconcilers.keys():
            pipeline = pipelines[uid]
            _log.info("%s/%s: watching.", pipeline.namespace, pipeline.name)
            reconciler = Reconciler(pipeline, self._api, self._inventory, self._settings)
            self._reconcilers[uid] = reconciler
            threading.Thread(target=reconciler.run, name=pipeline.name, daemon=True).start()
        for reconciler in self._reconcilers.values():
            reconciler.wake.set()
        self._reconcilers = {uid: self._reconcilers[uid] for uid in pipelines}


def kopf_settings() -> kopf.OperatorSettings:
    settings = kopf.OperatorSettings()
    settings.scanning.disabled = True  # Spares the right to watch CRDs and namespaces.
    settings.posting.enabled = False
    settings.watching.server_timeout = 60
    settings.watching.client_timeout = 70
    settings.watching.connect_timeout = 5
    settings.networking.request_timeout = 15
    # The default pauses grow to 21 s, for which the operator would be blind after an outage.
    settings.networking.error_backoffs = (1,) * 10 + (3,) * 20
    return settings
