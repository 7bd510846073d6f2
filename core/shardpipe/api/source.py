"""The status of a pipeline's sources, and the plans to use while they see motion."""

from typing import Annotated, Literal

from msgspec import Meta

from shardpipe.api.plan import Plan
from shardpipe.api.value import Value

CaptureState = Literal["Connecting", "Capturing", "Failing"]


class SourceStatus(Value, frozen=True):
    """The status of one source."""

    name: Annotated[str, Meta(description="The source's name.")]
    node: Annotated[str, Meta(description="The node that captures it.")]
    state: Annotated[CaptureState, Meta(description="Whether the camera delivers frames.")]
    message: Annotated[str, Meta(description="Why the camera delivers no frames.")] = ""
    motion: Annotated[bool, Meta(description="Whether the camera sees motion.")] = False
    recorder: Annotated[
        bool, Meta(description="Whether its node's shards have moved to other nodes.")
    ] = False
    frames: Annotated[
        int,
        Meta(description="Frames captured, rounded down to one significant digit to save writes."),
    ] = 0
    dropped: Annotated[
        int,
        Meta(description="Frames dropped because the pipeline was busy, rounded in the same way."),
    ] = 0


class RolePlan(Value, frozen=True):
    """The plan to serve while a given set of sources sees motion."""

    moving: tuple[str, ...]
    """The sources that see motion, sorted."""
    plan: Plan | None
    """None if the pipeline's usual plan stays in use."""
