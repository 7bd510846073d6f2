"""The spec of an InferencePipeline. The CRD and its documentation are generated from it."""

from typing import Annotated, Literal

from msgspec import Meta, field
from msgspec.structs import replace

from shardpipe.api.value import Value

GROUP = "shardpipe.dev"
VERSION = "v1alpha1"
KIND = "InferencePipeline"
PLURAL = "inferencepipelines"

ObjectiveName = Literal["throughput", "latency"]
SplitName = Literal[
    "replicate",
    "pipeline",
    "spatial",
    "channel",
    "filter",
    "dense-output",
    "dense-input",
    "sparse",
    "reload",
]
WireFormat = Literal["exact", "fp16"]
OperationName = Literal["image", "labels", "window", "opticalFlow", "pyramid"]

MAX_STEPS = 64
MAX_WINDOW = 1024
MAX_SOURCES = 32
_Name = Annotated[str, Meta(min_length=1, max_length=253)]
_Uri = Annotated[str, Meta(min_length=1, max_length=2048)]
_Positive = Annotated[int, Meta(ge=1)]
_Quantity = Annotated[str, Meta(max_length=32)]
_Pixels = Annotated[int, Meta(ge=1, le=16384)]
_PerChannel = Annotated[tuple[float, ...], Meta(min_length=1, max_length=3)]
_Shape = Annotated[tuple[Annotated[int, Meta(ge=0)], ...], Meta(max_length=16)]


class Section(Value, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A part of a hand-written file, in which an unknown field is an error."""


class SecretKey(Section, frozen=True):
    """One key of a Secret in the pipeline's namespace."""

    name: Annotated[_Name, Meta(description="The Secret's name.")]
    key: Annotated[_Name, Meta(description="The key that holds the token.")] = "token"


class Model(Section, frozen=True):
    """An ONNX model and where to fetch it."""

    uri: Annotated[
        _Uri,
        Meta(
            description="http(s)://..., hf://owner/repo/file or pvc://claim/file; locally, a path."
        ),
    ]
    sha256: Annotated[
        Annotated[str, Meta(pattern="^[0-9a-fA-F]{64}$", max_length=64)] | None,
        Meta(description="The SHA-256 that the file must have."),
    ] = None
    shapes: Annotated[
        dict[str, _Shape],
        Meta(max_length=64, description="Typical sizes of dynamic inputs, to plan for."),
    ] = field(default_factory=dict)
    token_secret: Annotated[
        SecretKey | None, Meta(description="A bearer token for the download of a private model.")
    ] = None


class Condition(Section, frozen=True):
    """The condition that selects the rows of a request for which a step runs."""

    argmax: Annotated[_Name, Meta(description="The scores to test, as step.output.")]
    classes: Annotated[
        tuple[Annotated[int, Meta(ge=0)], ...],
        Meta(
            min_length=1,
            max_length=4096,
            description="A row is selected if the index of its highest score is in this list.",
        ),
    ] = field(name="in")


class Step(Section, frozen=True):
    """One model or built-in operation."""

    name: Annotated[
        str,
        Meta(
            pattern="^[A-Za-z0-9][A-Za-z0-9_-]*$",
            max_length=63,
            description="The name by which other steps refer to this one's outputs.",
        ),
    ]
    model: Annotated[Model | None, Meta(description="The model to run. Give this or op.")] = None
    op: Annotated[
        OperationName | None, Meta(description="The built-in operation to run. Give this or model.")
    ] = None
    inputs: Annotated[
        dict[str, _Name],
        Meta(
            max_length=256,
            description="The tensor that feeds each input, as step.output. "
            "Inputs that are not listed become inputs of the pipeline.",
        ),
    ] = field(default_factory=dict)
    when: Annotated[
        Condition | None, Meta(description="Run only for the rows that meet this condition.")
    ] = None
    rate: Annotated[
        Annotated[float, Meta(ge=0, le=1)] | None,
        Meta(description="With when: the expected fraction of all requests that reach this step."),
    ] = None

    width: Annotated[_Pixels | None, Meta(description="image: tensor width. Default 224.")] = None
    height: Annotated[_Pixels | None, Meta(description="image: tensor height. Default 224.")] = None
    resize: Annotated[
        _Pixels | None,
        Meta(
            description="image: scale the shorter side to this, then crop the centre. "
            "By default the whole image is stretched to width and height."
        ),
    ] = None
    mean: Annotated[
        _PerChannel | None,
        Meta(description="image: subtracted per channel from values in 0..1. Default 0."),
    ] = None
    std: Annotated[
        _PerChannel | None, Meta(description="image: per-channel divisor, after mean. Default 1.")
    ] = None
    color: Annotated[
        Literal["RGB", "BGR", "grey"] | None, Meta(description="image: colour format. Default RGB.")
    ] = None
    layout: Annotated[
        Literal["NCHW", "NHWC"] | None, Meta(description="image: order of axes. Default NCHW.")
    ] = None
    decode_memory: Annotated[
        _Quantity | None,
        Meta(
            description="image: the memory reserved for decoding. "
            "An image that needs more is rejected. Default 56Mi."
        ),
    ] = None

    file: Annotated[
        _Uri | None,
        Meta(
            description="labels: the URI of the class names: one per line, a JSON list, "
            "or a Hugging Face config.json. Give this or names."
        ),
    ] = None
    names: Annotated[
        Annotated[tuple[_Name, ...], Meta(min_length=1, max_length=4096)] | None,
        Meta(description="labels: the class names, in order. Give this or file."),
    ] = None
    top: Annotated[
        _Positive | None,
        Meta(description="labels: how many classes to return, best first. Default 5."),
    ] = None
    softmax: Annotated[
        bool | None, Meta(description="labels: turn the scores into probabilities. Default true.")
    ] = None

    size: Annotated[
        Annotated[int, Meta(ge=1, le=MAX_WINDOW)] | None,
        Meta(description="window: how many of a sequence's latest values to stack. Required."),
    ] = None
    stride: Annotated[
        _Positive | None,
        Meta(description="window: once full, give a result for every Nth value. Default 1."),
    ] = None

    levels: Annotated[
        Annotated[int, Meta(ge=1, le=8)] | None,
        Meta(description="pyramid: the number of levels, of 1, 2, 4 ... time bins. Default 4."),
    ] = None


class Source(Section, frozen=True):
    """A camera whose frames are sent through the pipeline as one sequence."""

    name: Annotated[
        str,
        Meta(
            pattern="^[a-z0-9]([a-z0-9-]*[a-z0-9])?$",
            max_length=63,
            description="The name by which clients subscribe to its results.",
        ),
    ]
    uri: Annotated[
        _Uri, Meta(description="/dev/videoN, rtsp(s)://... or http(s)://...; locally, also a file.")
    ]
    node: Annotated[_Name, Meta(description="The node that captures and decodes the video.")]
    password_secret: Annotated[
        SecretKey | None, Meta(description="The password for the user name in uri.")
    ] = None
    device_resource: Annotated[
        Annotated[str, Meta(pattern="^[a-z0-9.-]+/[A-Za-z0-9_.-]+$", max_length=253)] | None,
        Meta(description="For /dev/videoN in a cluster: the device plugin's resource for it."),
    ] = None
    role_swap: Annotated[
        bool, Meta(description="Whether to move the node's shards to other nodes during motion.")
    ] = True


class Toleration(Section, frozen=True):
    """A taint that workers tolerate, as in a pod's spec."""

    key: Annotated[_Name | None, Meta(description="The taint's key. Omit to match all.")] = None
    operator: Annotated[
        Literal["Equal", "Exists"], Meta(description="Whether the value has to match.")
    ] = "Equal"
    value: Annotated[
        Annotated[str, Meta(max_length=63)] | None, Meta(description="The taint's value.")
    ] = None
    effect: Annotated[
        Literal["NoSchedule", "PreferNoSchedule", "NoExecute"] | None,
        Meta(description="The taint's effect. Omit to match all."),
    ] = None
    toleration_seconds: Annotated[
        int | None, Meta(description="How long a NoExecute taint is tolerated.")
    ] = None


class Nodes(Section, frozen=True):
    """Which nodes to use, and how much of each."""

    selector: Annotated[
        dict[str, Annotated[str, Meta(max_length=63)]],
        Meta(max_length=64, description="Labels that a node must have."),
    ] = field(default_factory=dict)
    tolerations: Annotated[
        tuple[Toleration, ...], Meta(max_length=64, description="Taints that workers tolerate.")
    ] = ()
    max: Annotated[_Positive | None, Meta(description="The maximum number of nodes to use.")] = None
    cpu: Annotated[
        str | int | float | None, Meta(description="Cores for each worker, such as 3 or 500m.")
    ] = None
    memory: Annotated[
        str | int | None,
        Meta(
            description="Each worker's memory budget, such as 600Mi: the peak resident memory "
            "of the process and its children, interpreter and mapped weights included."
        ),
    ] = None


class Gateway(Section, frozen=True):
    """The gateways, which serve the clients in a cluster."""

    replicas: Annotated[
        int, Meta(ge=1, le=8, description="How many gateways run, on different nodes if possible.")
    ] = 2
    token_secret: Annotated[
        SecretKey | None, Meta(description="A bearer token that clients must send.")
    ] = None


class PipelineSpec(Section, frozen=True):
    """What to serve, and from which nodes."""

    model: Annotated[Model | None, Meta(description="Shorthand for a single step.")] = None
    steps: Annotated[
        tuple[Step, ...],
        Meta(max_length=MAX_STEPS, description="The models and operations to run, as a DAG."),
    ] = ()
    outputs: Annotated[
        dict[str, str | tuple[str, ...]],
        Meta(
            max_length=256,
            description="The pipeline's outputs, each as step.output. "
            "By default, every output that no step reads.",
        ),
    ] = field(default_factory=dict)
    samples: Annotated[
        _Uri | None,
        Meta(
            description="An .npz file of typical requests, with an array for each input, on which "
            "to measure how often each `when` is met. A URI, as for a model."
        ),
    ] = None
    sources: Annotated[
        tuple[Source, ...],
        Meta(max_length=MAX_SOURCES, description="Cameras that feed the pipeline's one input."),
    ] = ()
    objective: Annotated[ObjectiveName, Meta(description="What to optimise.")] = "throughput"
    max_latency: Annotated[
        _Quantity | None,
        Meta(description="An upper bound on a throughput plan's latency, such as 900ms."),
    ] = None
    splits: Annotated[
        tuple[SplitName, ...],
        Meta(
            max_length=16,
            description="Splits to force, each on as many nodes as the model allows, even where "
            "that is slower. By default the planner chooses.",
        ),
    ] = ()
    wire: Annotated[
        WireFormat,
        Meta(
            description="fp16 rounds float32 tensors between workers, which halves their bytes "
            "and changes the answers a little. `shardpipe verify` shows by how much."
        ),
    ] = "exact"
    nodes: Annotated[Nodes, Meta(description="Which nodes to use, and how much of each.")] = field(
        default_factory=Nodes
    )
    gateway: Annotated[Gateway, Meta(description="The gateways that serve clients.")] = field(
        default_factory=Gateway
    )

    @property
    def all_steps(self) -> tuple[Step, ...]:
        """The steps, with the `model` shorthand expanded and the implicit windows added."""
        if self.model:
            return (Step(name="model", model=self.model),)
        return tuple(each for step in self.steps for each in _with_implicit_window(step))


def _with_implicit_window(step: Step) -> tuple[Step, ...]:
    """Optical flow gets its two frames from a window, so it has no state and can be replicated."""
    if step.op != "opticalFlow":
        return (step,)
    frames = Step(f"{step.name}:frames", None, "window", step.inputs, step.when, step.rate, size=2)
    return frames, replace(step, inputs={"x": f"{frames.name}.y"}, when=None, rate=None)
