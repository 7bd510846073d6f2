"""How a pipeline's sources are doing, and the plans for the roles that they give their nodes."""

from typing import Annotated, Literal

from msgspec import Meta

from shardpipe.api.plan import Plan
from shardpipe.api.value import Value

CaptureState = Literal["Connecting", "Capturing", "Failing"]


class SourceStatus(Value, frozen=True):
    """What one source is doing."""

    name: Annotated[str, Meta(description="The source's name.")]
    node: Annotated[str, Meta(description="The node that captures it.")]
    state: Annotated[CaptureState, Meta(description="Whether frames come from the camera.")]
    message: Annotated[str, Meta(description="Why they don't.")] = ""
    motion: Annotated[bool, Meta(description="Whether the camera sees motion.")] = False
    recorder: Annotated[
        bool, Meta(description="Whether its node has handed its shards to the others.")
    ] = False
    frames: Annotated[
        int, Meta(description="Frames captured. Rounded down to one digit, to spare writes.")
    ] = 0
    dropped: Annotated[
        int, Meta(description="Those that the pipeline had no room for. Rounded likewise.")
    ] = 0


class RolePlan(Value, frozen=True):
    moving: tuple[str, ...]
    """The sources that see motion, sorted."""
    plan: Plan | None
    """None if the pipeline's own plan stays."""
