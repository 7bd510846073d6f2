"""`shardpipe gateway`: the process that clients talk to."""

import argparse
import asyncio
import errno
import logging
import os
import secrets
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import prometheus_client

from shardpipe.api.control import CLIENT_TOKEN_VARIABLE, CONTROL_PORT, GRPC_PORT, HTTP_PORT
from shardpipe.control.rollout_format import load_rollout
from shardpipe.errors import InputError
from shardpipe.runtime.heap import reuse_message_blocks
from shardpipe_worker import service
from shardpipe_worker.gateway.backend import GatewayBackend
from shardpipe_worker.gateway.control_api import serve_control
from shardpipe_worker.gateway.frontend.endpoint import Endpoint
from shardpipe_worker.gateway.frontend.grpc.api import serve_grpc
from shardpipe_worker.gateway.frontend.http.api import http_app, serve_http
from shardpipe_worker.gateway.frontend.plan_metrics import PlanMetrics
from shardpipe_worker.gateway.sources.routes import mount_sources
from shardpipe_worker.transport.keys import CurveKeys
from shardpipe_worker.transport.peer import Dialer

_log = logging.getLogger(__name__)
_GRPC_GRACE_SECONDS = 20  # How long gRPC calls in flight may take to finish at shutdown.


def main(argv: list[str]) -> None:
    parser = service.argument_parser(
        "gateway",
        "Serve a pipeline over the Open Inference Protocol.",
        "--name resnet --host 0.0.0.0 --rollout-file rollout.json.gz",
    )
    default = "default: %(default)s"
    parser.add_argument("--name", required=True, help="the model's name in requests")
    parser.add_argument("--host", default="127.0.0.1", help=default)
    parser.add_argument("--http-port", type=int, default=HTTP_PORT, metavar="PORT", help=default)
    parser.add_argument("--grpc-port", type=int, default=GRPC_PORT, metavar="PORT", help=default)
    parser.add_argument(
        "--control",
        default=f"127.0.0.1:{CONTROL_PORT}",
        metavar="ADDRESS",
        help=f"host:port or a Unix socket, for the operator ({default})",
    )
    parser.add_argument(
        "--listen",
        metavar="ADDRESS",
        help="such as tcp://0.0.0.0:7000, to share streams with the pipeline's other gateways",
    )
    parser.add_argument(
        "--rollout-file", type=Path, metavar="PATH", help="serve this at once, if it exists"
    )
    parser.add_argument(
        "--drain-seconds",
        type=float,
        default=0,
        metavar="N",
        help="how long to go on accepting requests after SIGTERM",
    )
    arguments = parser.parse_args(argv)
    key = service.pipeline_key()
    reuse_message_blocks()  # Tune malloc to reuse message buffers, which saves page faults.
    service.run_service("gateway", arguments, lambda stop: _serve(arguments, key, stop))


async def _serve(arguments: argparse.Namespace, key: str, stop: asyncio.Event) -> None:
    dialer = Dialer(CurveKeys(key), identity=f"gateway-{secrets.token_hex(6)}")
    backend = GatewayBackend(dialer)
    prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]
    prometheus_client.REGISTRY.register(PlanMetrics(backend))
    if arguments.listen:
        backend.peers.listen(arguments.listen)
    _load_stored_rollout(backend, arguments.rollout_file)
    endpoint = Endpoint(arguments.name, backend, os.environ.get(CLIENT_TOKEN_VARIABLE))
    host, app = arguments.host, http_app(endpoint)
    sources = mount_sources(app, backend, dialer)
    with _explain_bind_errors(f"{host}:{arguments.http_port}", "--http-port"):
        http = await serve_http(app, host, arguments.http_port)
    with _explain_bind_errors(f"{host}:{arguments.grpc_port}", "--grpc-port"):
        grpc = await serve_grpc(endpoint, host, arguments.grpc_port)
    with _explain_bind_errors(arguments.control, "--control"):
        control = await serve_control(backend, key, arguments.control)
    _log.info("Listening on %s, ports %d and %d", host, arguments.http_port, arguments.grpc_port)

    async def shut_down() -> None:
        await stop.wait()
        sources.takes_frames = False  # So that another gateway takes over the cameras at once.
        # Kubernetes still routes requests here briefly after SIGTERM, so keep accepting them.
        await asyncio.sleep(arguments.drain_seconds)
        await asyncio.gather(http.cleanup(), grpc.stop(_GRPC_GRACE_SECONDS), control.cleanup())

    await service.run_until_first_completes(sources.run(), shut_down())


def _load_stored_rollout(backend: GatewayBackend, file: Path | None) -> None:
    if file is None or not file.exists():
        return
    try:
        backend.roll_out(load_rollout(file.read_bytes()))
    except InputError as error:
        _log.warning("%s Waiting for the operator.", error)


@contextmanager
def _explain_bind_errors(address: str, flag: str) -> Iterator[None]:
    """Turn a failure to listen on `address` into an InputError that names the flag to change."""
    try:
        yield
    except (socket.gaierror, UnicodeError) as error:
        raise InputError(f"Can't listen on {address}: there is no such host.") from error
    except (OSError, OverflowError, ValueError) as error:
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
        if isinstance(error, OSError) and error.errno == errno.EADDRNOTAVAIL:
            cause = "the host is not an address of this machine"
            flag = flag if flag == "--control" else "--host"
        raise InputError(f"Can't listen on {address}: {cause}. Give another {flag}.") from error
