"""What a worker is started with."""

from dataclasses import dataclass

from shardpipe.models.cache import ModelCache


@dataclass(frozen=True)
class WorkerSettings:
    node: str
    memory_bytes: int
    threads: int
    cache: ModelCache
