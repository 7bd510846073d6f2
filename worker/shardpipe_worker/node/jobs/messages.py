"""What a worker and its job process say to each other, as lines of JSON."""

import msgspec

from shardpipe.api.control import Failure, Progress
from shardpipe.api.plan import ModelPart
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.summary import StepSignature
from shardpipe.api.value import Value


class Calibrate(Value, frozen=True, tag=True):
    threads: int


class Calibration(Value, frozen=True):
    speed: float
    base_bytes: int
    disk_bytes_per_second: float


class FetchSteps(Value, frozen=True, tag=True):
    spec: PipelineSpec


class ProfileSteps(Value, frozen=True, tag=True):
    spec: PipelineSpec
    signatures: dict[str, StepSignature]
    memory_bytes: int
    threads: int


class BuildParts(Value, frozen=True, tag=True):
    parts: tuple[ModelPart, ...]
    ahead: tuple[ModelPart, ...] = ()
    """Those that a fallback would need."""


Job = Calibrate | FetchSteps | ProfileSteps | BuildParts


class Line(Value, frozen=True, omit_defaults=True):
    """What the child prints: progress, and at last a failure or else a result."""

    progress: Progress | None = None
    failure: Failure | None = None
    result: msgspec.Raw = msgspec.Raw(b"null")
