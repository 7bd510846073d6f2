"""A plan: the shards, the nodes that hold each, the predicted figures and the fallbacks.

Between shards a tensor is named by its tensor id: `step.tensor` if a step makes it, `.name` if it
is an input of the pipeline.
"""

from __future__ import annotations

from typing import Literal

from msgspec import field

from shardpipe.api.cluster import Link
from shardpipe.api.flow import Flow, Gate
from shardpipe.api.graph_edits import GraphEdit
from shardpipe.api.spec import SplitName, Step, WireFormat
from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe.api.value import Value

PLAN_VERSION = 1
TRUNK = ""
"""The branch that every request takes."""


class ModelPart(Value, frozen=True, tag="model"):
    """The program that runs the operators start..stop-1 of a prepared graph."""

    digest: str  # Names the model's files in every node's cache.
    start: int
    stop: int
    inputs: tuple[TensorType, ...]
    outputs: tuple[str, ...]
    packed: bool
    """Whether ONNX Runtime may prepack the weights, which is faster and takes more memory."""
    edits: tuple[GraphEdit, ...] = field(default=(), name="rewritten")
    """If not empty, the model is built from these: one member's share of those operators."""


class OperationCall(Value, frozen=True, tag="operation"):
    """The program that runs a built-in operation."""

    step: Step
    digest: str | None


Residency = Literal["resident", "ahead", "inTurn", "byRow"]
"""When a chunk's weights are in memory.

That is always (resident), from the previous chunk on (ahead), only while the chunk runs (inTurn),
or only for the rows that a request looks up (byRow).
"""


class Chunk(Value, frozen=True):
    """The part of an offloaded program whose weights are in memory together."""

    part: ModelPart
    inputs: dict[str, str]
    outputs: dict[str, str]
    """Tensor ids, by the part's own names."""
    weights: Residency


class OffloadedProgram(Value, frozen=True, tag="turns"):
    """The program that runs operators start..stop-1 chunk by chunk. Its names are tensor ids."""

    digest: str  # Names the model's files in every node's cache.
    start: int
    stop: int
    chunks: tuple[Chunk, ...] = field(name="turns")
    outputs: tuple[str, ...]
    max_requests: int = field(name="mostRequests")
    """How many waiting requests may share one reading of each chunk's weights."""
    input_bytes: int
    """The limit on those requests' inputs together."""


Program = ModelPart | OffloadedProgram | OperationCall | Gate


class Shard(Value, frozen=True):
    """A program with its connections, which runs as a unit on one node."""

    id: str
    """Unique in a plan. Two plans share an id only if program, inputs and outputs are equal."""
    step: str
    first_layer: str
    last_layer: str
    program: Program
    inputs: dict[str, str]
    outputs: dict[str, str]
    """Tensor ids, by the program's own names."""
    weight_bytes: int
    memory_bytes: int
    """The most that loading and running it adds to a worker, weights included."""
    message_bytes: int
    """Its inputs and outputs for a typical request: what that request costs in credit."""
    offloaded_bytes: int = field(default=0, name="reloadedBytes")
    """The weights that are offloaded, and so read from disk for each run."""


class Replica(Value, frozen=True):
    """One copy of a stage, on a node or on a group of nodes."""

    nodes: tuple[str, ...]
    """The node of each of the stage's shards."""
    seconds: float
    """The time between two requests when it is kept busy."""
    members: tuple[str, ...] = ()  # The distinct names in `nodes`.


class StageSegment(Value, frozen=True):
    """How a group runs the layers start..stop-1 of a step. Workers need only its shards."""

    step: str
    start: int = field(name="first")
    stop: int
    first_layer: str
    last_layer: str
    members: tuple[int, ...]  # Indices into each replica's `members`.
    split: str | None  # None if the layers run whole, on one member.
    variant: str | None  # The key in `splits/registry.py`, where `split` is the name in the spec.
    shares: tuple[float, ...]  # Each member's share of the work.
    link: Link
    speed: float
    """The link and mean node speed that the split assumed, so the next plan can repeat it."""


class Stage(Value, frozen=True):
    """Shards that are replicated together. A request visits one replica of every stage."""

    shards: tuple[Shard, ...]
    replicas: tuple[Replica, ...]
    segments: tuple[StageSegment, ...] = ()  # Empty if each replica is one node.


class BatchPolicy(Value, frozen=True):
    """How many waiting requests a node may stack, to run one of its shards once for all."""

    shard: str
    min_size: int = field(name="least")
    max_size: int = field(name="most")
    input_bytes: int
    """The limit on those requests' inputs together."""
    memory_bytes: int
    """What such a run adds to the shard's `memory_bytes`."""
    once_factor: float  # The fixed time of a batch, as a multiple of one request's time.
    each_factor: float  # The time that each request adds, in the same unit.

    def factor(self, size: int) -> float:
        """The time for that many requests, as a multiple of the time for one alone."""
        return self.once_factor + self.each_factor * size


class PlanNode(Value, frozen=True):
    name: str
    shards: tuple[str, ...]
    memory_bytes: int
    """The predicted peak, with a full queue."""
    budget_bytes: int
    credit_bytes: int
    """The size of its queue: the tensors that may be on their way to it, or waiting on it."""
    utilization: float
    """The share of the time that it computes, at the predicted throughput."""
    seconds: float = 0
    """How long it computes for each typical request that comes to it."""
    batch: BatchPolicy | None = None
    """Only throughput and utilization allow for batching. Times are for a single request."""
    min_zero_share: dict[str, float] = field(default_factory=dict, name="leastZeros")
    """By receiving node: a tensor with at least this share of zeros is sent without them."""
    offloaded_bytes: int = field(default=0, name="reloadedBytes")
    branch_seconds: dict[str, float] = field(default_factory=dict)
    """If `seconds` is a mean over branches: the time that each adds to a request that takes it.

    A branch is named by what starts it: a step with a condition, or a window's output.
    """


class Prediction(Value, frozen=True):
    throughput: float  # Requests per second.
    latency_seconds: float
    """The time for one request that has the pipeline to itself."""
    is_medium_shared: bool = False
    """Whether the figures allow for all transfers sharing one capacity."""


class Plan(Value, frozen=True):
    version: int
    id: str
    """Depends on the shards, their nodes and the outputs, not on predictions or fallbacks."""
    splits: tuple[SplitName, ...]
    nodes: tuple[PlanNode, ...]
    """The nodes that hold a shard."""
    predicted: Prediction
    stages: tuple[Stage, ...]
    """Each shard comes after those that feed it."""
    inputs: tuple[SizedTensor, ...]
    outputs: tuple[TensorType, ...]
    flow: Flow
    idle_nodes: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    """Sentences for the user, such as why a node is idle."""
    fallbacks: dict[str, Plan | None] = field(default_factory=dict)
    """The plan for the loss of each of `nodes`. None where the rest can't hold the pipeline."""
    wire: WireFormat = "exact"
    node_sets: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """By source: the only nodes that its frames are routed to. Other requests may use any."""
    degraded_by: tuple[str, ...] = ()
    """For a plan with offloading: the previous plan's nodes that have been lost."""
    rates: dict[str, float] = field(default_factory=dict)
    """For steps that not every request reaches: the share that is planned for."""

    @property
    def degradation(self) -> str:
        """`degraded_by` as a sentence, or ""."""
        lost = ", ".join(self.degraded_by)
        return lost and f"Without {lost}, weights are reloaded from disk, which is slower."

    def node(self, name: str) -> PlanNode:
        return next(node for node in self.nodes if node.name == name)

    def receivers(self, node: str) -> set[str]:
        """The other nodes that `node` may have to send to."""
        held = {shard for one in self.nodes if one.name == node for shard in one.shards}
        shards = (shard for stage in self.stages for shard in stage.shards if shard.id in held)
        produced = {tensor_id for shard in shards for tensor_id in shard.outputs.values()}
        return {
            replica.nodes[index]
            for stage in self.stages
            for replica in stage.replicas
            # A request never passes from one replica of a stage to another.
            if node in replica.nodes or all(node not in other.nodes for other in stage.replicas)
            for index, shard in enumerate(stage.shards)
            if not produced.isdisjoint(shard.inputs.values())
        } - {node}


def model_parts(program: Program) -> tuple[ModelPart, ...]:
    if isinstance(program, OffloadedProgram):
        return tuple(chunk.part for chunk in program.chunks)
    return (program,) if isinstance(program, ModelPart) else ()


def input_tensor_id(name: str) -> str:
    return f".{name}"


def step_tensor_id(step: str, tensor: str) -> str:
    return f"{step}.{tensor}"
