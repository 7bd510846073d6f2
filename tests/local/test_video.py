"""`shardpipe infer` on a pipeline with a window."""

import signal
import subprocess

import numpy as np
import pytest

from shardpipe.errors import UnavailableError
from shardpipe.protocol.frame_result import decode_result
from shardpipe.protocol.websocket import connect
from tests.support.camera import picture, rtsp_camera, write_clip
from tests.support.graphs import run_whole
from tests.support.serving import SHARDPIPE, serving, shardpipe
from tests.support.trees import write_pipeline
from tests.support.watching import WINDOW, assert_results_consistent, video_spec

PICTURES = [picture(number, is_moving=True) for number in range(40)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("video")
    write_clip(folder / "clip.mkv", PICTURES)
    (folder / "text.mp4").write_text("not a video")
    return folder


@pytest.fixture(scope="module")
def served(folder):
    pipeline = write_pipeline(folder, video_spec(folder))
    with serving(pipeline, "--nodes=2", "--splits=replicate") as running:
        yield running


@pytest.fixture
def infer(served, folder):
    return lambda *arguments: shardpipe("infer", f"--url={served.http}", *arguments, cwd=folder)


def as_input(pixels):
    return pixels.transpose(2, 0, 1)[np.newaxis].astype(np.float32) / 255


def test_every_frame_of_a_file_is_answered_in_order(infer, folder):
    done = infer("clip.mkv", "-o", "json")
    assert (done.returncode, done.stderr) == (0, "40 frames, 0 dropped.\n")
    results = [decode_result(line.encode()) for line in done.stdout.splitlines()]
    assert_results_consistent(results, folder)
    assert ["y" in outputs for _, outputs in results].index(True) == WINDOW - 1
    for pixels, (_, outputs) in zip(PICTURES, results, strict=True):
        expected = run_whole(folder / "encoder.onnx", {"x": as_input(pixels)})
        np.testing.assert_allclose(outputs["features"], expected["features"], atol=1e-5)


def test_results_are_printed_a_line_each_and_saved_a_file_each(infer, tmp_path):
    lines = infer("clip.mkv", "--save", tmp_path).stdout.splitlines()
    assert [line.split()[:2] for line in lines] == [["frame", str(n)] for n in range(40)]
    assert np.load(tmp_path / "00000039.npz")["y"].shape == (1, 5)


def test_a_camera_is_answered_as_it_sends_until_ctrl_c(served, folder):
    with rtsp_camera(login="me:s3cret") as camera:
        uri = f"rtsp://me:s3cret@{camera.address}/stream"
        command = [*SHARDPIPE, "infer", f"--url={served.http}", uri, "-o", "json"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            try:
                results = [decode_result(process.stdout.readline()) for _ in range(12)]
            finally:
                process.send_signal(signal.SIGINT)
                _, stderr = process.communicate(timeout=60)
    assert_results_consistent(results, folder)
    assert b"dropped." in stderr
    assert b"Traceback" not in stderr


def test_a_wrong_password_is_named_and_not_shown(infer):
    with rtsp_camera(login="me:s3cret") as camera:
        done = infer(f"rtsp://me:mistaken@{camera.address}/stream")
    assert done.returncode == 1
    assert "401 Unauthorized" in done.stderr
    assert "mistaken" not in done.stderr


@pytest.mark.parametrize(
    ("arguments", "error_text"),
    [
        (["text.mp4"], "Can't read text.mp4: Invalid data"),
        (["absent.mp4"], "Can't read absent.mp4: No such file"),
        (["clip.mkv", "clip.mkv"], "has to be the only input"),
        (["clip.mkv", "--name=other"], "There is no model 'other'"),
        (["--source=door"], "There is no source 'door'. The spec names none."),
    ],
)
def test_a_mistake_is_named(infer, arguments, error_text):
    done = infer(*arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert error_text in done.stderr


async def test_a_web_page_cannot_open_the_socket(served):
    url, _ = served.client.websocket_target(served.name)
    with pytest.raises(UnavailableError, match="answered 400"):
        async with connect(url, {"Origin": "http://page.example"}):
            pass


def test_a_plain_input_is_repeated_until_the_window_is_full(infer):
    done = infer("-o", "json")
    assert f"Sending this {WINDOW} times" in done.stderr
    assert '"name":"y"' in done.stdout


def test_commands_with_one_sequence_id_make_one_sequence(infer):
    answers = [infer("--sequence-id=mine", "-o", "json").stdout for _ in range(WINDOW)]
    assert ['"name":"y"' in answer for answer in answers] == [False] * (WINDOW - 1) + [True]
