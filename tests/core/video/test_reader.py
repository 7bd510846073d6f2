"""Reading a video, from its URI to the inputs of a request."""

import io

import av
import numpy as np
import pytest
from msgspec.structs import replace
from PIL import Image

from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe.errors import InputError
from shardpipe.video.frame_format import JpegFormat, frame_format_for, frame_to_inputs
from shardpipe.video.reader import open_video
from shardpipe.video.source import redact_uri, video_kind
from tests.support.camera import HEIGHT, WIDTH, picture, write_clip
from tests.support.plans import plan_of
from tests.support.static_server import static_server


@pytest.fixture
def clip(tmp_path):
    return write_clip(tmp_path / "a clip: one.mkv", map(picture, range(3)))


def format_of(datatype, shape):
    tensor = SizedTensor(TensorType("x", datatype, shape), shape, 0)
    return frame_format_for(replace(plan_of(), inputs=(tensor,)))


def first_input(uri, frame_format):
    with open_video(str(uri)) as video:
        return frame_to_inputs(frame_format, next(video.decoded_frames()).content(frame_format))[
            "x"
        ]


@pytest.mark.parametrize(
    ("datatype", "shape", "expected"),
    [
        ("FP32", (1, 3, HEIGHT, WIDTH), picture(0).transpose(2, 0, 1)[np.newaxis] / 255),
        ("UINT8", (HEIGHT, WIDTH, 3), picture(0)),
        (
            "FP16",
            (1, 1, HEIGHT // 2, WIDTH // 2),
            picture(0)[np.newaxis, np.newaxis, ::2, ::2, 0] / 255,
        ),
    ],
)
def test_a_frame_takes_the_shape_and_type_of_the_input(clip, datatype, shape, expected):
    actual = first_input(clip, format_of(datatype, shape))
    assert actual.shape == shape
    np.testing.assert_allclose(actual, expected, atol=0.01)


def test_an_image_step_gets_a_jpeg_no_larger_than_it_uses(clip):
    [content] = first_input(clip, JpegFormat("x", 1, shorter_side=HEIGHT // 2))
    assert Image.open(io.BytesIO(content)).size == (WIDTH // 2, HEIGHT // 2)


def test_an_input_that_is_not_an_image_is_named():
    with pytest.raises(InputError, match=r"'x' is FP32 \[1, 256\], but a frame is one picture"):
        format_of("FP32", (1, 256))


def test_a_file_on_a_web_server_is_not_live_and_so_loses_no_frame(tmp_path):
    write_clip(tmp_path / "clip.mkv", map(picture, range(3)))
    with static_server(tmp_path) as url, open_video(f"{url}/clip.mkv") as video:
        assert (video.is_live, len(list(video.decoded_frames()))) == (False, 3)


def test_a_file_with_only_audio_is_refused(tmp_path):
    with av.open(tmp_path / "sound.mkv", "w") as container:
        stream = container.add_stream("pcm_s16le", rate=8000, layout="mono")
        frame = av.AudioFrame.from_ndarray(np.zeros((1, 800), np.int16), "s16", "mono")
        frame.rate = 8000
        container.mux(stream.encode(frame))
    with pytest.raises(InputError, match="has no video"):
        first_input(tmp_path / "sound.mkv", None)


@pytest.mark.parametrize("uri", ["udp://camera", "rtsp://", "rtsp://me:s3/cret@camera", "a\n.mp4"])
def test_an_invalid_uri_is_refused(uri):
    with pytest.raises(InputError) as caught:
        video_kind(uri)
    assert "s3" not in str(caught.value)


@pytest.mark.parametrize("rest", ["me:s3cret@camera/a", "camera/user=me&password=s3cret"])
def test_a_password_is_never_shown(rest):
    assert redact_uri(f"rtsp://{rest}") == "rtsp://camera"
