"""The `shardpipe worker` command, which runs once on each node."""

import asyncio
import logging
from pathlib import Path

from shardpipe.api.control import WORKER_PORT
from shardpipe.models.cache import ModelCache, default_cache_root
from shardpipe.runtime.heap import map_large_blocks
from shardpipe.system.process import available_memory_bytes, usable_cores
from shardpipe.units import format_bytes, parse_bytes
from shardpipe_worker import service
from shardpipe_worker.node.settings import WorkerSettings
from shardpipe_worker.node.worker import Worker
from shardpipe_worker.transport.keys import CurveKeys
from shardpipe_worker.transport.listener import Listener
from shardpipe_worker.transport.peer import Dialer

_log = logging.getLogger(__name__)


def main(argv: list[str]) -> None:
    parser = service.argument_parser(
        "worker",
        "Run the shards that gateways assign to this node.",
        "--node pi-1 --listen tcp://0.0.0.0:7000 --memory 600Mi",
    )
    parser.add_argument("--node", required=True, metavar="NAME", help="this node's name")
    parser.add_argument(
        "--listen",
        default=f"tcp://127.0.0.1:{WORKER_PORT}",
        metavar="ADDRESS",
        help="heartbeats use the next port too (default: %(default)s)",
    )
    parser.add_argument("--memory", metavar="SIZE", help="the budget (default: what is free)")
    parser.add_argument("--threads", type=int, metavar="N", help="default: one for each core")
    parser.add_argument("--cache", type=Path, metavar="DIR", help="where models are kept")
    arguments = parser.parse_args(argv)

    keys = CurveKeys(service.pipeline_key())
    settings = WorkerSettings(
        node=arguments.node,
        memory_bytes=parse_bytes(arguments.memory or available_memory_bytes()),
        threads=max(1, arguments.threads or usable_cores()),
        cache=ModelCache(arguments.cache or default_cache_root()),
    )
    map_large_blocks()

    async def serve(stop: asyncio.Event) -> None:
        dialer = Dialer(keys)
        listener = Listener(dialer.data_context, arguments.listen, keys)
        worker = Worker(settings, listener, dialer)
        _log.info("Listening on %s with %s", arguments.listen, format_bytes(settings.memory_bytes))
        listener.serve(worker.on_message)
        await service.run_until_first_completes(stop.wait(), worker.clean_up_forever())
        listener.close()

    service.run_service(settings.node, arguments, serve)
