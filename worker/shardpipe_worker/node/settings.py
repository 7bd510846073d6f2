"""A worker's settings, from its command line."""

from dataclasses import dataclass

from shardpipe.models.cache import ModelCache


@dataclass(frozen=True)
class WorkerSettings:
    node: str  # This node's name.
    memory_bytes: int  # The budget of the worker and its child processes.
    threads: int  # The threads that ONNX Runtime may use.
    cache: ModelCache
