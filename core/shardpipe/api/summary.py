"""What the planner knows of a pipeline's steps: sizes and times, never weights."""

from msgspec import field

from shardpipe.api.graph_metadata import GraphMetadata
from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe.api.value import Value

BATCH_SIZES = (2, 8)
"""The numbers of requests for which layers are timed, besides one."""


class StepSignature(Value, frozen=True):
    """A step's inputs, outputs and weights, as its files state them before anything runs."""

    digest: str | None
    """Names the step's files in every node's cache. None for an operation without a file."""
    inputs: tuple[TensorType, ...]
    outputs: tuple[TensorType, ...]
    weight_bytes: int = 0
    largest_operator: str = ""
    largest_operator_bytes: int = 0
    """The operator with the largest weights, and their size."""
    random_operators: tuple[str, ...] = ()  # Those whose results differ from run to run.
    largest_whole_operator: str = ""
    largest_whole_operator_bytes: int = 0
    """The largest of the operators whose weights no split can divide, and its weights' size."""


class LayerCost(Value, frozen=True):
    """What one layer takes for a typical request, with its weights either mapped or prepacked."""

    seconds: float
    kept_bytes: int
    """Memory held for as long as the layer is loaded, beyond its weights."""
    load_bytes: int
    """Further memory, only while it loads."""
    run_bytes: int
    """Further memory, only while it runs, beyond its inputs and outputs."""
    staged_bytes: int = 0
    """Temporary copies of weights that ONNX Runtime has yet to prepack. They last until the whole
    shard has loaded, so they add up over its layers, whereas only the largest `load_bytes` counts.
    """
    batch_factors: tuple[float, float] = BATCH_SIZES
    """The time for each of `BATCH_SIZES`, in multiples of `seconds`. The default means no gain."""


class Layer(Value, frozen=True):
    """A run of operators that is never cut. A shard may end after any layer."""

    name: str
    start: int
    stop: int
    """The operators start..stop-1, in the order of the prepared graph."""
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    """The tensors that enter and leave the layer, as keys of `StepSummary.tensors`."""
    weights: tuple[str, ...]
    """Keys of `StepSummary.weights`. Several layers may name one."""
    mapped: LayerCost
    """With the weights used in place, as mapped from disk."""
    packed: LayerCost | None
    """With the weights prepacked by ONNX Runtime. None if that was not measured."""
    keeps_rows: bool = False
    """Whether requests that are stacked on axis 0 provably get the answers they would alone."""


class StepSummary(Value, frozen=True):
    name: str
    signature: StepSignature = field(name="outline")
    layers: tuple[Layer, ...]  # A built-in operation is one layer.
    tensors: dict[str, SizedTensor]
    weights: dict[str, int]  # Each weight's size in bytes, by name.
    metadata: GraphMetadata | None = field(default=None, name="sketch")
    """The graph that splits rewrite. A built-in operation has none."""
    has_arena: bool = True
    """Whether its tensors are in ONNX Runtime's memory pool. A built-in operation's are not."""


class PipelineSummary(Value, frozen=True):
    steps: tuple[StepSummary, ...]  # In topological order.
    speed: float
    """The `Node.speed` of the node on which the times were measured."""
    rates: dict[str, float] = field(default_factory=dict)
    """For steps with a condition: the share of all requests that were seen to reach them."""
