"""The encoded names of the camera messages, which a worker of another version must understand."""

import msgspec
import pytest

from shardpipe_worker.transport.camera_messages import FromCamera, ToCamera

SOURCE = {"name": "door", "uri": "rtsp://camera/", "node": "pi"}
JPEG = {"type": "Jpeg", "input": "x", "rank": 1, "shorterSide": 224}
PIXELS = {"type": "Pixels", "input": "x", "datatype": "FP32", "shape": (1, 4, 4)}
PIXELS |= {"height": 4, "width": 4, "channels": 1, "channelsFirst": True}
CONFIG = {"source": SOURCE, "form": JPEG, "reach": {"earlier": 3, "period": 2}}
SUBSCRIBE = {"type": "Tune", "feed": CONFIG, "generation": 1, "mark": 4}
SUBSCRIBE |= {"connection": "a", "hasSubscribers": True}
FRAME = {"type": "Frame", "source": "door", "turn": 2, "form": PIXELS, "number": 7}
FRAME |= {"capturedAt": 1.5, "dropped": 1, "content": b"pixels", "isWanted": False}
RESULT = {"type": "Result", "source": "door", "turn": 2, "number": 7, "event": b"{}"}


def assert_contains(actual, expected):
    for key, value in expected.items():
        if isinstance(value, dict):
            assert_contains(actual[key], value)
        else:
            assert actual[key] == value


@pytest.mark.parametrize("encoded", [SUBSCRIBE, FRAME, RESULT], ids=lambda m: m["type"])
def test_a_message_keeps_its_encoded_names(encoded):
    message = msgspec.convert(encoded, ToCamera | FromCamera)
    assert_contains(msgspec.to_builtins(message, builtin_types=[bytes]), encoded)
