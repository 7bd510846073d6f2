"""A worker's settings, from its command line."""

from dataclasses import dataclass

from shardpipe.models.cache import ModelCache


@dataclass(frozen=True)
class WorkerSettings:
    node: str
    memory_bytes: int
    threads: int
    cache: ModelCache
