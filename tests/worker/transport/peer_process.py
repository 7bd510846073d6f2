"""The other process in test_peer.py. Run it as `listen KEY`, or as `send KEY ADDRESS`."""

import asyncio
import ctypes
import itertools
import random
import sys
import time

import zmq

from shardpipe.api.control import Progress
from shardpipe.errors import InputError
from shardpipe_worker.transport import messages
from shardpipe_worker.transport.keys import CurveKeys
from shardpipe_worker.transport.listener import Listener, RpcServer
from shardpipe_worker.transport.peer import Dialer, Peer


async def listen(key):
    """Print an address, and reply there to each call with the number of calls so far."""
    listener, counter = None, itertools.count(1)
    while listener is None:
        address = f"tcp://127.0.0.1:{random.randrange(10_000, 30_000)}"
        try:
            listener = Listener(zmq.Context(), address, CurveKeys(key))
        except InputError:
            continue

    async def handle(sender, body, on_progress):
        if isinstance(body, messages.Describe):
            ctypes.PyDLL(None).sleep(4)  # Keeps the GIL, as loading a shard can.
        if isinstance(body, messages.MeasureLink):
            on_progress(Progress("Measuring"))
            raise InputError(f"{body.address} is wrong")
        return next(counter)

    server = RpcServer(listener, handle)
    listener.serve(lambda sender, request, frames: server.accept(sender, request))
    print(address, flush=True)
    await asyncio.to_thread(sys.stdin.read)


async def send(key, address):
    """Print the seconds that a large frame takes."""
    peer = Peer(Dialer(CurveKeys(key)), address)
    await peer.wait_until_up()
    started = time.monotonic()
    await peer.call(messages.BandwidthProbe(), int, frames=[memoryview(bytes(6_000_000))])
    print(time.monotonic() - started)


if __name__ == "__main__":
    asyncio.run({"listen": listen, "send": send}[sys.argv[1]](*sys.argv[2:]))
