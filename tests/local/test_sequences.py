"""Windows on real workers, behind `shardpipe run`."""

import json
from functools import partial

import numpy as np
import pytest

from shardpipe.api.flow import MAX_SEQUENCES, SequenceInfo
from shardpipe.errors import InputError, UnavailableError
from tests.cluster.driver import wait_for
from tests.support.serving import serving, shardpipe
from tests.support.streaming import triton_stream
from tests.support.trees import WIDTH, write_pipeline
from tests.support.windows import Clip, window_spec, write_encoder


@pytest.fixture(scope="module")
def encoder(tmp_path_factory):
    return write_encoder(tmp_path_factory.mktemp("windows"))


@pytest.fixture(scope="module")
def pipeline(encoder):
    return write_pipeline(encoder.parent, window_spec(encoder))


@pytest.fixture(scope="module")
def served(pipeline):
    with serving(pipeline, "--nodes=3", "--splits=replicate") as running:
        yield running


def play(stream, clips, count, meanwhile=lambda: None):
    """Send the clips' next frames interleaved, without waiting, and then check every reply."""
    indices = {name: clip.more(count) for name, clip in clips.items()}
    sent = [(name, own[position]) for position in range(count) for name, own in indices.items()]
    for name, index in sent:
        stream.send(clips[name].frames[index], sequence_id=name)
    meanwhile()
    for name, index in sent:
        clips[name].check(index, stream.outputs())


def when_stalled(served, stream, frame_count, action):
    """Call `action` once the running workers have done all they can and a stopped one blocks.

    The count of requests in flight is then above zero, and the same in two polls. If the router
    gave the stopped worker no frame, all replies arrive instead.
    """
    in_flight = [0]

    def is_stalled():
        in_flight.append(served.metrics()["shardpipe_requests_under_way"])
        return in_flight[-1] == in_flight[-2] > 0 or stream.unread_replies() == frame_count

    try:
        wait_for(is_stalled, "frames to queue behind the stopped worker")
    finally:
        action()


def test_windows_keep_the_order_while_one_replica_lags(served, encoder):
    clips = {"left": Clip(encoder, 1), "right": Clip(encoder, 2)}
    assert len(served.nodes()) == 3
    with triton_stream(served.grpc, served.name) as stream:
        for node in served.nodes():
            lagging = served.children()[node]
            lagging.suspend()
            play(stream, clips, 20, partial(when_stalled, served, stream, 40, lagging.resume))


def test_windows_stay_right_through_one_loss_after_another_and_a_return(pipeline, encoder):
    clips = {"left": Clip(encoder, 3), "right": Clip(encoder, 4)}
    with (
        serving(pipeline, "--nodes=3", "--splits=replicate") as served,
        triton_stream(served.grpc, served.name) as stream,
    ):
        workers = served.children()
        play(stream, clips, 10)
        # Stopped first, so that it is sure to take frames with it.
        workers["node-0"].suspend()
        play(stream, clips, 30, partial(when_stalled, served, stream, 60, workers["node-0"].kill))
        workers["node-1"].suspend()
        play(stream, clips, 30)
        wait_for(lambda: served.nodes() == ["node-2"], "a plan for one node")
        workers["node-1"].resume()
        wait_for(lambda: play(stream, clips, 10) or len(served.nodes()) == 2, "node-1 to return")
        workers["node-2"].suspend()
        play(stream, clips, 30, workers["node-2"].kill)


def test_frames_that_are_sent_again_with_their_index_count_once(served, encoder):
    clip = Clip(encoder, 5)
    clip.more(30)
    with triton_stream(served.grpc, served.name) as stream:
        for index in [*range(20), *range(9, 25), *range(24, 30)]:
            stream.send(clip.frames[index], sequence_id=5, parameters={"sequence_index": index})
            clip.check(index, stream.outputs())


def test_a_refused_frame_is_left_out_of_its_sequence(served, encoder):
    clip, sequence = Clip(encoder, 6), SequenceInfo("refused")
    for index in clip.more(8):
        clip.check(index, served.client.infer(served.name, clip.frames[index], sequence))
        with pytest.raises(InputError, match="Keep one size"):
            served.client.infer(served.name, {"x": np.zeros((2, WIDTH), np.float32)}, sequence)


def test_bench_fills_the_windows_and_allows_for_their_stride(served):
    done = shardpipe("bench", "--url", served.http, "--seconds=0", "-o", "json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["answers"]["requests"] > 0


def test_sequences_beyond_the_limit_are_refused_until_one_ends(served, encoder):
    clip = Clip(encoder, 7)
    frame = clip.frames[clip.more(1)[0]]
    with triton_stream(served.grpc, served.name) as stream:
        for number in range(MAX_SEQUENCES):
            stream.send(frame, sequence_id=f"many-{number}")
        replies = [stream.reply() for _ in range(MAX_SEQUENCES)]
        with pytest.raises(UnavailableError, match=f"{MAX_SEQUENCES} streams are open"):
            served.client.infer(served.name, frame, SequenceInfo("late"))
        opened = [n for n, reply in enumerate(replies) if not isinstance(reply, Exception)]
        for number in opened[:20]:
            stream.send(frame, sequence_id=f"many-{number}", sequence_end=True)
            stream.outputs()
    clip.check(0, served.client.infer(served.name, frame, SequenceInfo("late")))
