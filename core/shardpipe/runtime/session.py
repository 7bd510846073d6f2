"""An ONNX Runtime session on mapped or packed weights, as a function from arrays to arrays."""

import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnxruntime as ort

from shardpipe.arrays import Array, Arrays
from shardpipe.errors import InputError
from shardpipe.runtime.arena import ask_to_shrink, shared_arena
from shardpipe.runtime.batches import part, stack
from shardpipe.runtime.errors import explained
from shardpipe.runtime.heap import map_large_blocks, trim_heap
from shardpipe.runtime.sparse_blocks import map_blocks
from shardpipe.units import KIB

_FATAL_ONLY = 4

EXACT_PRODUCTS = "session.qdq_matmulnbits_accuracy_level", "1"
"""By default a product with a dequantised weight rounds its other operand to 8 bits, but only when
it is packed. An answer must not depend on how a plan loads or slices that weight."""

_COPYING_OPTIMIZERS = (
    "AttentionFusion",
    "ConvAddFusion",
    "ConvBNFusion",
    "ConvMulFusion",
    "FuseFp16InitializerToFp32NodeTransformer",
    "MatMul_BatchNormalization_Fusion",
    "NchwcTransformer",
    "NhwcTransformer",
)
"""Those that write a changed copy of a weight to the heap."""

_MAPPED_FOLD_BYTES = 16 * KIB
"""Enough to fold shape arithmetic, which fusions depend on, but not a transposed weight."""


def _options(threads: int, packed: bool) -> ort.SessionOptions:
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
    # Without the arena, page faults on fresh tensors add half to a run's time. Weights stay out
    # of it, so that the copies made while loading are really freed.
    options.enable_cpu_mem_arena = True
    options.add_session_config_entry("session.use_device_allocator_for_initializers", "1")
    options.add_session_config_entry(*EXACT_PRODUCTS)
    if not packed:
        options.add_session_config_entry("session.disable_prepacking", "1")
        options.add_session_config_entry(
            "optimization.constant_folding_max_output_size_in_bytes", str(_MAPPED_FOLD_BYTES)
        )
    return options


def _run_options() -> ort.RunOptions:
    options = ort.RunOptions()
    options.log_severity_level = _FATAL_ONLY
    return options


def _open(
    model: Path | bytes, options: ort.SessionOptions, disabled: tuple[str, ...] = ()
) -> ort.InferenceSession:
    map_large_blocks()
    ort.set_default_logger_severity(_FATAL_ONLY)
    with explained("load the model"):
        session = ort.InferenceSession(
            model,
            options,
            providers=["CPUExecutionProvider"],
            disabled_optimizers=disabled,
            enable_fallback=False,
        )
    trim_heap()
    return session


def open_unpacked(file: Path) -> object:
    """A packed load stopped halfway, to weigh: weights are rewritten, but in their old layouts."""
    options = _options(threads=1, packed=True)
    options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    options.add_session_config_entry("session.disable_prepacking", "1")
    return _open(file, options)


class Session:
    """Dropping the last reference frees it."""

    def __init__(
        self, model: Path | bytes, threads: int, packed: bool, *, shares_arena: bool = False
    ) -> None:
        options = _options(threads, packed)
        if shares_arena:
            shared = shared_arena()
            shared.join(options)
            weakref.finalize(self, shared.shrink).atexit = False
        self._session = _open(model, options, () if packed else _COPYING_OPTIMIZERS)
        self._blocks = map_blocks(self._session, model.parent) if isinstance(model, Path) else {}
        self._inputs = [v.name for v in self._session.get_inputs() if v.name not in self._blocks]
        self._outputs = [value.name for value in self._session.get_outputs()]
        self._usual, self._shrinking = _run_options(), _run_options()
        ask_to_shrink(self._shrinking)
        self._last_shapes: list[tuple[int, ...]] | None = None

    def __call__(self, inputs: Arrays) -> Arrays:
        return self._run(inputs, inputs)

    def run_batch(self, requests: Sequence[Arrays]) -> list[Arrays]:
        """For a model that keeps rows apart. The plan has set room aside for the arena to grow."""
        return part(self._run(stack(requests), requests[0]), requests)

    def _run(self, inputs: Arrays, request: Arrays) -> Arrays:
        feed = {name: _to_runtime(name, inputs[name]) for name in self._inputs} | self._blocks
        shapes = [request[name].shape for name in self._inputs]
        # The arena pays only while sizes repeat, and must not stay at one large request's.
        options = self._usual if self._last_shapes in (None, shapes) else self._shrinking
        self._last_shapes = shapes
        with explained("run the model on these inputs"):
            results = self._session.run(self._outputs, feed, options)
        return dict(zip(self._outputs, map(_from_runtime, results), strict=True))


def _to_runtime(name: str, array: Array) -> Array:
    if array.dtype != object:
        return array
    try:
        # Given bytes, the runtime would take their repr.
        return np.array([item.decode() for item in array.flat], object).reshape(array.shape)
    except UnicodeDecodeError as error:
        raise InputError(f"Input {name!r} is text, but is not valid UTF-8: {error}") from error


def _from_runtime(array: Array) -> Array:
    if not isinstance(array, np.ndarray) or array.dtype != object:
        return array
    return np.array([item.encode() for item in array.flat], object).reshape(array.shape)
