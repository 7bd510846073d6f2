"""The status of an InferencePipeline: what the operator writes, and `shardpipe status` reads."""

from typing import Annotated, Literal

from msgspec import Meta

from shardpipe.api.source import SourceStatus
from shardpipe.api.value import Value

Phase = Literal["Starting", "Ready", "Updating", "Degraded", "Unavailable"]
ConditionType = Literal["Ready", "Available", "Progressing", "Degraded"]
NodeState = Literal[
    "Serving", "Idle", "Recording", "Starting", "Leaving", "Lost", "Failing", "Unused"
]


class StatusCondition(Value, frozen=True):
    """One aspect of the pipeline's state."""

    type: Annotated[
        ConditionType,
        Meta(
            description="Ready: a real inference has passed through this very spec. "
            "Available: requests are answered, if only by an earlier spec. "
            "Progressing: a change is under way. Degraded: something needs attention."
        ),
    ]
    status: Annotated[Literal["True", "False"], Meta(description="Whether it holds.")]
    reason: Annotated[str, Meta(description="Why, in one word.")]
    message: Annotated[str, Meta(description="Why, for people.")]
    observed_generation: Annotated[int, Meta(description="The generation that it is about.")]
    last_transition_time: Annotated[str, Meta(description="When status last changed.")]


class PlanBrief(Value, frozen=True):
    """The plan in use. A gateway serves all of it at /plan."""

    id: Annotated[str, Meta(description="Changes when the shards or their nodes do.")]
    splits: Annotated[tuple[str, ...], Meta(description="The splits that it uses.")]
    nodes: Annotated[int, Meta(description="How many nodes hold a shard.")]
    throughput: Annotated[str, Meta(description="Predicted requests per second.")]
    latency: Annotated[str, Meta(description="Predicted time for one request.")]


class NodeStatus(Value, frozen=True, omit_defaults=True):
    """What one node does for the pipeline."""

    name: Annotated[str, Meta(description="The node's name.")]
    state: Annotated[NodeState, Meta(description="What its worker is doing.")]
    message: Annotated[str, Meta(description="What it holds, or why it holds nothing.")] = ""
    pod: Annotated[str, Meta(description="The worker's pod.")] = ""
    memory: Annotated[str, Meta(description="The predicted peak, and the budget.")] = ""
    restarts: Annotated[int, Meta(description="How often the worker has ended.")] = 0
    last_exit: Annotated[str, Meta(description="Why it last did.")] = ""


class PipelineStatus(Value, frozen=True, omit_defaults=True):
    """What the operator last saw. It is written only when it changes."""

    observed_generation: Annotated[int, Meta(description="The generation that it is about.")]
    phase: Annotated[Phase, Meta(description="The conditions in one word.")]
    reason: Annotated[str, Meta(description="The cause of the phase, in one word.")]
    message: Annotated[str, Meta(description="The cause of the phase, and the way out.")]
    conditions: Annotated[tuple[StatusCondition, ...], Meta(description="For programs to wait on.")]
    endpoint: Annotated[str, Meta(description="The HTTP address inside the cluster.")]
    workers: Annotated[str, Meta(description="Working workers, out of those there should be.")]
    gateways: Annotated[str, Meta(description="Ready gateways, out of those there should be.")]
    plan: Annotated[PlanBrief | None, Meta(description="The plan in use.")] = None
    nodes: Annotated[
        tuple[NodeStatus, ...], Meta(description="Each node that the selector matches.")
    ] = ()
    sources: Annotated[tuple[SourceStatus, ...], Meta(description="Each of spec.sources.")] = ()

    def condition(self, kind: ConditionType) -> StatusCondition | None:
        return next((found for found in self.conditions if found.type == kind), None)
