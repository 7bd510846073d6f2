"""What makes a tensor absent for a request: a gate that no row passes, or a window with no result.

A shard with an absent input does not run, and its outputs are absent too.
"""

from msgspec import field

from shardpipe.api.value import Value

ROWS = ":rows"
"""A gate's extra output: for each row of the request, whether it passed."""


class Gate(Value, frozen=True, tag="gate"):
    """Stands before a step, and lets through the rows that meet its condition and have every input.

    Its own inputs go by their wire names.
    """

    step: str
    passed: dict[str, str]
    """The wire behind each input of the step."""
    whole: tuple[str, ...]
    """The inputs of which the step can't take fewer rows."""
    rows: dict[str, str]
    """For a wire that has already passed a gate, that gate's `ROWS`."""
    scores: str | None = None
    classes: tuple[int, ...] = ()

    @property
    def digest(self) -> None:
        """It is a program without a file."""

    @property
    def tensor_ids(self) -> tuple[str, ...]:
        read = (*self.passed.values(), self.scores, *self.rows.values())
        return tuple(dict.fromkeys(filter(None, read)))


class Window(Value, frozen=True):
    """A stream's last values of a wire. The gateway keeps them, safe from a worker's loss."""

    id: str
    """The same in two plans only if the values are computed in the same way."""
    step: str
    input: str
    output: str
    size: int
    stride: int


class Flow(Value, frozen=True):
    """The gateway's part in a request, once it has sent the inputs."""

    sources: dict[str, tuple[str, ...]]
    """For each output, its wires. A row comes from the first that has it."""
    rows: dict[str, str] = field(default_factory=dict)
    """For those that have passed a gate, that gate's `ROWS`."""
    decisions: dict[str, str] = field(default_factory=dict)
    """For each step with a condition, its gate's `ROWS`."""
    windows: tuple[Window, ...] = ()
    """Each after those that feed it."""

    @property
    def tensor_ids(self) -> tuple[str, ...]:
        """All that the gateway reads."""
        outputs = (wire for tensor_ids in self.sources.values() for wire in tensor_ids)
        windows = (window.input for window in self.windows)
        read = (*outputs, *self.rows.values(), *self.decisions.values(), *windows)
        return tuple(dict.fromkeys(read))

    @property
    def has_branches(self) -> bool:
        """Whether some requests skip some shards."""
        return bool(self.decisions or self.windows)

    @property
    def filling_requests(self) -> int:
        """After at most this many requests of a stream, every window has given a result."""
        requests = period = 1
        for window in self.windows:
            requests += (window.size - 1) * period
            period *= window.stride
        return requests
