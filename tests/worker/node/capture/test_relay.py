"""Relaying a source's frames to one of several gateways."""

import random

import pytest

from shardpipe.api.spec import Source
from shardpipe.video.frame_dropping import max_queue_length
from shardpipe.video.frame_format import JpegFormat
from shardpipe.video.source import REPLAY_BYTES
from shardpipe_worker.node.capture.relay import Relay
from shardpipe_worker.transport.camera_messages import (
    CameraFrame,
    CameraResult,
    CaptureConfig,
    Lookback,
    Subscribe,
)


class Gateways:
    """Fake gateways, which answer frames in order with the numbers that a window would hold."""

    def __init__(self, size, stride):
        self.size, self.stride = size, stride
        config = CaptureConfig(
            Source("door", "rtsp://camera/", "pi"),
            JpegFormat("x", 1, None),
            Lookback(size - 1, stride),
        )
        self.request = Subscribe(config, generation=1, target_queue_length=4, has_subscribers=True)
        self.relay = Relay(self._receive)
        self.sequences, self.unsent_results, self.received = {}, [], []
        self.relay.on_subscribe(
            "watcher", Subscribe(config, generation=1, target_queue_length=0, has_subscribers=True)
        )

    def _receive(self, gateway, message):
        if isinstance(message, CameraFrame):
            sequence = self.sequences.setdefault((gateway, message.epoch), [])
            sequence.append(message.number)
            event = repr(self.window(sequence)).encode()
            self.unsent_results.append(CameraResult("door", message.epoch, message.number, event))
        elif gateway == "watcher":
            self.received.append(message.event.decode())

    def window(self, sequence):
        beyond = len(sequence) - self.size
        return sequence[beyond:] if beyond >= 0 and not beyond % self.stride else None


@pytest.mark.parametrize(("size", "stride"), [(1, 1), (4, 1), (5, 3), (2, 7)])
def test_results_are_those_of_one_sequence_however_often_its_gateway_changes(size, stride):
    rng, gateways = random.Random(0), Gateways(size, stride)
    relay, admitted, active = gateways.relay, [], 0
    relay.on_subscribe("0", gateways.request)
    for _ in range(2000):
        if (draw := rng.random()) < 0.05:
            relay.on_subscribe(str(active + 1), gateways.request)
            relay.on_subscribe(
                str(active), Subscribe(gateways.request.config, generation=1, target_queue_length=0)
            )
            active += 1
        elif draw < 0.2:
            relay.count_dropped(1)
        elif draw < 0.5:
            admitted.append(relay.frames)
            relay.add_frame(b"frame", 0)
        elif gateways.unsent_results:
            relay.on_result(gateways.unsent_results.pop(0))
    for result in gateways.unsent_results:
        relay.on_result(result)
    assert gateways.received == [
        repr(gateways.window(admitted[: n + 1])) for n in range(len(admitted))
    ]
    assert relay.frames == len(admitted) + relay.dropped


def test_a_silent_gateway_loses_the_frames_to_another():
    gateways = Gateways(2, 1)
    gateways.relay.on_subscribe("silent", gateways.request)
    gateways.relay.add_frame(b"frame", 0)
    for _ in range(10):
        gateways.relay.on_subscribe("other", gateways.request)
        gateways.relay.tick()
    assert [gateway for gateway, _ in gateways.sequences] == ["silent", "other"]
    assert list(gateways.relay.gateways) == ["other"]


def test_frames_without_an_active_gateway_are_counted_as_dropped():
    gateways = Gateways(2, 1)
    gateways.relay.add_frame(b"frame", 0)
    for _ in range(30):
        gateways.relay.tick()
    assert (
        gateways.relay.target_queue_length,
        gateways.relay.in_flight,
        gateways.relay.dropped,
    ) == (0, 0, 1)


def test_fewer_large_frames_are_in_flight():
    gateways = Gateways(2, 1)
    gateways.relay.on_subscribe("gateway", gateways.request)
    gateways.relay.add_frame(bytes(REPLAY_BYTES // 4), 0)
    assert max_queue_length(gateways.relay.target_queue_length) == 4
