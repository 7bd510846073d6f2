"""The gateway's HTTP and gRPC servers on loopback, in front of a backend that echoes its inputs."""

import asyncio
import socket
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from shardpipe.api.flow import Flow
from shardpipe.api.plan import PLAN_VERSION, Plan, Prediction
from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe.arrays import DTYPES
from shardpipe_worker.gateway.admission.load_shedder import LoadShedder
from shardpipe_worker.gateway.admission.memory_limiter import MemoryLimiter
from shardpipe_worker.gateway.frontend.endpoint import Endpoint
from shardpipe_worker.gateway.frontend.grpc.api import serve_grpc
from shardpipe_worker.gateway.frontend.http.api import http_app, serve_http


class Echo:
    """A backend that returns `answer(inputs)`, which by default is the inputs themselves."""

    def __init__(self):
        self.plan = None
        self.unready_reason = "No plan has come yet."
        self.answer = dict
        self.paused = False
        self.requests = []
        self.sequences = []
        self.cancelled = 0
        self.load_shedder = LoadShedder(lambda: None)

    def takes(self, *inputs, outputs=None):
        """Become ready, with a plan for these tensors. Each is (name, datatype, shape)."""
        self.unready_reason = None
        self.plan = Plan(
            version=PLAN_VERSION,
            id="echo",
            splits=(),
            nodes=(),
            predicted=Prediction(1.0, 1.0),
            stages=(),
            inputs=tuple(SizedTensor(TensorType(*t), _typical(t[2]), 0) for t in inputs),
            outputs=tuple(TensorType(*tensor) for tensor in outputs or inputs),
            flow=Flow({}),
        )

    async def infer(self, inputs, request_id, sequence):
        self.requests.append(request_id)
        self.sequences.append(sequence)
        try:
            while self.paused:  # noqa: ASYNC110 (set from the test's thread)
                await asyncio.sleep(0.005)
        except asyncio.CancelledError:
            self.cancelled += 1
            raise
        return self.answer(inputs)


@dataclass
class FrontEnds:
    backend: Echo
    memory_limiter: MemoryLimiter
    http: str
    grpc: str


@contextmanager
def front_ends(token=None, memory_limiter=None):
    """Serves the model `echo` from a thread, so that blocking clients can call it."""
    backend, memory_limiter = Echo(), memory_limiter or MemoryLimiter()
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()

    def run(coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result()

    endpoint = Endpoint("echo", backend, token, memory_limiter or MemoryLimiter())
    runner = run(serve_http(http_app(endpoint), "127.0.0.1", 0))
    port = free_port()
    server = run(serve_grpc(endpoint, "127.0.0.1", port))
    try:
        http = f"127.0.0.1:{runner.addresses[0][1]}"
        yield FrontEnds(backend, memory_limiter, http, f"127.0.0.1:{port}")
    finally:
        backend.paused = False
        run(server.stop(None))
        run(runner.cleanup())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def extremes(datatype):
    """A 2x2 array with the values most likely to be mangled."""
    dtype = DTYPES[datatype]
    if datatype == "BYTES":
        values = [b"", b'a "b", [c]\\', "żółw".encode(), b"NaN"]
    elif datatype == "BOOL":
        values = [True, False, False, True]
    elif dtype.kind == "f":
        values = [np.finfo(dtype).min, np.finfo(dtype).max, np.finfo(dtype).tiny, 0.1]
    else:
        values = [np.iinfo(dtype).min, np.iinfo(dtype).max, 0, 1]
    return np.array(values, dtype).reshape(2, 2)


def _typical(shape):
    return tuple(size if isinstance(size, int) else 1 for size in shape or ())
