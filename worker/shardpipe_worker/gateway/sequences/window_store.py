"""The windows of each stream, filled in the order of its requests whenever their values come.

No I/O. A request keeps what its windows gave until it ends, so a replay changes nothing.
"""

import secrets
import time
from bisect import insort
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from shardpipe.api.flow import Window
from shardpipe.api.sequence import IDLE_SECONDS, MAX_HELD_BYTES, MAX_STREAMS, SequenceInfo
from shardpipe.arrays import Array, size_bytes
from shardpipe.errors import InputError, ShardpipeError, UnavailableError
from shardpipe.units import MIB, format_bytes, format_seconds

_SPARE_VALUES, _SPARE_BYTES = 64, MIB
"""What a window keeps beyond its size, so that requests with an index can be sent again."""

Verdict = tuple[Array, ...] | ShardpipeError | None
"""What a window gives a request: the values to stack, why its value is refused, or no result."""


@dataclass(eq=False)
class Frame:
    """One request of a stream."""

    stream: "Stream"
    number: int
    index: int | None
    """The client's own count."""
    offered: dict[str, Array | None] = field(default_factory=dict)
    """Values that wait for earlier requests', by `Window.id`."""
    verdicts: dict[str, Verdict] = field(default_factory=dict)


@dataclass(slots=True)
class Entry:
    array: Array
    index: int | None
    key: int = field(default_factory=lambda: secrets.randbits(63))
    """Its name among gateways."""
    is_copied: bool = False


@dataclass
class Track:
    """One window of one stream."""

    window: Window
    entries: deque[Entry] = field(default_factory=deque)
    count: int = 0
    """How many values it has ever taken."""
    line: list[Frame] = field(default_factory=list)
    """The requests that have no verdict yet."""
    passed: int = -1
    """The number of the last that has one."""

    @property
    def held_bytes(self) -> int:
        return sum(size_bytes(entry.array) for entry in self.entries)


@dataclass(eq=False)
class Stream:
    id: str
    seen_at: float
    tracks: dict[str, Track] = field(default_factory=dict)
    next_number: int = 0
    open_frames: int = 0

    @property
    def held_bytes(self) -> int:
        return sum(track.held_bytes for track in self.tracks.values())


Decided = list[tuple[Frame, Window]]
"""The verdicts that a call has brought about."""


class WindowStore:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.held_bytes = 0
        self._clock = clock
        self._streams: dict[str, Stream] = {}

    def __len__(self) -> int:
        return len(self._streams)

    def names(self) -> list[str]:
        return list(self._streams)

    def find(self, name: str) -> Stream | None:
        return self._streams.get(name)

    def idle_seconds(self, stream: Stream) -> float:
        return 0 if stream.open_frames else self._clock() - stream.seen_at

    def replace(self, name: str, tracks: list[Track], idle_seconds: float) -> None:
        """Take over another gateway's windows. That one has seen to the limits."""
        if known := self._streams.get(name):
            self._forget(known)
        else:
            self.expire()
        if tracks:
            by_id = {track.window.id: track for track in tracks}
            stream = self._streams[name] = Stream(name, self._clock() - idle_seconds, by_id)
            self.held_bytes += stream.held_bytes

    def open(self, sequence: SequenceInfo) -> Frame:
        """The next request of a stream. Each has to be closed."""
        known = self._streams.get(sequence.id)
        if known and (sequence.is_start or self._is_idle(known)):
            self._forget(known)
        stream = self._streams.get(sequence.id) or self._begin(sequence.id)
        frame = Frame(stream, stream.next_number, sequence.index)
        stream.next_number += 1
        stream.open_frames += 1
        if sequence.is_end:
            self._forget(stream)
        return frame

    def line_up(self, frame: Frame, windows: Iterable[Window]) -> None:
        """From now on later requests wait for its values, in the windows of the plan it takes."""
        tracks, wanted = frame.stream.tracks, {window.id: window for window in windows}
        for name in [name for name in tracks if name not in wanted and not tracks[name].line]:
            self.held_bytes -= tracks.pop(name).held_bytes
        for name, window in wanted.items():
            track = tracks.setdefault(name, Track(window))
            if frame.number <= track.passed:
                frame.verdicts.setdefault(name, None)
            elif frame not in track.line:
                insort(track.line, frame, key=lambda other: other.number)

    def offer(self, frame: Frame, window: Window, value: Array | None) -> Decided:
        """An absent value leaves the window as it is."""
        if window.id in frame.verdicts:
            return [(frame, window)]
        frame.offered.setdefault(window.id, value)
        return self._advance(frame.stream.tracks[window.id])

    def close(self, frame: Frame) -> Decided:
        """Windows that have not taken its value by now go on without."""
        stream, decided = frame.stream, []
        for track in stream.tracks.values():
            if frame in track.line:
                track.line.remove(frame)
                decided += self._advance(track)
        stream.open_frames -= 1
        stream.seen_at = self._clock()
        if not stream.open_frames and not (stream.tracks and self._is_known(stream)):
            self._forget(stream)
        return decided

    def expire(self) -> None:
        for stream in [stream for stream in self._streams.values() if self._is_idle(stream)]:
            self._forget(stream)

    def _begin(self, name: str) -> Stream:
        self.expire()
        if len(self._streams) >= MAX_STREAMS:
            raise UnavailableError(f"{MAX_STREAMS} streams are open. {_WAY_OUT}")
        stream = self._streams[name] = Stream(name, self._clock())
        return stream

    def _is_known(self, stream: Stream) -> bool:
        return self._streams.get(stream.id) is stream

    def _is_idle(self, stream: Stream) -> bool:
        return self.idle_seconds(stream) > IDLE_SECONDS

    def _forget(self, stream: Stream) -> None:
        """Its requests under way keep its windows until they end."""
        if self._is_known(stream):
            del self._streams[stream.id]
        if not stream.open_frames:
            self.held_bytes -= stream.held_bytes
            stream.tracks.clear()

    def _advance(self, track: Track) -> Decided:
        name, decided = track.window.id, []
        while track.line and name in track.line[0].offered:
            frame = track.line.pop(0)
            value = frame.offered.pop(name)
            if frame.index is not None:
                self._rewind(track, frame.index)
            frame.verdicts[name] = None if value is None else self._take(track, value, frame.index)
            track.passed = frame.number
            decided.append((frame, track.window))
        return decided

    def _rewind(self, track: Track, index: int) -> None:
        """Undo what requests of this index and later ones have added."""
        entries = track.entries
        while entries and entries[-1].index is not None and entries[-1].index >= index:
            self.held_bytes -= size_bytes(entries.pop().array)
            track.count -= 1
        if len(entries) < track.window.size - 1:
            track.count = len(entries)  # What came before these is gone, so it fills again.

    def _take(self, track: Track, value: Array, index: int | None) -> Verdict:
        window, entries = track.window, track.entries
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
                f"The streams' windows would hold over {format_bytes(MAX_HELD_BYTES)}. {_WAY_OUT}"
            )
        if is_full:
            entries.popleft()
        # A view would keep the whole message that it came in.
        entries.append(Entry(value.copy(), index))
        self.held_bytes += added_bytes
        track.count += 1
        beyond = track.count - window.size
        if beyond < 0 or beyond % window.stride:
            return None
        return tuple(entry.array for entry in entries)[-window.size :]


_WAY_OUT = (
    "End streams with sequence_end, or wait: "
    f"one is forgotten after {format_seconds(IDLE_SECONDS)} without a request."
)
