"""Runs a pipeline on this machine, with child processes in place of worker and gateway pods."""

import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from shardpipe.api.control import KEY_VARIABLE, LOG_LEVEL_VARIABLE, Progress, Survey, SurveyRequest
from shardpipe.api.spec import PipelineSpec
from shardpipe.control.gateway_client import GatewayClient
from shardpipe.control.rollout_controller import RolloutController, RolloutReport
from shardpipe.errors import InputError, ShardpipeError
from shardpipe.spec.validation import MIN_WORKER_BYTES
from shardpipe.system.process import available_memory_bytes, describe_exit, usable_cores
from shardpipe.units import MIB, parse_bytes, parse_cores

_POLL_SECONDS = 0.05
_STOP_SECONDS = 5.0  # How long the gateway may take to finish its requests.
_DEFAULT_NODES = 4
_MAX_NODES = 64
_MAX_SOCKET_PATH_BYTES = 104


@dataclass(frozen=True)
class ListenAddress:
    host: str = "127.0.0.1"
    http_port: int = 0  # For either port, 0 picks a free one.
    grpc_port: int = 0


@dataclass(frozen=True)
class LocalWorkers:
    nodes: tuple[str, ...]
    memory_bytes: int
    threads: int

    @classmethod
    def for_spec(cls, spec: PipelineSpec) -> "LocalWorkers":
        """Size the workers. By default they share this machine's cores and memory evenly."""
        nodes, cores = spec.nodes, usable_cores()
        camera_nodes = list(dict.fromkeys(source.node for source in spec.sources))
        wanted = max(1 + len(spec.splits), len(camera_nodes))  # A further node for each split.
        count = nodes.max or max(min(cores, _DEFAULT_NODES), wanted)
        if count > _MAX_NODES:
            raise InputError(
                f"{count} workers are too many for one machine, where the limit is {_MAX_NODES}. "
                "To plan for more, use `shardpipe plan --cluster`."
            )
        # An equal share of 3/4 of the available memory, rounded down to a multiple of 64 MiB.
        share_bytes = available_memory_bytes() * 3 // 4 // count // (64 * MIB) * 64 * MIB
        numbered = (f"node-{index}" for index in range(count))
        return cls(
            tuple(dict.fromkeys([*camera_nodes, *numbered]))[:count],
            parse_bytes(nodes.memory or max(share_bytes, MIN_WORKER_BYTES)),
            max(1, round(parse_cores(nodes.cpu or cores // count))),
        )


class LocalPipeline:
    """The processes that `start` creates. They talk over Unix sockets in a private folder."""

    def __init__(
        self, name: str, workers: LocalWorkers, listen: ListenAddress, folder: Path
    ) -> None:
        self._workers = workers
        self._folder = folder
        self._key = secrets.token_hex(32)
        self._control_socket = str(folder / "control")
        self._controller = RolloutController(self._key)
        self._start_count = 0
        # By node: the worker's process, and the path of its socket.
        self._processes: dict[str, tuple[subprocess.Popen[bytes], Path]] = {}
        self.http_port = listen.http_port or _free_port()
        self.grpc_port = listen.grpc_port or _free_port()
        self._gateway = self._spawn(
            "gateway",
            *("--name", name, "--host", listen.host, "--control", self._control_socket),
            *("--http-port", self.http_port, "--grpc-port", self.grpc_port),
        )

    def start_worker(self, node: str) -> None:
        # A new address each time, as a new pod would have.
        self._start_count += 1
        path = self._folder / f"worker-{self._start_count}"
        process = self._spawn(
            "worker",
            *("--node", node, "--listen", f"ipc://{path}"),
            *("--memory", self._workers.memory_bytes, "--threads", self._workers.threads),
        )
        self._processes[node] = process, path

    def reap(self) -> dict[str, str]:
        """Describe the exit of each worker that has exited since the last call."""
        exits = {
            node: describe_exit(code)
            for node, (process, _) in self._processes.items()
            if (code := process.poll()) is not None
        }
        for node in exits:
            del self._processes[node]
        return exits

    def survey(self, spec: PipelineSpec, on_progress: Callable[[Progress], None]) -> Survey:
        client = GatewayClient(self._control_socket, self._key, timeout_seconds=60)
        while True:
            self._check_gateway()
            state = client.survey(SurveyRequest(spec, self._worker_addresses()))
            if state.failure:
                raise state.failure.error()
            if state.survey:
                return state.survey
            if state.progress:
                on_progress(state.progress)

    def serve(self, spec: PipelineSpec, on_progress: Callable[[Progress], None]) -> RolloutReport:
        """Roll the spec out, and return once a warm-up inference has succeeded."""
        while True:
            report = self.step(spec)
            if report.rollout:
                return report
            if report.failure:
                lost = (f"\nLeft out {node}: {why}" for node, why in report.left_out.items())
                message = report.failure.message + "".join(lost)
                raise replace(report.failure, message=message).error()
            if report.progress:
                on_progress(report.progress)
            time.sleep(_POLL_SECONDS)

    def step(self, spec: PipelineSpec) -> RolloutReport:
        self._check_gateway()
        return self._controller.step(spec, self._worker_addresses(), [self._control_socket])

    def wait_until_listening(self) -> None:
        while (
            len(self._worker_addresses()) < len(self._processes)
            or not Path(self._control_socket).exists()
        ):
            self._check_gateway()
            for node, how in self.reap().items():
                raise ShardpipeError(f"The worker of {node} {how} as it started.")
            time.sleep(_POLL_SECONDS)

    def stop(self) -> None:
        """Stop the gateway first, so that it finishes its requests and sees no node loss."""
        self._gateway.terminate()
        try:
            with suppress(subprocess.TimeoutExpired):
                self._gateway.wait(_STOP_SECONDS)
        finally:
            processes = [self._gateway, *(process for process, _ in self._processes.values())]
            for process in processes:
                process.kill()
            for process in processes:
                process.communicate()

    def _worker_addresses(self) -> dict[str, str]:
        return {
            node: f"ipc://{path}" for node, (_, path) in self._processes.items() if path.exists()
        }

    def _check_gateway(self) -> None:
        if (code := self._gateway.poll()) is not None:
            error = InputError if code == 2 else ShardpipeError  # 2 is the exit code for bad input.
            raise error(f"The gateway {describe_exit(code)}.")

    def _spawn(self, command: str, *arguments: object) -> subprocess.Popen[bytes]:
        program = (sys.executable, "-P", "-m", "shardpipe", command)
        return subprocess.Popen(
            [*program, *map(str, arguments), "--exit-with-stdin"],
            env={LOG_LEVEL_VARIABLE: "error", **os.environ, KEY_VARIABLE: self._key},
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            process_group=0,  # Only this process gets Ctrl-C, and it stops the children in order.
        )


@contextmanager
def start(name: str, workers: LocalWorkers, listen: ListenAddress) -> Iterator[LocalPipeline]:
    """Start the processes. They exit with the context, or with this process however it ends."""
    # A Unix socket's path is limited. The folder's and the socket's names add under 40 bytes.
    parent = None if len(tempfile.gettempdir()) + 40 < _MAX_SOCKET_PATH_BYTES else "/tmp"
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="shardpipe-", dir=parent))
        pipeline = LocalPipeline(name, workers, listen, Path(folder))
        stack.callback(pipeline.stop)
        for node in workers.nodes:
            pipeline.start_worker(node)
        pipeline.wait_until_listening()
        yield pipeline


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port: int = probe.getsockname()[1]
        return port
