"""A source's frames on their way to one of several gateways."""

import random

import pytest

from shardpipe.api.spec import Source
from shardpipe.video.budget import KEPT_BYTES
from shardpipe.video.frame_dropping import max_queue_length
from shardpipe.video.frame_format import Jpeg
from shardpipe.video.lookback import Lookback
from shardpipe_worker.node.capture.relay import Relay
from shardpipe_worker.transport.camera_messages import (
    CameraFrame,
    CameraResult,
    CaptureConfig,
    Subscribe,
)


class Gateways:
    """Each answers its frames in order, with the numbers that a window would hold."""

    def __init__(self, size, stride):
        self.size, self.stride = size, stride
        feed = CaptureConfig(
            Source("door", "rtsp://camera/", "pi"), Jpeg("x", 1, None), Lookback(size - 1, stride)
        )
        self.tune = Subscribe(feed, generation=1, mark=4, has_subscribers=True)
        self.relay = Relay(self._receive)
        self.streams, self.due, self.heard = {}, [], []
        self.relay.tune("watcher", Subscribe(feed, generation=1, mark=0, has_subscribers=True))

    def _receive(self, gateway, message):
        if isinstance(message, CameraFrame):
            stream = self.streams.setdefault((gateway, message.turn), [])
            stream.append(message.number)
            event = repr(self.window(stream)).encode()
            self.due.append(CameraResult("door", message.turn, message.number, event))
        elif gateway == "watcher":
            self.heard.append(message.event.decode())

    def window(self, stream):
        beyond = len(stream) - self.size
        return stream[beyond:] if beyond >= 0 and not beyond % self.stride else None


@pytest.mark.parametrize(("size", "stride"), [(1, 1), (4, 1), (5, 3), (2, 7)])
def test_results_are_those_of_one_unbroken_stream_however_often_its_gateway_changes(size, stride):
    chance, world = random.Random(0), Gateways(size, stride)
    relay, admitted, holder = world.relay, [], 0
    relay.tune("0", world.tune)
    for _ in range(2000):
        if (draw := chance.random()) < 0.05:
            relay.tune(str(holder + 1), world.tune)
            relay.tune(str(holder), Subscribe(world.tune.feed, generation=1, mark=0))
            holder += 1
        elif draw < 0.2:
            relay.drop(1)
        elif draw < 0.5:
            admitted.append(relay.frames)
            relay.add(b"frame", 0)
        elif world.due:
            relay.settle(world.due.pop(0))
    for result in world.due:
        relay.settle(result)
    assert world.heard == [repr(world.window(admitted[: n + 1])) for n in range(len(admitted))]
    assert relay.frames == len(admitted) + relay.dropped


def test_a_silent_gateway_loses_the_frames_to_another():
    world = Gateways(2, 1)
    world.relay.tune("silent", world.tune)
    world.relay.add(b"frame", 0)
    for _ in range(10):
        world.relay.tune("other", world.tune)
        world.relay.tick()
    assert [gateway for gateway, _ in world.streams] == ["silent", "other"]
    assert world.relay.gateways == ["other"]


def test_frames_that_no_gateway_came_for_are_counted_as_dropped():
    world = Gateways(2, 1)
    world.relay.add(b"frame", 0)
    for _ in range(30):
        world.relay.tick()
    assert (world.relay.mark, world.relay.under_way, world.relay.dropped) == (0, 0, 1)


def test_fewer_large_frames_are_under_way():
    world = Gateways(2, 1)
    world.relay.tune("gateway", world.tune)
    world.relay.add(bytes(KEPT_BYTES // 4), 0)
    assert max_queue_length(world.relay.mark) == 4
