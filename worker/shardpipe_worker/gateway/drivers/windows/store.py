"""The windows of each sequence, filled in request order however values arrive. No I/O.

A request keeps its windows' results until it ends, so a replay changes no window.
"""

import secrets
import time
from bisect import insort
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from shardpipe.api.flow import IDLE_SECONDS, MAX_HELD_BYTES, MAX_SEQUENCES, SequenceInfo, Window
from shardpipe.arrays import Array, size_bytes
from shardpipe.errors import InputError, ShardpipeError, UnavailableError
from shardpipe.units import MIB, format_bytes, format_seconds

_SPARE_VALUES, _SPARE_BYTES = 64, MIB
"""The history that a window keeps beyond its size, so that indexed requests can be resent."""

WindowResult = tuple[Array, ...] | ShardpipeError | None
"""What a window gives a request: the values to stack, an error, or no result."""


@dataclass(eq=False)
class Slot:
    """One request's place in its sequence."""

    sequence: "SequenceState"
    number: int  # The gateway's count, in order of arrival.
    index: int | None  # The client's own count, if it gave one.
    offered: dict[str, Array | None] = field(default_factory=dict)
    """Values that wait for those of earlier requests, by `Window.id`."""
    results: dict[str, WindowResult] = field(default_factory=dict)


@dataclass(slots=True)
class WindowEntry:
    array: Array
    index: int | None
    key: int = field(default_factory=lambda: secrets.randbits(63))
    """Identifies the entry among gateways."""
    is_copied: bool = False  # Whether it has been sent to the peer gateways.


@dataclass
class WindowBuffer:
    """The contents of one window for one sequence."""

    window: Window
    entries: deque[WindowEntry] = field(default_factory=deque)
    count: int = 0
    """How many values have been added, including those that have left."""
    queue: list[Slot] = field(default_factory=list)  # The requests without a result, in order.
    last_resolved: int = -1  # The number of the last request that has a result.

    @property
    def held_bytes(self) -> int:
        return sum(size_bytes(entry.array) for entry in self.entries)


@dataclass(eq=False)
class SequenceState:
    id: str
    seen_at: float
    buffers: dict[str, WindowBuffer] = field(default_factory=dict)
    next_number: int = 0
    open_slots: int = 0  # Its requests that have not ended.

    @property
    def held_bytes(self) -> int:
        return sum(buffer.held_bytes for buffer in self.buffers.values())


Resolved = list[tuple[Slot, Window]]
"""The requests for which a call has produced a result, each with the window."""


class WindowStore:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.held_bytes = 0
        self._clock = clock
        self._sequences: dict[str, SequenceState] = {}

    def __len__(self) -> int:
        return len(self._sequences)

    def names(self) -> list[str]:
        return list(self._sequences)

    def find(self, name: str) -> SequenceState | None:
        return self._sequences.get(name)

    def idle_seconds(self, sequence: SequenceState) -> float:
        return 0 if sequence.open_slots else self._clock() - sequence.seen_at

    def replace(self, name: str, buffers: list[WindowBuffer], idle_seconds: float) -> None:
        """Adopt another gateway's windows for a sequence. That gateway has enforced the limits."""
        if known := self._sequences.get(name):
            self._forget(known)
        else:
            self.expire()
        if buffers:
            by_id = {buffer.window.id: buffer for buffer in buffers}
            self._sequences[name] = SequenceState(name, self._clock() - idle_seconds, by_id)
            self.held_bytes += self._sequences[name].held_bytes

    def open(self, info: SequenceInfo) -> Slot:
        """Give a request the next place in its sequence. Every slot has to be closed."""
        known = self._sequences.get(info.id)
        if known and (info.is_start or self._is_idle(known)):
            self._forget(known)
        sequence = self._sequences.get(info.id) or self._begin(info.id)
        slot = Slot(sequence, sequence.next_number, info.index)
        sequence.next_number += 1
        sequence.open_slots += 1
        if info.is_end:
            self._forget(sequence)
        return slot

    def enqueue(self, slot: Slot, windows: Iterable[Window]) -> None:
        """Make later requests wait for this one's values, in the windows of its plan."""
        buffers, wanted = slot.sequence.buffers, {window.id: window for window in windows}
        for name in [name for name in buffers if name not in wanted and not buffers[name].queue]:
            self.held_bytes -= buffers.pop(name).held_bytes
        for name, window in wanted.items():
            buffer = buffers.setdefault(name, WindowBuffer(window))
            if slot.number <= buffer.last_resolved:
                slot.results.setdefault(name, None)  # Too late: a later request has its result.
            elif slot not in buffer.queue:
                insort(buffer.queue, slot, key=lambda other: other.number)

    def offer(self, slot: Slot, window: Window, value: Array | None) -> Resolved:
        """Add a value once all earlier ones are in. An absent value leaves the window as it is."""
        if window.id in slot.results:
            return [(slot, window)]
        slot.offered.setdefault(window.id, value)
        return self._advance(slot.sequence.buffers[window.id])

    def close(self, slot: Slot) -> Resolved:
        """End a request. Windows that have not got its value by now go on without it."""
        sequence, resolved = slot.sequence, []
        for buffer in sequence.buffers.values():
            if slot in buffer.queue:
                buffer.queue.remove(slot)
                resolved += self._advance(buffer)
        sequence.open_slots -= 1
        sequence.seen_at = self._clock()
        # With no request left, keep a sequence only if it has windows and has not been ended.
        if not sequence.open_slots and not (sequence.buffers and self._is_registered(sequence)):
            self._forget(sequence)
        return resolved

    def expire(self) -> None:
        for idle in [idle for idle in self._sequences.values() if self._is_idle(idle)]:
            self._forget(idle)

    def _begin(self, name: str) -> SequenceState:
        self.expire()
        if len(self._sequences) >= MAX_SEQUENCES:
            raise UnavailableError(f"{MAX_SEQUENCES} streams are open. {_ADVICE}")
        sequence = self._sequences[name] = SequenceState(name, self._clock())
        return sequence

    def _is_registered(self, sequence: SequenceState) -> bool:
        return self._sequences.get(sequence.id) is sequence

    def _is_idle(self, sequence: SequenceState) -> bool:
        return self.idle_seconds(sequence) > IDLE_SECONDS

    def _forget(self, sequence: SequenceState) -> None:
        """Remove a sequence. Its requests in flight keep the windows until they end."""
        if self._is_registered(sequence):
            del self._sequences[sequence.id]
        if not sequence.open_slots:
            self.held_bytes -= sequence.held_bytes
            sequence.buffers.clear()

    def _advance(self, buffer: WindowBuffer) -> Resolved:
        """Append the offered values in request order, up to the first that has not come."""
        name, resolved = buffer.window.id, []
        while buffer.queue and name in buffer.queue[0].offered:
            slot = buffer.queue.pop(0)
            value = slot.offered.pop(name)
            if slot.index is not None:
                self._rewind(buffer, slot.index)
            slot.results[name] = None if value is None else self._append(buffer, value, slot.index)
            buffer.last_resolved = slot.number
            resolved.append((slot, buffer.window))
        return resolved

    def _rewind(self, buffer: WindowBuffer, index: int) -> None:
        """Undo what requests of this index and later ones have added."""
        entries = buffer.entries
        while entries and entries[-1].index is not None and entries[-1].index >= index:
            self.held_bytes -= size_bytes(entries.pop().array)
            buffer.count -= 1
        if len(entries) < buffer.window.size - 1:
            buffer.count = len(entries)  # Older values are gone, so the window fills again.

    def _append(self, buffer: WindowBuffer, value: Array, index: int | None) -> WindowResult:
        window, entries = buffer.window, buffer.entries
        if entries and (shape := entries[-1].array.shape) != value.shape:
            return InputError(
                f"Step {window.step!r} holds values of shape {list(shape)} for this "
                f"stream, but got {list(value.shape)}. Keep one size, or set sequence_start."
            )
        spare = min(_SPARE_VALUES, _SPARE_BYTES // max(1, size_bytes(value)))
        is_full = len(entries) >= window.size + (0 if index is None else spare)
        added_bytes = size_bytes(value) - (size_bytes(entries[0].array) if is_full else 0)
        if self.held_bytes + added_bytes > MAX_HELD_BYTES:
            self.expire()
        if added_bytes > 0 and self.held_bytes + added_bytes > MAX_HELD_BYTES:
            return UnavailableError(
                f"The streams' windows would hold over {format_bytes(MAX_HELD_BYTES)}. {_ADVICE}"
            )
        if is_full:
            entries.popleft()
        # A view would keep the whole message that it came in.
        entries.append(WindowEntry(value.copy(), index))
        self.held_bytes += added_bytes
        buffer.count += 1
        values_since_full = buffer.count - window.size
        if values_since_full < 0 or values_since_full % window.stride:
            return None
        return tuple(entry.array for entry in entries)[-window.size :]


_ADVICE = (
    "End streams with sequence_end, or wait: "
    f"one is forgotten after {format_seconds(IDLE_SECONDS)} without a request."
)
