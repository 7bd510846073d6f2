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

_MAX_AHEAD_BYTES = 16 * MIB
"""The limit on weight slices written for parts that may never be needed."""
_FRESH_SECONDS = 3600
"""A slice this new is kept: another worker that shares the cache may be about to load it."""


def build_parts(
    cache: ModelCache, parts: Sequence[ModelPart], ahead: Sequence[ModelPart] = ()
) -> None:
    """Build all of `parts`, and those of `ahead` whose weight slices take little disk."""
    load = lru_cache(maxsize=1)(PreparedGraph.load)
    allowed_bytes = _MAX_AHEAD_BYTES
    for position, part in enumerate((*parts, *ahead)):
        directory = cache.directory(part.digest)
        graph = load(directory)
        size_bytes = copied_bytes(graph, part.edits)
        if position >= len(parts):
            if size_bytes > allowed_bytes:
                cluster_ahead(graph, directory, part.edits)
                continue
            allowed_bytes -= size_bytes
        if size_bytes:
            _drop_old_slices(directory, kept_bytes=sum(graph.weights.values()))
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


def _drop_old_slices(directory: Path, kept_bytes: int) -> None:
    """Delete the oldest slices beyond `kept_bytes`, and the parts that use them.

    Every new plan may slice differently. Open sessions keep the files that they have mapped.
    """
    with suppress(OSError):
        files = {file: file.stat() for file in directory.glob(f"{SLICE_PREFIX}*")}
        for file, status in sorted(files.items(), key=lambda item: -item[1].st_mtime):
            kept_bytes -= status.st_size
            if kept_bytes < 0 and time.time() - status.st_mtime > _FRESH_SECONDS:
                for part in directory.glob(f"{PART_PREFIX}*"):
                    if file.name.encode() in part.read_bytes():
                        part.unlink()
                file.unlink()
