"""The status of an InferencePipeline: what the operator writes, and `shardpipe status` reads."""

from typing import Annotated, Literal

from msgspec import Meta

from shardpipe.api.value import Value

Phase = Literal["Starting", "Ready", "Updating", "Degraded", "Unavailable"]
ConditionType = Literal["Ready", "Available", "Progressing", "Degraded"]
CaptureState = Literal["Connecting", "Capturing", "Failing"]
NodeState = Literal[
    "Serving", "Idle", "Recording", "Starting", "Leaving", "Lost", "Failing", "Unused"
]


class StatusCondition(Value, frozen=True):
    """One aspect of the pipeline's state."""

    type: Annotated[
        ConditionType,
        Meta(
            description="Ready: a real inference has succeeded on the current spec. "
            "Available: requests are answered, possibly by an earlier spec. "
            "Progressing: a change is in progress. Degraded: something needs attention."
        ),
    ]
    status: Annotated[Literal["True", "False"], Meta(description="Whether the condition holds.")]
    reason: Annotated[str, Meta(description="The cause, as one CamelCase word.")]
    message: Annotated[str, Meta(description="The cause, as a sentence.")]
    observed_generation: Annotated[int, Meta(description="The spec generation it describes.")]
    last_transition_time: Annotated[str, Meta(description="When status last changed.")]


class PlanBrief(Value, frozen=True):
    """The plan in use. A gateway serves the full plan at /plan."""

    id: Annotated[str, Meta(description="An id that changes with the shards or their nodes.")]
    splits: Annotated[tuple[str, ...], Meta(description="The splits that the plan uses.")]
    nodes: Annotated[int, Meta(description="How many nodes hold a shard.")]
    throughput: Annotated[str, Meta(description="Predicted requests per second.")]
    latency: Annotated[str, Meta(description="Predicted time for one request.")]


class NodeStatus(Value, frozen=True, omit_defaults=True):
    """What one node does for the pipeline."""

    name: Annotated[str, Meta(description="The node's name.")]
    state: Annotated[NodeState, Meta(description="What its worker is doing.")]
    message: Annotated[str, Meta(description="The node's shards, or why it has none.")] = ""
    pod: Annotated[str, Meta(description="The worker's pod.")] = ""
    memory: Annotated[str, Meta(description="The predicted peak memory, and the budget.")] = ""
    restarts: Annotated[int, Meta(description="How many times the worker has exited.")] = 0
    last_exit: Annotated[str, Meta(description="Why the worker last exited.")] = ""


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


class PipelineStatus(Value, frozen=True, omit_defaults=True):
    """The state that the operator last observed. It is written only when it changes."""

    observed_generation: Annotated[int, Meta(description="The spec generation it describes.")]
    phase: Annotated[Phase, Meta(description="A one-word summary of the conditions.")]
    reason: Annotated[str, Meta(description="The cause of the phase, in one word.")]
    message: Annotated[str, Meta(description="The cause of the phase, and how to fix it.")]
    conditions: Annotated[tuple[StatusCondition, ...], Meta(description="For `kubectl wait`.")]
    endpoint: Annotated[str, Meta(description="The HTTP address inside the cluster.")]
    workers: Annotated[str, Meta(description="Healthy workers, out of the desired number.")]
    gateways: Annotated[str, Meta(description="Ready gateways, out of the desired number.")]
    plan: Annotated[PlanBrief | None, Meta(description="The plan in use.")] = None
    nodes: Annotated[
        tuple[NodeStatus, ...], Meta(description="Each node that the selector matches.")
    ] = ()
    sources: Annotated[tuple[SourceStatus, ...], Meta(description="Each of spec.sources.")] = ()

    def condition(self, kind: ConditionType) -> StatusCondition | None:
        return next((found for found in self.conditions if found.type == kind), None)
