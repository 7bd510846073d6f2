"""Loading plans on workers, and the periodic sync that renews their leases and finds breakage.

A deployment is first the candidate, while it loads and warms up. It is then active, and after
that drains its requests in flight. Its lease ends when nothing uses it, and workers unload it.
"""

import asyncio
import itertools
import logging
from collections.abc import Callable
from contextlib import ExitStack, suppress

from msgspec.structs import replace

from shardpipe.api.control import Rollout
from shardpipe.api.plan import Plan, Shard
from shardpipe.api.spec import PipelineSpec
from shardpipe.errors import InputError, ShardpipeError, UnavailableError
from shardpipe.runtime.sample_inputs import probe_inputs
from shardpipe_worker.gateway.connections import ConnectionPool
from shardpipe_worker.gateway.dispatch.dispatcher import Dispatcher
from shardpipe_worker.gateway.dispatch.router import Router
from shardpipe_worker.gateway.drivers.stateless import WarmUpDriver
from shardpipe_worker.gateway.rollout.lifecycle import DeploymentBroken, LossesReported, PlanEvent
from shardpipe_worker.gateway.rollout.plan_selection import likely_next_plans
from shardpipe_worker.gateway.status.snapshot import WorkerStatsHistory
from shardpipe_worker.losses import Losses
from shardpipe_worker.routes import shards_on
from shardpipe_worker.transport.messages import Deployment, Load, Preload, Sync, SyncReply
from shardpipe_worker.transport.peer import Peer, PeerDownError

_log = logging.getLogger(__name__)

_SYNC_SECONDS = 1.0
"""Syncs are rare, to spare slow boards. Anything urgent triggers one at once."""


class NodeFailedError(UnavailableError):
    """One node failed to load its shards, and another node might succeed."""

    def __init__(self, node: str, reason: str) -> None:
        super().__init__(reason)
        self.node = node


class Deployments:
    def __init__(
        self, pool: ConnectionPool, dispatcher: Dispatcher, on_event: Callable[[PlanEvent], None]
    ) -> None:
        self.stats = WorkerStatsHistory()
        self._pool, self._dispatcher, self._on_event = pool, dispatcher, on_event
        self._ids = (f"{dispatcher.gateway}/{number}" for number in itertools.count())
        self._rollout: Rollout | None = None
        self._rollout_connections = ExitStack()
        self._leases: dict[Router, ExitStack] = {}
        """The deployments that workers are told to keep, each with its open connections."""
        self._candidate: Router | None = None
        self._warming_up: Router | None = None  # The candidate, once it is loaded.
        self._last_active: Router | None = None
        """It stays leased even when broken, since the next plan may reuse its shards."""
        self._sync_due: dict[Peer, asyncio.Event] = {}  # Set to sync with a worker at once.

    def watch(self, rollout: Rollout | None) -> None:
        """From now on, report the losses among this rollout's nodes."""
        earlier, self._rollout_connections = self._rollout_connections, ExitStack()
        addresses = rollout.workers.values() if rollout else ()
        self._rollout_connections.enter_context(self._pool.using(addresses))
        self._rollout = rollout
        earlier.close()  # Only now, so that connections that both rollouts use stay open.

    def known_losses(self) -> Losses:
        """The nodes that plans may use, but whose connections have failed."""
        if (rollout := self._rollout) is None:
            return Losses()
        names = (node.name for node in rollout.survey.cluster.nodes)
        failures = {name: self._pool.failure(rollout.workers[name]) for name in names}
        return Losses({name: reason for name, reason in failures.items() if reason})

    def alive_nodes(self) -> frozenset[str]:
        workers = self._rollout.workers if self._rollout else {}
        return frozenset(node for node, address in workers.items() if self._pool.is_up(address))

    def live_speeds(self) -> dict[str, float]:
        """Each node's surveyed speed, corrected by the slowdown that recent requests show."""
        active, rollout = self._dispatcher.active, self._rollout
        if not (active and rollout and active.deployment.generation == rollout.generation):
            return {}
        return {
            node.name: node.speed / slowdown
            for node in rollout.survey.cluster.nodes
            if (slowdown := active.slowdowns.slowdown(rollout.workers[node.name]))
        }

    async def load(self, rollout: Rollout, plan: Plan, losses: Losses) -> bool:
        """Make a plan the candidate and load it. False if a later generation needs the memory."""
        addresses = {node.name: rollout.workers[node.name] for node in plan.nodes}
        bare_plan = replace(plan, fallbacks={})
        deployment = Deployment(next(self._ids), rollout.generation, bare_plan, addresses)
        self._candidate = Router(deployment)
        lease = self._leases[self._candidate] = ExitStack()
        lease.enter_context(self._pool.using(addresses.values()))
        likely_plans = likely_next_plans(rollout, plan)

        async def load_on(node: str, address: str) -> bool:
            programs = tuple(shard.program for shard in _shards_of(likely_plans, node))
            try:
                return await self._pool.peer(address).call(Load(deployment, losses, programs), bool)
            except InputError:
                raise
            except ShardpipeError as error:
                raise NodeFailedError(node, str(error)) from error

        is_loaded = all(await asyncio.gather(*itertools.starmap(load_on, addresses.items())))
        self._warming_up = self._candidate if is_loaded else None
        return is_loaded

    async def warm_up(self, spec: PipelineSpec) -> None:
        """Send a sample request through every replica of the candidate."""
        router = self._warming_up
        assert router
        inputs = probe_inputs(spec, router.deployment.plan.inputs)
        for route in router.routes.covering_routes():
            await WarmUpDriver(self._dispatcher).infer(router, route, inputs)

    def activate_candidate(self) -> bool:
        """Send new requests to the candidate. False if there is none."""
        if router := self._candidate:
            self._last_active = router
            self._dispatcher.activate(router)
        self.discard_candidate()
        return router is not None

    def discard_candidate(self) -> None:
        if self._candidate:
            self._candidate = self._warming_up = None
            self.sync_now()

    async def preload_role_plans(self, rollout: Rollout) -> None:
        """Have workers keep the role plans' shards loaded, so that a swap only changes routes."""
        plans = [role.plan for role in rollout.roles if role.plan]

        async def preload_on(node: str, address: str) -> None:
            preload = Preload(rollout.generation, _shards_of([rollout.plan, *plans], node))
            try:
                await self._pool.peer(address).call(preload, type(None))
            except ShardpipeError as error:
                _log.info("%s does not preload the shards of other roles: %s", node, error)

        if plans:
            with self._pool.using(rollout.workers.values()):
                await asyncio.gather(*itertools.starmap(preload_on, rollout.workers.items()))

    def sync_now(self) -> None:
        """Have the workers drop abandoned attempts and deployments, which frees their credit."""
        for due in self._sync_due.values():
            due.set()

    async def monitor(self, peer: Peer) -> None:
        """Sync with a worker until its connection fails, and then report the loss."""
        due = self._sync_due[peer] = asyncio.Event()
        peer.on_state_change = due.set
        try:
            while True:
                due.clear()
                await self._sync(peer)
                with suppress(TimeoutError):
                    async with asyncio.timeout(_SYNC_SECONDS):
                        await due.wait()
        except PeerDownError:
            self._on_worker_down(peer)
        finally:
            del self._sync_due[peer]

    def _on_worker_down(self, peer: Peer) -> None:
        self._dispatcher.credits.close(peer.address)
        self.stats.forget(peer.address)
        if peer.has_exited:
            self._dispatcher.on_worker_exit(peer.address)
        broken = self._loaded_on(peer.address)
        self._on_event(LossesReported(self.known_losses()))
        self._retire(broken)

    async def _sync(self, peer: Peer) -> None:
        """Tell a worker which deployments and attempts are wanted, and learn which it still has."""
        self._end_unused_leases()
        rollout, expected = self._rollout, self._loaded_on(peer.address)
        generation = rollout.generation if rollout else 0
        latest = self._warming_up or self._dispatcher.active
        sync = Sync(
            generation,
            latest.deployment.id if latest and latest.deployment.generation == generation else None,
            frozenset(router.deployment.id for router in self._leases),
            *self._dispatcher.in_flight(),
        )
        reply = await peer.call(sync, SyncReply)
        if reply.stats:
            self.stats.observe(peer.address, reply.stats)
        self._dispatcher.credits.reconcile(peer.address, reply.credit_share, sync.wants)
        has_losses = reply.losses != Losses()
        # Ignore losses that are about an earlier rollout, or from a worker that is not in use.
        if has_losses and rollout is self._rollout and self._loaded_on(peer.address):
            self._on_event(LossesReported(reply.losses))
        self._retire([router for router in expected if router.deployment.id not in reply.intact])
        self._dispatcher.dispatch()

    def _loaded_on(self, address: str) -> list[Router]:
        """The deployments that requests are using, and that have shards on this worker."""
        used = self._dispatcher.routers_in_use() | {self._warming_up}
        return [r for r in self._leases if r in used and address in r.deployment.addresses.values()]

    def _retire(self, broken: list[Router]) -> None:
        for router in broken:
            is_active = router is self._dispatcher.active
            if is_active or router is self._warming_up:
                self._on_event(DeploymentBroken(is_active))
            self._dispatcher.retire(router)

    def _end_unused_leases(self) -> None:
        wanted = self._dispatcher.routers_in_use() | {self._candidate, self._last_active}
        for router in self._leases.keys() - wanted:
            self._leases.pop(router).close()


def _shards_of(plans: list[Plan], node: str) -> tuple[Shard, ...]:
    """The shards that any of these plans puts on a node, each once."""
    return tuple({s.id: s for plan in plans for s in shards_on(plan, node).values()}.values())
