"""The body of `/overview`: everything that the dashboard shows. The page polls it every second."""

import asyncio
import time
from collections import defaultdict, deque

from msgspec import field
from prometheus_client import REGISTRY

from shardpipe.api.plan import OperationCall, Plan, Prediction, input_tensor_id
from shardpipe.api.tensor import Datatype, SizedTensor
from shardpipe.api.value import Value
from shardpipe.diagram.drawing import svg_fragment
from shardpipe.protocol.request import describe
from shardpipe_worker.gateway.frontend.backend import Backend

_CHANNELS = (1, 3)  # An input is taken for an image if it has this many channels (grey or RGB),
_MIN_SIDE = 8  # and its height and width are at least this many pixels.
_PIXEL_TYPES = ("UINT8", "FP16", "FP32", "FP64")
_WIDTHS = range(280, 1601)  # The widths at which the diagram may be drawn, in pixels.
_DEFAULT_WIDTH = 960

_KEPT_SAMPLES = 125  # One is taken every second.
_SMOOTHED_SAMPLES = 5
"""Rates are averaged over this many samples: a slow pipeline answers less than once a second."""

_REQUESTS = "shardpipe_requests_total"
_DURATION = "shardpipe_request_duration_seconds_sum"
_WAITING = "shardpipe_requests_waiting"
_IN_FLIGHT = "shardpipe_requests_under_way"


class TrafficStats(Value, frozen=True):
    rates: tuple[float, ...]  # Answers per second, for each of the last seconds.
    latency_seconds: float | None  # The mean over the latest answers. None if there were none.
    answered: int
    failed: int
    waiting: int
    in_flight: int = field(name="underWay")


class ImageInput(Value, frozen=True):
    """The format in which the dashboard must send an image to the pipeline."""

    name: str
    datatype: Datatype
    """With BYTES, the browser sends the file itself. Otherwise it builds the tensor."""
    shape: tuple[int, ...]
    is_channels_first: bool = True


class PlanChangeView(Value, frozen=True):
    age_seconds: float
    """An age rather than a timestamp, since the clock of a board without a network may be wrong."""
    cause: str
    reason: str
    plan_id: str
    node_count: int
    throughput: float


class PlanView(Value, frozen=True):
    id: str
    splits: tuple[str, ...]
    predicted: Prediction
    svg: str
    nodes: dict[str, int]  # How many are serving, idle and lost.
    inputs: tuple[str, ...]
    image: ImageInput | None  # None unless the pipeline takes a single image.
    has_windows: bool


class Overview(Value, frozen=True):
    name: str
    is_ready: bool
    notice: str | None  # Why requests are refused, or else news of the latest rollout.
    traffic: TrafficStats
    changes: tuple[PlanChangeView, ...]
    plan: PlanView | None


def overview(name: str, backend: Backend, traffic: TrafficStats, width: str) -> Overview:
    """Build the overview. `width` is the width in pixels that the browser wants for the diagram."""
    snapshot, now, view = backend.snapshot(), time.monotonic(), None
    if scene := snapshot.scene:
        plan = scene.plan
        view = PlanView(
            id=plan.id,
            splits=plan.splits,
            predicted=plan.predicted,
            svg=svg_fragment(scene, _parse_width(width)),
            nodes=scene.node_counts(),
            inputs=tuple(f"{t.type.name} ({describe(t.type)})" for t in plan.inputs),
            image=_image_input(plan),
            has_windows=any(step.op == "window" for step in scene.spec.all_steps),
        )
    changes = tuple(
        PlanChangeView(now - c.at, c.cause, c.reason, c.plan_id, c.node_count, c.throughput)
        for c in snapshot.changes
    )
    unready = backend.unready_reason
    return Overview(name, unready is None, unready or snapshot.notice, traffic, changes, view)


def _parse_width(text: str) -> int:
    try:
        return min(max(int(text), _WIDTHS[0]), _WIDTHS[-1])
    except ValueError:
        return _DEFAULT_WIDTH


def _image_input(plan: Plan) -> ImageInput | None:
    if len(plan.inputs) != 1:
        return None
    (tensor,) = plan.inputs
    name, datatype = tensor.type.name, tensor.type.datatype
    if _is_read_by_image_step(plan, input_tensor_id(name)):
        return ImageInput(name, datatype, (1,))
    if datatype not in _PIXEL_TYPES or not (shape := _single_image_shape(tensor)):
        return None
    first, middle, last = shape[-3:]
    if first in _CHANNELS and min(middle, last) >= _MIN_SIDE:
        return ImageInput(name, datatype, shape)
    if last in _CHANNELS and min(first, middle) >= _MIN_SIDE:
        return ImageInput(name, datatype, shape, is_channels_first=False)
    return None


def _is_read_by_image_step(plan: Plan, tensor_id: str) -> bool:
    return any(
        isinstance(shard.program, OperationCall)
        and shard.program.step.op == "image"
        and tensor_id in shard.inputs.values()
        for stage in plan.stages
        for shard in stage.shards
    )


def _single_image_shape(tensor: SizedTensor) -> tuple[int, ...] | None:
    """Return the shape for one image: three axes, or four if the first may be 1. Else None."""
    shape, declared = tensor.typical_shape, tensor.type.shape
    if len(shape) == 4 and not (declared and isinstance(declared[0], int) and declared[0] != 1):
        return 1, *shape[1:]
    return shape if len(shape) == 3 else None


class TrafficSampler:
    """Keeps this gateway's last two minutes of requests, sampled from its metrics."""

    def __init__(self) -> None:
        self._samples = deque([_sample()], _KEPT_SAMPLES)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(1)
            self._samples.append(_sample())

    def stats(self) -> TrafficStats:
        samples, now = list(self._samples), _sample()
        intervals = [
            (samples[max(0, index - _SMOOTHED_SAMPLES)], samples[index])
            for index in range(1, len(samples))
        ]
        earlier = samples[max(0, len(samples) - 2 * _SMOOTHED_SAMPLES)]  # For the mean latency.
        answers = now["ok"] - earlier["ok"]
        rates = ((b["ok"] - a["ok"]) / (b["time"] - a["time"]) for a, b in intervals)
        return TrafficStats(
            rates=tuple(round(rate, 3) for rate in rates),
            latency_seconds=(now[_DURATION] - earlier[_DURATION]) / answers if answers else None,
            answered=int(now["ok"]),
            failed=int(now[_REQUESTS] - now["ok"] - now["cancelled"]),
            waiting=int(now[_WAITING]),
            in_flight=int(now[_IN_FLIGHT]),
        )


def _sample() -> defaultdict[str, float]:
    """Return each metric's sum over its labels, the requests of each outcome, and the "time"."""
    totals = defaultdict(float, time=time.monotonic())
    registry = REGISTRY.restricted_registry([_REQUESTS, _DURATION, _WAITING, _IN_FLIGHT])
    for metric in registry.collect():
        for sample in metric.samples:
            totals[sample.name] += sample.value
            if sample.name == _REQUESTS:
                totals[sample.labels["outcome"]] += sample.value
    return totals
