"""A stream's windows into a message for another gateway, and back. No I/O."""

from collections import deque

from shardpipe.arrays import datatype_of, from_raw, to_raw
from shardpipe_worker.gateway.sequences.window_store import Entry, Track, WindowStore
from shardpipe_worker.transport.sequence_messages import (
    EntryCopy,
    TrackCopy,
    Version,
    WindowSnapshot,
)


def make_copy(streams: WindowStore, name: str, version: Version, *, whole: bool) -> WindowSnapshot:
    """Unless it is `whole`, it only names the values that an earlier one has carried."""
    stream = streams.find(name)
    if stream is None:
        return WindowSnapshot(name, version, 0, ())
    tracks = tuple(
        TrackCopy(track.window, track.count, tuple(_pack(one, whole) for one in track.entries))
        for track in stream.tracks.values()
    )
    return WindowSnapshot(name, version, streams.idle_seconds(stream), tracks)


def adopt(streams: WindowStore, copy: WindowSnapshot) -> bool:
    """False if it names a value that is not here."""
    stream = streams.find(copy.stream)
    own = stream.tracks.values() if stream else ()
    known = {entry.key: entry for track in own for entry in track.entries}
    tracks = []
    for track in copy.tracks:
        if any(isinstance(one, int) and one not in known for one in track.entries):
            return False
        entries = deque(known[e] if isinstance(e, int) else _unpack(e) for e in track.entries)
        tracks.append(Track(track.window, entries, track.count))
    streams.replace(copy.stream, tracks, copy.idle_seconds)
    return True


def _pack(entry: Entry, whole: bool) -> EntryCopy | int:
    if not whole:
        if entry.is_copied:
            return entry.key
        entry.is_copied = True
    array = entry.array
    return EntryCopy(entry.key, entry.index, datatype_of(array), array.shape, bytes(to_raw(array)))


def _unpack(copy: EntryCopy) -> Entry:
    return Entry(from_raw(copy.raw, copy.datatype, copy.shape), copy.index, copy.key, True)
