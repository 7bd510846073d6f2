"""ONNX Runtime sessions on mapped or prepacked weights, configured for predictable memory use."""

import weakref
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
import onnxruntime as ort

from shardpipe.arrays import Array, Arrays
from shardpipe.errors import InputError
from shardpipe.runtime.batches import stack, unstack
from shardpipe.runtime.errors import translate_errors
from shardpipe.runtime.heap import map_large_blocks, trim_heap
from shardpipe.runtime.sparse_blocks import map_blocks
from shardpipe.units import KIB

_FATAL_ONLY = 4  # ONNX Runtime's highest log severity.
_PROVIDERS = ["CPUExecutionProvider"]
_USE_SHARED_ARENA = "session.use_env_allocators", "1"

NEGATION_MODEL = (
    b"\x08\x08:&\n\x0b\n\x01x\x12\x01y\x22\x03Neg\x12\x01g"
    b"Z\x09\n\x01x\x12\x04\n\x02\x08\x01b\x09\n\x01y\x12\x04\n\x02\x08\x01B\x04\n\x00\x10\x11"
)
"""The serialised ONNX model y = -x. It is a literal because workers don't import onnx."""

EXACT_MATMUL_CONFIG = "session.qdq_matmulnbits_accuracy_level", "1"
"""By default, a MatMul with a dequantised weight rounds its other operand to 8 bits, but only if
the weight is prepacked. Outputs must not depend on how a plan loads or slices that weight."""

_COPYING_OPTIMIZERS = (  # The graph optimizers that write a changed copy of a weight to the heap.
    "AttentionFusion",
    "ConvAddFusion",
    "ConvBNFusion",
    "ConvMulFusion",
    "FuseFp16InitializerToFp32NodeTransformer",
    "MatMul_BatchNormalization_Fusion",
    "NchwcTransformer",
    "NhwcTransformer",
)

_MAX_FOLDED_BYTES = 16 * KIB  # Constant folding covers fusions' shape arithmetic, not weights.


def _session_options(threads: int, packed: bool) -> ort.SessionOptions:
    options = ort.SessionOptions()
    # The default ignores CPU quotas, and pins threads to cores that a container may not have.
    options.intra_op_num_threads = threads
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.log_severity_level = _FATAL_ONLY
    # Memory is predicted from the tensors that are live at each operator, in the graph's order.
    # The default order, buffers kept for later reuse and memory patterns all exceed that.
    options.execution_order = ort.ExecutionOrder.PRIORITY_BASED
    options.enable_mem_reuse = False
    options.enable_mem_pattern = False
    # Without the arena, page faults on fresh tensors add 50% to a run's time. Weights stay out
    # of it, so that the copies made while loading are really freed.
    options.enable_cpu_mem_arena = True
    options.add_session_config_entry("session.use_device_allocator_for_initializers", "1")
    options.add_session_config_entry(*EXACT_MATMUL_CONFIG)
    if not packed:
        options.add_session_config_entry("session.disable_prepacking", "1")
        options.add_session_config_entry(
            "optimization.constant_folding_max_output_size_in_bytes", str(_MAX_FOLDED_BYTES)
        )
    return options


@cache
def _run_options(*, shrink_arena: bool) -> ort.RunOptions:
    options = ort.RunOptions()
    options.log_severity_level = _FATAL_ONLY
    if shrink_arena:
        options.add_run_config_entry("memory.enable_memory_arena_shrinkage", "cpu:0")
    return options


def _open(
    model: Path | bytes, options: ort.SessionOptions, disabled: tuple[str, ...] = ()
) -> ort.InferenceSession:
    map_large_blocks()
    ort.set_default_logger_severity(_FATAL_ONLY)
    with translate_errors("load the model"):
        session = ort.InferenceSession(
            model, options, _PROVIDERS, disabled_optimizers=disabled, enable_fallback=False
        )
    trim_heap()
    return session


def open_without_prepacking(file: Path) -> object:
    """Load a model to measure its memory, with weights rewritten by fusions but not prepacked."""
    options = _session_options(threads=1, packed=True)
    options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    options.add_session_config_entry("session.disable_prepacking", "1")
    return _open(file, options)


@cache
def _shared_arena_session() -> ort.InferenceSession:
    """Register one arena for all shards of split layers, and return a trivial session on it.

    A node runs dozens of them, one at a time. With an arena each, each would keep its own peak.
    """
    allocator = ort.OrtAllocatorType.ORT_ARENA_ALLOCATOR
    memory = ort.OrtMemoryInfo("Cpu", allocator, 0, ort.OrtMemType.DEFAULT)
    ort.create_and_register_allocator(memory, ort.OrtArenaCfg(0, -1, -1, -1))  # The defaults.
    options = ort.SessionOptions()
    options.intra_op_num_threads = 1
    options.add_session_config_entry(*_USE_SHARED_ARENA)
    return ort.InferenceSession(NEGATION_MODEL, options, providers=_PROVIDERS)


def _shrink_arena(session: ort.InferenceSession) -> None:
    """Free the shared arena's unused memory, which ONNX Runtime does only at the end of a run."""
    session.run(None, {"x": np.zeros(1, np.float32)}, _run_options(shrink_arena=True))


class Session:
    """A loaded model, as a function from arrays to arrays. Dropping the last reference frees it."""

    def __init__(
        self, model: Path | bytes, threads: int, packed: bool, *, shares_arena: bool = False
    ) -> None:
        options = _session_options(threads, packed)
        if shares_arena:
            options.add_session_config_entry(*_USE_SHARED_ARENA)
            weakref.finalize(self, _shrink_arena, _shared_arena_session()).atexit = False
        self._session = _open(model, options, () if packed else _COPYING_OPTIMIZERS)
        # The blocks of pruned weights, which are passed as extra inputs to every run.
        self._blocks = map_blocks(self._session, model.parent) if isinstance(model, Path) else {}
        self._inputs = [v.name for v in self._session.get_inputs() if v.name not in self._blocks]
        self._outputs = [value.name for value in self._session.get_outputs()]
        self._last_shapes: list[tuple[int, ...]] | None = None

    def __call__(self, inputs: Arrays) -> Arrays:
        return self._run(inputs, inputs)

    def run_batch(self, requests: Sequence[Arrays]) -> list[Arrays]:
        """Run stacked requests. Rows must be independent. The plan budgets the arena's growth."""
        return unstack(self._run(stack(requests), requests[0]), requests)

    def _run(self, inputs: Arrays, first_request: Arrays) -> Arrays:
        ort_inputs = {name: _to_ort(name, inputs[name]) for name in self._inputs} | self._blocks
        shapes = [first_request[name].shape for name in self._inputs]  # Not the batch's shapes.
        # Shrink on a new shape: the arena helps only while shapes repeat, and must not stay large.
        options = _run_options(shrink_arena=self._last_shapes not in (None, shapes))
        self._last_shapes = shapes
        with translate_errors("run the model on these inputs"):
            results = self._session.run(self._outputs, ort_inputs, options)
        return dict(zip(self._outputs, map(_from_ort, results), strict=True))


def _to_ort(name: str, array: Array) -> Array:
    if array.dtype != object:
        return array
    try:
        # Given bytes, ONNX Runtime would use their repr.
        return np.array([item.decode() for item in array.flat], object).reshape(array.shape)
    except UnicodeDecodeError as error:
        raise InputError(f"Input {name!r} is text, but is not valid UTF-8: {error}") from error


def _from_ort(array: Array) -> Array:
    if not isinstance(array, np.ndarray) or array.dtype != object:
        return array
    return np.array([item.encode() for item in array.flat], object).reshape(array.shape)
