"""Encoding a sequence's windows as a snapshot for another gateway, and applying one. No I/O."""

from collections import deque

from shardpipe.arrays import datatype_of, from_raw, to_raw
from shardpipe_worker.gateway.sequences.window_store import WindowBuffer, WindowEntry, WindowStore
from shardpipe_worker.transport.sequence_messages import (
    BufferCopy,
    EntryCopy,
    Version,
    WindowSnapshot,
)


def make_snapshot(
    store: WindowStore, name: str, version: Version, *, whole: bool
) -> WindowSnapshot:
    """Unless it is `whole`, the snapshot has only the keys of values that were sent before."""
    sequence = store.find(name)
    if sequence is None:
        return WindowSnapshot(name, version, 0, ())
    buffers = tuple(
        BufferCopy(buffer.window, buffer.count, tuple(_pack(one, whole) for one in buffer.entries))
        for buffer in sequence.buffers.values()
    )
    return WindowSnapshot(name, version, store.idle_seconds(sequence), buffers)


def apply_snapshot(store: WindowStore, snapshot: WindowSnapshot) -> bool:
    """False if the snapshot has the key of a value that this gateway lacks."""
    sequence = store.find(snapshot.sequence_id)
    own = sequence.buffers.values() if sequence else ()
    known = {entry.key: entry for buffer in own for entry in buffer.entries}
    buffers = []
    for buffer in snapshot.buffers:
        if any(isinstance(one, int) and one not in known for one in buffer.entries):
            return False
        entries = deque(known[e] if isinstance(e, int) else _unpack(e) for e in buffer.entries)
        buffers.append(WindowBuffer(buffer.window, entries, buffer.count))
    store.replace(snapshot.sequence_id, buffers, snapshot.idle_seconds)
    return True


def _pack(entry: WindowEntry, whole: bool) -> EntryCopy | int:
    if not whole:
        if entry.is_copied:
            return entry.key
        entry.is_copied = True
    array = entry.array
    return EntryCopy(entry.key, entry.index, datatype_of(array), array.shape, bytes(to_raw(array)))


def _unpack(copy: EntryCopy) -> WindowEntry:
    return WindowEntry(from_raw(copy.raw, copy.datatype, copy.shape), copy.index, copy.key, True)
