"""One sequence through several gateways, as a cluster's Service spreads it."""

import itertools
import os
import signal
import socket
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from shardpipe.api.control import KEY_VARIABLE, PeerList
from shardpipe.api.flow import SequenceInfo
from shardpipe.control.gateway_client import GatewayClient
from shardpipe.control.rollout_controller import RolloutController
from shardpipe.protocol.client import InferenceClient
from shardpipe.spec.validation import parse_spec
from tests.cluster.driver import wait_for
from tests.support.graphs import run_whole
from tests.support.serving import SHARDPIPE
from tests.support.streaming import triton_stream
from tests.support.windows import Clip, window_spec, write_encoder

KEY = "only for this test"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Gateway:
    def __init__(self, harness, name):
        self.control, self.address = (
            str(harness.folder / name),
            f"ipc://{harness.folder}/{name}.zmq",
        )
        http, grpc = free_port(), free_port()
        self.client, self.grpc = InferenceClient(f"127.0.0.1:{http}"), f"127.0.0.1:{grpc}"
        self.process = harness.spawn(
            *("gateway", "--name=p", "--control", self.control, "--listen", self.address),
            *(f"--http-port={http}", f"--grpc-port={grpc}"),
        )

    def play(self, name, clip, count=1):
        for index in clip.more(count):
            clip.check(index, self.client.infer("p", clip.frames[index], SequenceInfo(name)))


class Harness:
    """A worker and gateways, with the rollout controller in place of the operator."""

    def __init__(self, stack):
        self._stack = stack
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="shardpipe-")))
        self.encoder = write_encoder(self.folder)
        self._spec, self._rollout_controller = (
            parse_spec(window_spec(self.encoder)),
            RolloutController(KEY),
        )
        self._workers = {"node": f"ipc://{self.folder}/node"}
        self._names = (f"gateway-{number}" for number in itertools.count())
        self._gateways = []
        self._worker = self.spawn(
            "worker", "--node=node", "--listen", self._workers["node"], "--memory=500Mi"
        )

    def spawn(self, *arguments):
        command, env = [*SHARDPIPE, *arguments, "--exit-with-stdin"], {KEY_VARIABLE: KEY}
        process = subprocess.Popen(command, stdin=subprocess.PIPE, env=os.environ | env)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def pair(self):
        """Two gateways that serve. New ones take the place of those that were killed."""
        gateways = [gateway for gateway in self._gateways if gateway.process.poll() is None]
        gateways += [Gateway(self, next(self._names)) for _ in range(2 - len(gateways))]
        self._gateways, controls = gateways, [gateway.control for gateway in gateways]
        paths = [self.folder / "node", *map(Path, controls)]
        self._wait_for(lambda: all(path.exists() for path in paths), "all to listen")
        for one, other in itertools.permutations(gateways):
            peer_list = PeerList(one.address, (other.address,))
            GatewayClient(one.control, KEY, 60).introduce(peer_list)

        def is_served():
            report = self._rollout_controller.step(self._spec, self._workers, controls)
            return report.settled and all(report.gateways.values())

        self._wait_for(is_served, "the pipeline")
        return gateways

    def _wait_for(self, condition, what):
        def check():
            for process in (self._worker, *(gateway.process for gateway in self._gateways)):
                assert process.poll() is None, f"{process.args} exited {process.returncode}."
            return condition()

        wait_for(check, what)


@pytest.fixture(scope="module")
def harness():
    with ExitStack() as stack:
        yield Harness(stack)


def kill(gateway):
    gateway.process.kill()
    gateway.process.wait()


def test_each_frame_may_go_to_either_gateway(harness):
    gateways, clip = harness.pair(), Clip(harness.encoder, 0)
    for choice in np.random.default_rng(0).integers(2, size=40):
        gateways[choice].play("either", clip)
    gateways[0].client.infer("p", clip.frames[0], SequenceInfo("either", is_end=True))
    gateways[1].play("either", Clip(harness.encoder, 1), 6)


def test_frames_sent_to_both_at_once_form_one_sequence(harness):
    gateways, clip = harness.pair(), Clip(harness.encoder, 2)
    rows = np.concatenate([clip.frames[index]["x"] for index in clip.more(60)])
    features = run_whole(harness.encoder, {"x": rows})["features"]

    def send(index):
        reply = gateways[index % 2].client.infer("p", clip.frames[index], SequenceInfo("both"))
        window = reply.get("recent", ())
        return [int(np.abs(features - value).sum(axis=1).argmin()) for value in window]

    with ThreadPoolExecutor(6) as threads:
        windows = [window for window in threads.map(send, range(60)) if window]
    order = list(next(w for w in windows if all(w[0] != other[1] for other in windows)))
    following = {tuple(window[:3]): window[3] for window in windows}
    while tuple(order[-3:]) in following:
        order.append(following.pop(tuple(order[-3:])))
    assert sorted(order) == list(range(60))


def test_a_gateway_that_thaws_continues_the_sequence_from_its_latest_frame(harness):
    (frozen, other), clip = harness.pair(), Clip(harness.encoder, 3)
    frozen.play("frozen", clip, 7)
    frozen.process.send_signal(signal.SIGSTOP)
    try:
        other.play("frozen", clip, 7)
    finally:
        frozen.process.send_signal(signal.SIGCONT)
    for gateway in (frozen, other, frozen):
        gateway.play("frozen", clip, 3)


def test_sequences_outlive_one_gateway_after_another(harness):
    first, second = harness.pair()
    busy, silent, answered = Clip(harness.encoder, 4), Clip(harness.encoder, 5), 0
    first.play("silent", silent, 9)

    def send_the_rest(stream):
        for index in range(answered, len(busy.frames)):
            stream.send(busy.frames[index], sequence_id=4, parameters={"sequence_index": index})

    busy.more(60)
    with triton_stream(first.grpc, "p") as stream:
        send_the_rest(stream)
        for answered in range(1, 21):
            busy.check(answered - 1, stream.outputs())
        kill(first)
    with triton_stream(second.grpc, "p") as stream:
        send_the_rest(stream)
        for index in range(answered, 60):
            busy.check(index, stream.outputs())

    third = harness.pair()[1]
    second.play("4", busy)
    kill(second)
    third.play("silent", silent, 5)
    third.play("4", busy, 5)
