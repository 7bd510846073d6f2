"""Synthetic inputs that real models accept, for profiling and warm-up."""

from collections.abc import Sequence

import numpy as np

from shardpipe.api.spec import PipelineSpec
from shardpipe.api.tensor import SizedTensor
from shardpipe.arrays import DTYPES, Array, Arrays

_VOCABULARY_SIZE = 32  # Token ids stay below this, so that even a phoneme model knows them.


def sample_inputs(inputs: Sequence[SizedTensor], seed: int = 0) -> Arrays:
    rng = np.random.default_rng(seed)
    return {
        tensor.type.name: np.asarray(
            _values(tensor, inputs, rng), DTYPES[tensor.type.datatype]
        ).reshape(tensor.typical_shape)
        for tensor in inputs
    }


def probe_inputs(spec: PipelineSpec, inputs: Sequence[SizedTensor], seed: int = 0) -> Arrays:
    """Like `sample_inputs`, but built-in operations get inputs that they can decode."""
    arrays = sample_inputs(inputs, seed)
    for step in spec.all_steps:
        if step.op:
            from shardpipe.ops.registry import operation_of

            for name, array in operation_of(step).sample_inputs().items():
                if name in arrays and name not in step.inputs:
                    arrays[name] = array
    return arrays


def _values(tensor: SizedTensor, inputs: Sequence[SizedTensor], rng: np.random.Generator) -> Array:
    shape, kind = tensor.typical_shape, DTYPES[tensor.type.datatype].kind
    if kind == "O":
        return np.full(shape, b"sample", object)
    if kind == "b" or "mask" in tensor.type.name.lower():
        return np.ones(shape, np.uint8)
    if kind == "f":
        # A tiny tensor holds settings, such as a speed or a scale: 0 or less breaks those.
        if len(shape) <= 1 and sum(shape) <= 4:
            return rng.uniform(0.9, 1.0, shape)
        # Audio and embeddings have smaller values than pixels, and may set an output's size.
        return rng.standard_normal(shape, np.float32) * (0.1 if len(shape) <= 2 else 1)
    if DTYPES[tensor.type.datatype].itemsize == 1:  # 0..127 suits both int8 and uint8.
        return rng.integers(0, 128, shape, np.uint8)
    return _indices(tensor, inputs, rng)


def _indices(tensor: SizedTensor, inputs: Sequence[SizedTensor], rng: np.random.Generator) -> Array:
    """Wide integers are indices or counts, and only a conventional input name tells which."""
    name, shape = tensor.type.name.lower(), tensor.typical_shape
    if len(shape) <= 1 and ("length" in name or name.endswith(("len", "lens"))):
        return np.full(shape, _sequence_length(inputs))
    if "position" in name and shape:
        return np.broadcast_to(np.arange(shape[-1]), shape).copy()
    if any(word in name for word in ("type", "segment")) or sum(shape) <= 1:
        return np.zeros(shape, np.uint8)
    if len(shape) > 1 and any(word in name for word in ("id", "token", "input", "text")):
        return rng.integers(1, _VOCABULARY_SIZE, shape)
    return rng.integers(0, 2, shape)


def _sequence_length(inputs: Sequence[SizedTensor]) -> int:
    """The size of the last dynamic axis of the first input that has at least two axes."""
    for tensor in inputs:
        if len(tensor.typical_shape) > 1:
            axes = tensor.type.shape or ()
            dynamic = [i for i, size in enumerate(axes) if i and not isinstance(size, int)]
            return tensor.typical_shape[dynamic[-1] if dynamic else 1]
    return 1
