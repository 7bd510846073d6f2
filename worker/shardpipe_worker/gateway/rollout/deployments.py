"""The workers as one gateway uses them: loading plans on them, and noticing when one breaks."""

import asyncio
import itertools
from collections.abc import Callable
from contextlib import ExitStack, suppress
from weakref import WeakKeyDictionary

from msgspec.structs import replace

from shardpipe.api.control import Rollout
from shardpipe.api.plan import Plan
from shardpipe.errors import InputError, ShardpipeError, UnavailableError
from shardpipe.runtime.sample_inputs import probe_inputs
from shardpipe_worker.gateway.connections import ConnectionPool
from shardpipe_worker.gateway.dispatch.dispatcher import Dispatcher
from shardpipe_worker.gateway.dispatch.router import Router
from shardpipe_worker.gateway.rollout.plan_selection import likely_plans
from shardpipe_worker.gateway.rollout.worker_stats import WorkerStatsHistory
from shardpipe_worker.losses import Losses
from shardpipe_worker.routes import shards_on
from shardpipe_worker.transport.messages import Deployment, Load, Sync, SyncReply
from shardpipe_worker.transport.peer import Dialer, Peer, PeerDownError

_SYNC_SECONDS = 1.0
"""Seldom, for slow boards' sake. Whatever is urgent brings the next one forward."""


class NodeFailedError(UnavailableError):
    """The fault is one node's, and another might manage."""

    def __init__(self, node: str, reason: str) -> None:
        super().__init__(reason)
        self.node = node


class Deployments:
    def __init__(
        self, dialer: Dialer, on_losses: Callable[[Losses], None], on_broken: Callable[[], None]
    ) -> None:
        assert dialer.identity
        self.dispatcher = Dispatcher(
            dialer.identity, lambda *sent: self.roster.send(*sent), self._sync_now
        )
        self._wakers: WeakKeyDictionary[Peer, asyncio.Event] = WeakKeyDictionary()
        self.roster = ConnectionPool(dialer, self.dispatcher.on_delivery, self._attend)
        self.pulses = WorkerStatsHistory()
        self._on_losses = on_losses
        self._on_broken = on_broken
        self._ids = (f"{dialer.identity}/{number}" for number in itertools.count())
        self._rollout: Rollout | None = None
        self._watching = ExitStack()
        self._leased: dict[Router, ExitStack] = {}
        self._loading: Router | None = None
        self._trying: Router | None = None
        self._last: Router | None = None
        """Stays leased even when broken, since the next plan may well use its shards."""

    def watch(self, rollout: Rollout | None) -> None:
        """From now on, report the losses among this rollout's nodes."""
        earlier, self._watching = self._watching, ExitStack()
        self._watching.enter_context(self.roster.using(rollout.workers.values() if rollout else ()))
        self._rollout = rollout
        earlier.close()

    def known_losses(self) -> Losses:
        failures = {node: self.roster.failure(address) for node, address in self._nodes().items()}
        return Losses({node: reason for node, reason in failures.items() if reason})

    @property
    def is_loading(self) -> bool:
        return self._loading is not None

    def live_speeds(self) -> dict[str, float]:
        active, rollout = self.dispatcher.active, self._rollout
        if not (active and rollout and active.deployment.generation == rollout.generation):
            return {}
        return {
            node.name: node.speed / slowdown
            for node in rollout.survey.cluster.nodes
            if (slowdown := active.paces.slowdown(rollout.workers[node.name]))
        }

    def is_using(self, rollout: Rollout, plan: Plan) -> bool:
        used = self.dispatcher.active and self.dispatcher.active.deployment
        return bool(used and (used.generation, used.plan.id) == (rollout.generation, plan.id))

    async def deploy(self, rollout: Rollout, plan: Plan, losses: Losses, *, try_out: bool) -> bool:
        """Load a plan and send requests to it. False if a later generation is in the way."""
        addresses = {node.name: rollout.workers[node.name] for node in plan.nodes}
        bare = replace(plan, fallbacks={})
        router = Router(Deployment(next(self._ids), rollout.generation, bare, addresses))
        self._leased[router] = ExitStack()
        self._leased[router].enter_context(self.roster.using(addresses.values()))
        self._loading = router
        try:
            likely = likely_plans(rollout, plan)
            loads = (self._load(router.deployment, node, likely, losses) for node in addresses)
            if not all(await asyncio.gather(*loads)):
                return False
            if try_out:
                self._trying = router
                inputs = probe_inputs(rollout.spec, plan.inputs)
                for route in router.routes.covering():
                    await self.dispatcher.try_out(router, route, inputs)
            self._last = router
            self.dispatcher.activate(router)
            return True
        finally:
            self._loading = self._trying = None
            self._sync_now()

    async def _load(
        self, deployment: Deployment, node: str, likely: list[Plan], losses: Losses
    ) -> bool:
        shards = {k: shard for other in likely for k, shard in shards_on(other, node).items()}
        load = Load(deployment, losses, tuple(shard.program for shard in shards.values()))
        try:
            return await self.roster.peer(deployment.addresses[node]).call(load, bool)
        except InputError:
            raise
        except ShardpipeError as error:
            raise NodeFailedError(node, str(error)) from error

    def _nodes(self) -> dict[str, str]:
        """The addresses of the nodes that plans may use."""
        if self._rollout is None:
            return {}
        return {n.name: self._rollout.workers[n.name] for n in self._rollout.survey.cluster.nodes}

    def _loaded_on(self, address: str) -> set[Router]:
        routers = self.dispatcher.routers_in_use() | ({self._trying} if self._trying else set())
        return {router for router in routers if address in router.deployment.addresses.values()}

    async def _attend(self, peer: Peer) -> None:
        wake = self._wakers[peer] = asyncio.Event()
        peer.on_alarm = wake.set
        with suppress(PeerDownError):
            while True:
                wake.clear()
                await self._sync(peer)
                with suppress(TimeoutError):
                    async with asyncio.timeout(_SYNC_SECONDS):
                        await wake.wait()
        self.dispatcher.credits.close(peer.address)
        self.pulses.forget(peer.address)
        if peer.has_ended:
            self.dispatcher.note_end_of(peer.address)
        self._on_losses(self.known_losses())
        for router in self._loaded_on(peer.address):
            self._retire(router)

    def _sync_now(self) -> None:
        """Have the workers drop what was given up, which frees its credit."""
        for wake in self._wakers.values():
            wake.set()

    async def _sync(self, peer: Peer) -> None:
        """Tell a worker all that is still wanted of it, and hear what it still has."""
        self._end_leases()
        rollout, expected = self._rollout, self._loaded_on(peer.address)
        generation = rollout.generation if rollout else 0
        latest = self._trying or self.dispatcher.active
        current = latest and latest.deployment.generation == generation
        sync = Sync(
            generation,
            latest.deployment.id if latest and current else None,
            frozenset(router.deployment.id for router in self._leased),
            *self.dispatcher.under_way(),
        )
        reply = await peer.call(sync, SyncReply)
        if reply.stats:
            self.pulses.observe(peer.address, reply.stats)
        self.dispatcher.credits.reconcile(peer.address, reply.credit_share, sync.wants)
        if rollout is self._rollout and any(self._loaded_on(peer.address)):
            self._on_losses(reply.losses)
        for router in expected:
            if router.deployment.id not in reply.intact:
                self._retire(router)
        self.dispatcher.dispatch()

    def _retire(self, router: Router) -> None:
        # An earlier plan that a new one pushes out is no reason to start on that one again.
        if router is self._trying or (router is self.dispatcher.active and not self._loading):
            self._on_broken()
        self.dispatcher.retire(router)

    def _end_leases(self) -> None:
        wanted = self.dispatcher.routers_in_use() | {self._loading, self._last}
        for router in self._leased.keys() - wanted:
            self._leased.pop(router).close()
