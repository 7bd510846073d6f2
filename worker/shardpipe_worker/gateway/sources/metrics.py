"""The figures of sources. Every gateway reports the same, whichever takes the frames."""

from prometheus_client import Counter, Gauge

from shardpipe.api.source import SourceStatus

_FRAMES = Counter("shardpipe_source_frames", "Frames that a source has captured.", ["source"])
_DROPPED = Counter(
    "shardpipe_source_dropped_frames", "Frames that the pipeline had no room for.", ["source"]
)
_UP = Gauge("shardpipe_source_up", "Whether frames come from the camera.", ["source"])
_RECORDER = Gauge(
    "shardpipe_source_recorder", "Whether a source's node has handed over its shards.", ["source"]
)


def observe(before: SourceStatus, after: SourceStatus) -> None:
    # A worker that has restarted counts from 0 again.
    has_restarted = after.frames < before.frames or after.dropped < before.dropped
    _FRAMES.labels(after.name).inc(after.frames - (0 if has_restarted else before.frames))
    _DROPPED.labels(after.name).inc(after.dropped - (0 if has_restarted else before.dropped))
    _UP.labels(after.name).set(after.state == "Capturing")
    _RECORDER.labels(after.name).set(after.recorder)


def forget(source: str) -> None:
    for metric in (_FRAMES, _DROPPED, _UP, _RECORDER):
        metric.remove(source)
