"""The messages between a worker and a job's child process, sent as lines of JSON."""

import msgspec

from shardpipe.api.control import Failure, Progress
from shardpipe.api.plan import ModelPart
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.summary import StepSignature
from shardpipe.api.value import Value


class Calibrate(Value, frozen=True, tag=True):
    node: str
    memory_bytes: int
    threads: int


class FetchSteps(Value, frozen=True, tag=True):
    spec: PipelineSpec


class ProfileSteps(Value, frozen=True, tag=True):
    spec: PipelineSpec
    signatures: dict[str, StepSignature]
    memory_bytes: int
    threads: int


class BuildParts(Value, frozen=True, tag=True):
    parts: tuple[ModelPart, ...]
    ahead: tuple[ModelPart, ...] = ()  # For fallbacks. Built only if that takes little disk.


Job = Calibrate | FetchSteps | ProfileSteps | BuildParts


class JobUpdate(Value, frozen=True, omit_defaults=True):
    """One line from the child: progress, or finally a failure or a result."""

    progress: Progress | None = None
    failure: Failure | None = None
    result: msgspec.Raw = msgspec.Raw(b"null")
