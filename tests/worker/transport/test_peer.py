"""Real sockets, with CURVE, to a listener in a process of its own."""

import asyncio
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
import zmq

from shardpipe.errors import InputError
from shardpipe_worker.transport import messages
from shardpipe_worker.transport.keys import CurveKeys
from shardpipe_worker.transport.peer import Dialer, Peer, PeerDownError

KEY = "secret"
PEER_PROCESS = sys.executable, Path(__file__).with_name("peer_process.py")


@contextmanager
def listening(*prefix):
    command = [*prefix, *PEER_PROCESS, "listen", KEY]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            address = process.stdout.readline().decode().strip()
            assert address, "The listener exited."
            yield process, address
        finally:
            process.kill()


@pytest.fixture
async def connected():
    with listening() as (process, address):
        peer = Peer(Dialer(CurveKeys(KEY)), address)
        assert await peer.call(messages.BandwidthProbe(), int) == 1
        assert await peer.wait_until_up()
        yield process, peer
        peer.close()


@pytest.mark.parametrize(
    ("number", "reason"),
    [(signal.SIGKILL, "its connection closed"), (signal.SIGSTOP, "stopped answering heartbeats")],
)
async def test_a_call_to_a_killed_or_frozen_worker_fails_with_the_cause(connected, number, reason):
    process, peer = connected
    process.send_signal(number)
    with pytest.raises(PeerDownError, match=reason):
        await peer.call(messages.Describe(), int)


async def test_a_worker_that_holds_the_gil_is_not_given_up_and_can_be_reached_anew(connected):
    _, peer = connected
    busy = asyncio.create_task(peer.call(messages.Describe(), int))
    await asyncio.sleep(0)
    newcomer = Peer(Dialer(CurveKeys(KEY)), peer.address)
    assert await newcomer.wait_until_up()
    assert await busy == 2
    assert peer.up
    assert newcomer.up
    newcomer.close()


async def test_a_peer_with_another_key_gets_nothing_in(connected):
    _, peer = connected
    stranger = Peer(Dialer(CurveKeys("other")), peer.address)
    with pytest.raises(PeerDownError):
        await stranger.call(messages.BandwidthProbe(), int)
    assert await peer.call(messages.BandwidthProbe(), int) == 2


async def test_knowing_the_public_key_is_not_enough(connected):
    _, peer = connected
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger = 0
        socket.curve_publickey, socket.curve_secretkey = zmq.curve_keypair()
        socket.curve_serverkey = CurveKeys(KEY).public
        with socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH) as monitor:
            socket.connect(peer.address)
            socket.send(messages.encode(messages.RpcRequest(0, messages.BandwidthProbe())))
            assert await asyncio.to_thread(monitor.poll, 60_000)
    assert await peer.call(messages.BandwidthProbe(), int) == 2


async def test_a_handlers_progress_and_error_reach_the_caller(connected):
    (_, peer), reports = connected, []
    with pytest.raises(InputError, match="nowhere is wrong"):
        await peer.call(messages.MeasureLink("nowhere"), int, on_progress=reports.append)
    assert [progress.activity for progress in reports] == ["Measuring"]
    assert await peer.call(messages.BandwidthProbe(), int) == 2


@pytest.mark.needs("namespaces", "ip", "tc", "nsenter")
def test_a_large_tensor_on_a_slow_link_does_not_starve_the_heartbeats():
    slow_loopback = (
        "ip link set lo up mtu 1500 && "
        'tc qdisc add dev lo root tbf rate 10mbit burst 32kb latency 100ms && exec "$@"'
    )
    with listening("unshare", "--net", "sh", "-c", slow_loopback, "sh") as (process, address):
        enter = ("nsenter", f"--net=/proc/{process.pid}/ns/net")
        command = [*enter, *PEER_PROCESS, "send", KEY, address]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) > 4, "The link was not slow enough to show anything."
