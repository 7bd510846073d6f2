"""Sources that a pipeline captures itself, on real workers."""

import os
import subprocess

import numpy as np
import urllib3

from shardpipe.api.flow import SequenceInfo
from shardpipe.protocol.frame_result import decode_result
from shardpipe.runtime.sample_inputs import sample_inputs
from tests.cluster.driver import wait_for
from tests.support.camera import LEVELS, picture, rtsp_camera, write_clip
from tests.support.serving import SHARDPIPE, serving, shardpipe
from tests.support.trees import write_pipeline
from tests.support.watching import WINDOW, Subscriber, assert_results_consistent, video_spec


def state_of(served, state):
    return wait_for(lambda: [s for s in served.client.sources() if s.state == state], state)[0]


def test_roles_swap_and_a_node_is_lost_with_no_wrong_window(tmp_path):
    with rtsp_camera() as camera:
        sources = [{"name": "door", "uri": camera.uri, "node": "porch"}]
        pipeline = write_pipeline(tmp_path, video_spec(tmp_path, depth=6) | {"sources": sources})
        with serving(pipeline, "--nodes=3", "--splits=pipeline") as served:
            subscriber, usual = Subscriber(served.client, "door"), served.client.plan()
            subscriber.more()
            assert "porch" in served.nodes()

            camera.is_moving = True
            wait_for(lambda: served.client.sources()[0].recorder, "porch to become a recorder")
            assert sorted(served.nodes()) == ["node-0", "node-1"]
            assert (
                "Motion: porch is a recorder." in shardpipe("status", "--url", served.http).stdout
            )

            camera.is_moving = False
            wait_for(lambda: served.client.plan().id == usual.id, "porch to take work again")
            subscriber.more()

            camera.is_moving = True
            wait_for(lambda: "porch" not in served.nodes(), "porch to become a recorder")
            served.children()["node-0"].kill()
            wait_for(lambda: served.nodes() == ["node-1"], "node-1 to do all the work")
            assert_results_consistent(subscriber.more(), tmp_path)


def test_an_overloaded_source_drops_and_counts_frames_but_no_request(tmp_path):
    write_clip(tmp_path / "clip.mkv", map(picture, range(LEVELS)), rate=200)
    sources = [{"name": "belt", "uri": "clip.mkv", "node": "node-0"}]
    spec = video_spec(tmp_path, depth=12, channels=64) | {"sources": sources}
    with serving(write_pipeline(tmp_path, spec), "--nodes=1", "--threads=1") as served:
        subscriber = Subscriber(served.client, "belt")
        first = subscriber.more()[-1][0]
        inputs = sample_inputs(served.client.plan().inputs)
        answers = [
            served.client.infer(served.name, inputs, SequenceInfo("a")) for _ in range(WINDOW)
        ]
        assert np.isfinite(answers[-1]["y"]).all()

        results = subscriber.more(20)
        assert_results_consistent(results, tmp_path)
        assert results[-1][0].dropped > first.dropped
        metrics = urllib3.request("GET", f"http://{served.http}/metrics").data.decode()
        counted = metrics.partition('shardpipe_source_dropped_frames_total{source="belt"}')[2]
        assert float(counted.split()[0]) >= first.dropped


def test_a_camera_with_a_password_is_followed_again_after_an_outage(tmp_path):
    with rtsp_camera(login="me:p@ss/word") as camera:
        source = {"name": "back-door", "uri": f"rtsp://me@{camera.address}/", "node": "node-0"}
        sources = [source | {"passwordSecret": {"name": "camera"}}]
        pipeline = write_pipeline(tmp_path, video_spec(tmp_path) | {"sources": sources})
        env = os.environ | {"SHARDPIPE_SOURCE_PASSWORD_BACK_DOOR": "p@ss/word"}
        with serving(pipeline, "--nodes=1", env=env) as served:
            command = [*SHARDPIPE, "infer", f"--url={served.http}", "--source=back-door", "-ojson"]
            with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
                try:
                    results = [decode_result(process.stdout.readline()) for _ in range(8)]
                finally:
                    process.terminate()
            assert_results_consistent(results, tmp_path)

            camera.is_on = False
            assert camera.address in state_of(served, "Failing").message
            assert served.client.ready()
            subscriber = Subscriber(served.client, "back-door")
            before = served.client.sources()[0].frames
            camera.is_on = True
            results = [pair for pair in subscriber.more(20) if pair[0].frame >= before]
            assert_results_consistent(results, tmp_path)
            assert "y" not in results[0][1], "No window spans the outage."
            assert "p@ss" not in served.stderr


def test_two_cameras_that_see_motion_get_a_node_each(tmp_path):
    write_clip(tmp_path / "clip.mkv", (picture(n, is_moving=True) for n in range(LEVELS)), rate=10)
    sources = [{"name": name, "uri": "clip.mkv", "node": "hall"} for name in ("door", "yard")]
    pipeline = write_pipeline(tmp_path, video_spec(tmp_path) | {"sources": sources})
    with serving(pipeline, "--nodes=3", "--objective=latency") as served:
        subscribers = [Subscriber(served.client, name) for name in ("door", "yard")]
        node_sets = wait_for(lambda: served.client.plan().node_sets, "sets of nodes")
        assert sorted(node_sets.values()) == [("node-0",), ("node-1",)]
        for subscriber in subscribers:
            assert_results_consistent(subscriber.more(), tmp_path)
