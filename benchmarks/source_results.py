"""The results of the camera benchmarks."""

from shardpipe.api.value import Value
from shardpipe.verify.load_generator import Tally


class Swap(Value, frozen=True):
    model: str
    cores: float | None
    hand_over_seconds: tuple[float, ...]
    """From the first frame with motion until a plan without the camera's node is in use."""
    take_back_seconds: tuple[float, ...]
    """From the end of the quiet time until the node has work again."""
    gap_seconds: float
    """The longest time between two results."""
    answers: Tally


class Flood(Value, frozen=True):
    model: str
    cores: float | None
    seconds: float
    frames: int
    dropped: int
    spacing: tuple[int, int]
    """The gap between the numbers of answered frames: the 1st and the 99th percentile."""
    delay_seconds: tuple[float, ...]
    """From capture to the subscriber: the median of each quarter of the run."""
    longest_delay_seconds: float
    memory_bytes: dict[str, tuple[float, ...]]
    """Resident memory, with child processes: the median of each quarter."""
    answers: Tally
