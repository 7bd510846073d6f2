"""A worker without a runtime, and a model and a planner that need no files.

The model has two stages, and a node holds only one of them. Each stage appends the model's
version to its input, so an answer shows which request and which shards it came from.
"""

import asyncio
import itertools

import numpy as np
from msgspec.structs import replace

from shardpipe.api.spec import Model, PipelineSpec
from shardpipe.api.tensor import SizedTensor
from shardpipe.errors import DoesNotFitError, InputError
from shardpipe_worker.losses import Losses
from shardpipe_worker.node.leases import Leases
from shardpipe_worker.routes import GATEWAY, RoutingTable, shards_on
from shardpipe_worker.transport.messages import Ack, Sync, SyncNow, SyncReply
from shardpipe_worker.transport.tensors import decode_tensors, encode_tensors
from tests.simulation.network import Connection
from tests.support.plans import plan_of, shard, stage

STAGES = 2
UNFETCHABLE, UNLOADABLE = 98, 99
"""The versions of the model that fail in the survey, and on the workers."""
_LOAD_SECONDS, _RUN_SECONDS = 0.7, 0.15


def spec_of(version, **fields):
    return PipelineSpec(model=Model(uri=f"https://models.example/{version}.onnx"), **fields)


def version_of(spec):
    return int(spec.model.uri.rpartition("/")[2].removesuffix(".onnx"))


def make_plan(spec, summary, cluster, previous=None, *, fallbacks=True, relax=False):
    """Alternate the nodes between the two stages."""
    names, version = [node.name for node in cluster.nodes], version_of(spec)
    plan = _plan_on(names, version)
    if plan is None:
        raise DoesNotFitError(f"The model needs {STAGES} nodes.")
    others = {lost: [name for name in names if name != lost] for lost in names if fallbacks}
    return replace(plan, fallbacks={lost: _plan_on(rest, version) for lost, rest in others.items()})


def _plan_on(names, version):
    if len(names) < STAGES:
        return None
    stages = (
        stage([shard(f"{version}/{i}", [read], [made])], *(((n,), 1.0) for n in names[i::STAGES]))
        for i, (read, made) in enumerate(itertools.pairwise([".x", "between", "y"]))
    )
    plan = plan_of(*stages)
    one_byte = SizedTensor(plan.inputs[0].type, (1,), 1)
    return replace(plan, id=f"{version} on {' '.join(names)}", inputs=(one_byte,))


class SimulatedWorker:
    """It keeps the real worker's leases. A `tight` one has memory for only one shard."""

    def __init__(self, network, node, address, *, tight=False):
        self.node, self.address = node, address
        self.deployments = {}
        self._network, self._tight = network, tight
        self._loop = asyncio.get_running_loop()
        self._leases = Leases()
        self._gateways, self._routes, self._downstream = {}, {}, {}
        self._loading = asyncio.Lock()
        self._tasks = set()
        network.workers[address] = self
        network.update()

    def kill(self):
        del self._network.workers[self.address]
        self._gateways.clear()
        for task in self._tasks:
            task.cancel()
        self._keep_only(())
        self._network.update()

    def on_call(self, connection, request, respond):
        gateway, now = connection.source, self._loop.time()
        self._gateways[gateway] = connection
        if isinstance(request, Sync):
            respond(self._sync(gateway, request, now))
        else:
            self._leases.add(gateway, request, now)
            task = asyncio.create_task(self._load(gateway, request.deployment, respond))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
            task.add_done_callback(lambda done: done.cancelled() or done.result())

    def on_tensors(self, message, frames):
        self._loop.call_later(
            _RUN_SECONDS, self._run, message.context, decode_tensors(message, frames)
        )

    def _run(self, context, values):
        if context.deployment not in self.deployments or not self._leases.wants(context):
            return
        route = self._routes[context.deployment].resolve(context.route)
        [own], [value] = route.shards[self.node], values.values()
        [made], version = own.outputs.values(), int(own.id.partition("/")[0])
        message = encode_tensors(context, {made: np.array([*value, version], np.uint8)})
        [reader], gateway = route.readers[made], self._gateways[context.gateway]
        gateway.send_back(Ack(context.attempt, 1))
        if reader == GATEWAY:
            gateway.send_back(*message)
        else:
            self._downstream[context.deployment][reader].send(*message)

    def _sync(self, gateway, sync, now):
        self._leases.renew(gateway, sync, now)
        self._keep_only(self._leases.deployments())
        failed = {
            name: frozenset((self.node, node) for node, link in links.items() if link.failure)
            for name, links in self._downstream.items()
        }
        own = Losses({}, failed.get(sync.active, frozenset()))
        return SyncReply(
            intact=frozenset(name for name in self.deployments if not failed[name]),
            credit_share=self._leases.credit_share(gateway, now),
            losses=own.merged(self._leases.losses_of_others(gateway, sync.generation, now)),
        )

    async def _load(self, gateway, deployment, respond):
        async with self._loading:
            [shard_id] = shards_on(deployment.plan, self.node)
            same = {
                k for k, d in self.deployments.items() if shard_id in shards_on(d.plan, self.node)
            }
            newer = self._leases.newer_than(gateway, deployment.generation, self._loop.time())
            is_blocked = self._tight and newer & (self.deployments.keys() - same)
            if is_blocked or deployment.id not in self._leases.deployments():
                return respond(False)
            if self._tight:
                self._keep_only(same)
            if not same:
                await asyncio.sleep(_LOAD_SECONDS)
            if shard_id.startswith(f"{UNLOADABLE}/"):
                return respond(InputError("The model can't be loaded."))
            self._connect(deployment)
            self._ask_for_sync()
            return respond(True)

    def _connect(self, deployment):
        self.deployments[deployment.id] = deployment
        self._routes[deployment.id] = RoutingTable(deployment.plan)
        links = self._downstream[deployment.id] = {}
        for node in sorted(deployment.plan.receivers(self.node)):
            links[node] = Connection(self._network, self.address, deployment.addresses[node])
            links[node].on_state_change = self._ask_for_sync

    def _keep_only(self, wanted):
        for name in [name for name in self.deployments if name not in wanted]:
            del self.deployments[name], self._routes[name]
            for link in self._downstream.pop(name).values():
                link.on_state_change = lambda: None
                link.close()

    def _ask_for_sync(self):
        for connection in self._gateways.values():
            connection.send_back(SyncNow())
