"""Writes shards' ONNX files, which hold no weights. It imports onnx, so a child process runs it."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import lru_cache
from pathlib import Path

from shardpipe.api.plan import ModelPart
from shardpipe.graph.ir.prepared import PreparedGraph
from shardpipe.graph.rewrite.shard_model import assemble, copied_bytes, extract
from shardpipe.graph.rewrite.sparse.interface import cluster_ahead
from shardpipe.graph.rewrite.weight_slices import SLICE_PREFIX
from shardpipe.models.cache import ModelCache, write_atomically
from shardpipe.runtime.programs.registry import PART_PREFIX, part_file
from shardpipe.units import MIB

_MAX_AHEAD_BYTES = 16 * MIB  # The limit on slices written for parts that may never be needed.
_FRESH_SECONDS = 3600  # Newer slices stay: a worker sharing the cache may be about to load them.


def build_parts(
    cache: ModelCache, parts: Sequence[ModelPart], ahead: Sequence[ModelPart] = ()
) -> None:
    """Build `parts`, and those `ahead` (for fallbacks) whose weight slices take little disk."""
    load = lru_cache(maxsize=1)(PreparedGraph.load)
    allowed_bytes = _MAX_AHEAD_BYTES
    for position, part in enumerate((*parts, *ahead)):
        directory = cache.directory(part.digest)
        graph = load(directory)
        size_bytes = copied_bytes(graph, part.edits)  # The slices that it writes to disk.
        if position >= len(parts):  # It is one of `ahead`.
            if size_bytes > allowed_bytes:
                cluster_ahead(graph, directory, part.edits)  # Slow, but small on disk.
                continue
            allowed_bytes -= size_bytes
        if size_bytes:
            _drop_old_slices(directory, keep_bytes=sum(graph.weights.values()))
        if part.edits:
            model = assemble(graph, directory, part.edits, part.inputs, part.outputs)
        else:
            model = extract(graph, part.start, part.stop, part.inputs, part.outputs)
        write_atomically(part_file(cache, part), model.SerializeToString())
    # Shards and their slices count towards the cache's limit.
    with ExitStack() as holds:
        for digest in {part.digest for part in (*parts, *ahead)}:
            holds.enter_context(cache.hold(digest))
        cache.trim()


def _drop_old_slices(directory: Path, keep_bytes: int) -> None:
    """Delete the oldest slices beyond `keep_bytes`, and the parts that use them.

    Every new plan may slice differently. Open sessions keep the files that they have mapped.
    """
    with suppress(OSError):
        files = {file: file.stat() for file in directory.glob(f"{SLICE_PREFIX}*")}
        for file, status in sorted(files.items(), key=lambda item: -item[1].st_mtime):
            keep_bytes -= status.st_size
            if keep_bytes < 0 and time.time() - status.st_mtime > _FRESH_SECONDS:
                for part in directory.glob(f"{PART_PREFIX}*"):
                    if file.name.encode() in part.read_bytes():
                        part.unlink()
                file.unlink()
