"""Gates, sequences and windows, and how a gateway assembles a request's outputs from tensors.

A tensor is absent for a request if no row passes its gate, or if its window has no result.
A shard with an absent input does not run, and its outputs are absent too.
"""

from msgspec import field

from shardpipe.api.value import Value
from shardpipe.units import MIB

ROWS = ":rows"
"""The name of a gate's row mask: an extra output that says which of a request's rows passed."""
MAX_SEQUENCES = 1024
MAX_HELD_BYTES = 128 * MIB
"""The limit for the windows of all sequences together."""
IDLE_SECONDS = 120.0  # A sequence is forgotten after this long without a request.


class Gate(Value, frozen=True, tag="gate"):
    """The program that passes a step only the rows that meet its condition and have every input.

    Its inputs are named by their tensor ids.
    """

    step: str
    passed: dict[str, str]
    """The tensor id behind each input of the step."""
    whole: tuple[str, ...]
    """The inputs that are passed whole, since the step can't take fewer of their rows."""
    rows: dict[str, str]
    """For each input that has already passed a gate, the tensor id of that gate's row mask."""
    scores: str | None = None  # The tensor id that the step's `when` tests, if it has one.
    classes: tuple[int, ...] = ()  # A row passes if the argmax of its scores is one of these.

    @property
    def digest(self) -> None:
        """A gate has no file in the model cache."""

    @property
    def tensor_ids(self) -> tuple[str, ...]:
        read = (*self.passed.values(), self.scores, *self.rows.values())
        return tuple(dict.fromkeys(filter(None, read)))


class Window(Value, frozen=True):
    """A sequence's last values of a tensor. Gateways keep them, so a worker's loss is harmless."""

    id: str
    """The same in two plans only if the values are computed in the same way."""
    step: str
    input: str  # The tensor id of the values to keep.
    output: str  # The tensor id of the last `size` values, stacked.
    size: int
    stride: int  # Once the window is full, every `stride`th value gives a result.


class Flow(Value, frozen=True):
    """The tensors that the gateway reads after it has sent a request's inputs."""

    sources: dict[str, tuple[str, ...]]
    """By output: the tensor ids of its branches. Each row comes from the first that has it."""
    rows: dict[str, str] = field(default_factory=dict)
    """For each tensor that has passed a gate, the tensor id of that gate's row mask."""
    decisions: dict[str, str] = field(default_factory=dict)
    """For each step with a condition, the tensor id of its gate's row mask."""
    windows: tuple[Window, ...] = ()  # In topological order.

    @property
    def tensor_ids(self) -> tuple[str, ...]:
        outputs = (one for tensor_ids in self.sources.values() for one in tensor_ids)
        windows = (window.input for window in self.windows)
        read = (*outputs, *self.rows.values(), *self.decisions.values(), *windows)
        return tuple(dict.fromkeys(read))

    @property
    def has_branches(self) -> bool:
        """Whether some requests skip some shards."""
        return bool(self.decisions or self.windows)

    @property
    def filling_requests(self) -> int:
        """After at most this many requests of a sequence, every window has given a result."""
        requests = period = 1  # `period` is the requests per value that reaches the next window.
        for window in self.windows:
            requests += (window.size - 1) * period
            period *= window.stride
        return requests


class SequenceInfo(Value, frozen=True):
    """A request's place in a sequence, as Triton's clients state it."""

    id: str
    is_start: bool = False
    """Whether the sequence's windows are emptied before this request."""
    is_end: bool = False
    """Whether the sequence is forgotten after it."""
    source: str | None = None
    """The source's name, if the sequence is the frames of one."""
    index: int | None = None
    """The client's count. An index that was seen before rewinds the sequence to just before it."""
