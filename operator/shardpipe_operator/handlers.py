"""The kopf handlers, which feed watch events to the cache and wake the reconcilers.

kopf's event handlers add no finalizer or annotation, so a deletion never waits for the operator.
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
from shardpipe_operator.controllers.context import OperatorContext
from shardpipe_operator.controllers.pipeline import PipelineReconciler
from shardpipe_operator.kube.cache import ClusterCache, Store
from shardpipe_operator.kube.client import KubeClient
from shardpipe_operator.settings import Settings

_RELIST_SECONDS = 60
_log = logging.getLogger(__name__)


class KopfHandlers:
    def __init__(self, settings: Settings) -> None:
        api = KubeClient()
        self._cache = ClusterCache(api)
        self._context = OperatorContext(api, self._cache, settings)
        self._reconcilers: dict[str, PipelineReconciler] = {}  # By the pipeline's uid.
        self._relisting: asyncio.Task[None] | None = None

    def registry(self) -> kopf.OperatorRegistry:
        registry = kopf.OperatorRegistry()
        kopf.on.login(registry=registry)(kopf.login_via_client)
        kopf.on.startup(registry=registry, id="start", backoff=2)(self._start)
        kopf.on.cleanup(registry=registry, id="stop")(self._stop)
        watched: list[tuple[str, str, Store[Any]]] = [
            (f"{GROUP}/{VERSION}", PLURAL, self._cache.pipelines),
            ("v1", "nodes", self._cache.nodes),
            ("v1", "pods", self._cache.pods),
        ]
        for version, plural, store in watched:
            kopf.on.event(version, plural, registry=registry, id=plural)(self._watch_handler(store))
        return registry

    async def _start(self, **_: Any) -> None:
        try:
            await asyncio.to_thread(self._cache.refresh)
        except ShardpipeError as error:
            raise kopf.TemporaryError(str(error), delay=2) from error
        self._wake_all()
        self._relisting = asyncio.create_task(self._relist())

    async def _stop(self, **_: Any) -> None:
        if self._relisting:
            self._relisting.cancel()

    async def _relist(self) -> None:
        """List everything periodically: a restarted watch does not report deletions in the gap."""
        while True:
            await asyncio.sleep(_RELIST_SECONDS)
            with contextlib.suppress(ShardpipeError):
                await asyncio.to_thread(self._cache.refresh)
            self._wake_all()

    def _watch_handler(self, store: Store[Any]) -> Callable[..., Coroutine[None, None, None]]:
        async def on_event(event: kopf.RawEvent, **_: Any) -> None:
            # A list may have delivered a pipeline's change first, without waking its reconciler.
            changed = store.update(dict(event["object"]), deleted=event["type"] == "DELETED")
            if changed or store is self._cache.pipelines:
                self._wake_all()

        return on_event

    def _wake_all(self) -> None:
        """Start and wake every reconciler. Pipelines share nodes, so any change may affect all."""
        pipelines = {p.uid: p for p in self._cache.pipelines.values() if not p.terminating}
        for uid in pipelines.keys() - self._reconcilers.keys():
            pipeline = pipelines[uid]
            _log.info("%s: watching.", pipeline)
            reconciler = PipelineReconciler(pipeline, self._context)
            self._reconcilers[uid] = reconciler
            threading.Thread(target=reconciler.run, name=pipeline.name, daemon=True).start()
        for reconciler in self._reconcilers.values():
            reconciler.wake.set()
        self._reconcilers = {uid: self._reconcilers[uid] for uid in pipelines}


def kopf_settings() -> kopf.OperatorSettings:
    settings = kopf.OperatorSettings()
    settings.scanning.disabled = True  # Avoids needing RBAC to watch CRDs and namespaces.
    settings.posting.enabled = False
    settings.watching.server_timeout = 60
    settings.watching.client_timeout = 70
    settings.watching.connect_timeout = 5
    settings.networking.request_timeout = 15
    # The default backoff grows to 21 s, during which the operator would miss all changes.
    settings.networking.error_backoffs = (1,) * 10 + (3,) * 20
    return settings
