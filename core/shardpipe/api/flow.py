"""Gates, sequences and windows, and how a gateway assembles a request's outputs from tensors.

A tensor is absent for a request if no row passes its gate, or if its window has no result.
A shard with an absent input does not run, and its outputs are absent too.
"""

from msgspec import field

from shardpipe.api.value import Value
from shardpipe.units import MIB

ROWS = ":rows"
"""A gate's extra output: for each row of the request, whether it passed."""
MAX_SEQUENCES = 1024
MAX_HELD_BYTES = 128 * MIB
"""The limit for the windows of all sequences together."""
IDLE_SECONDS = 120.0


class Gate(Value, frozen=True, tag="gate"):
    """The program before a step that passes the rows which meet its condition and have every input.

    Its inputs are named by their tensor ids.
    """

    step: str
    passed: dict[str, str]
    """The tensor id behind each input of the step."""
    whole: tuple[str, ...]
    """The inputs that are passed whole, since the step can't take fewer of their rows."""
    rows: dict[str, str]
    """For a tensor that has already passed a gate, that gate's `ROWS`."""
    scores: str | None = None
    classes: tuple[int, ...] = ()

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
    input: str
    output: str
    size: int
    stride: int


class Flow(Value, frozen=True):
    """The tensors that the gateway reads after it has sent a request's inputs."""

    sources: dict[str, tuple[str, ...]]
    """For each output, its tensor ids. A row comes from the first tensor that has it."""
    rows: dict[str, str] = field(default_factory=dict)
    """For the tensors that have passed a gate, that gate's `ROWS`."""
    decisions: dict[str, str] = field(default_factory=dict)
    """For each step with a condition, its gate's `ROWS`."""
    windows: tuple[Window, ...] = ()
    """In topological order."""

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
        requests = period = 1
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
