"""Has workers keep the shards of other roles loaded, so that a swap only changes the routes."""

import asyncio
import logging

from shardpipe.api.control import Rollout
from shardpipe.errors import ShardpipeError
from shardpipe_worker.gateway.connections import ConnectionPool
from shardpipe_worker.routes import shards_on
from shardpipe_worker.transport.messages import Preload

_log = logging.getLogger(__name__)


async def preload(roster: ConnectionPool, rollout: Rollout) -> None:
    """As far as their memory allows."""
    plans = [role.plan for role in rollout.roles if role.plan]

    async def ask(node: str, address: str) -> None:
        shards = {k: s for plan in (rollout.plan, *plans) for k, s in shards_on(plan, node).items()}
        try:
            question = Preload(rollout.generation, tuple(shards.values()))
            await roster.peer(address).call(question, type(None))
        except ShardpipeError as error:
            _log.info("%s does not stand by for other roles: %s", node, error)

    if plans:
        with roster.using(rollout.workers.values()):
            await asyncio.gather(*(ask(*worker) for worker in rollout.workers.items()))
