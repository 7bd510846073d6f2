"""Made-up inputs that real models accept, to profile a pipeline and to prove that it answers."""

from collections.abc import Sequence

import numpy as np

from shardpipe.api.spec import PipelineSpec
from shardpipe.api.tensor import SizedTensor
from shardpipe.arrays import DTYPES, Array, Arrays

_VOCABULARY = 32
"""Indices stay below this, which even an alphabet of phonemes exceeds."""


def sample_inputs(inputs: Sequence[SizedTensor], seed: int = 0) -> Arrays:
    random = np.random.default_rng(seed)
    return {
        tensor.type.name: np.asarray(
            _values(tensor, inputs, random), DTYPES[tensor.type.datatype]
        ).reshape(tensor.typical_shape)
        for tensor in inputs
    }


def probe_inputs(spec: PipelineSpec, inputs: Sequence[SizedTensor], seed: int = 0) -> Arrays:
    """As `sample_inputs`, but a built-in operation gets what it can decode."""
    arrays = sample_inputs(inputs, seed)
    for step in spec.all_steps:
        if step.op:
            from shardpipe import ops

            for name, array in ops.sample_inputs(step).items():
                if name in arrays and name not in step.inputs:
                    arrays[name] = array
    return arrays


def _values(
    tensor: SizedTensor, inputs: Sequence[SizedTensor], random: np.random.Generator
) -> Array:
    shape, kind = tensor.typical_shape, DTYPES[tensor.type.datatype].kind
    if kind == "O":
        return np.full(shape, b"sample", object)
    if kind == "b" or "mask" in tensor.type.name.lower():
        return np.ones(shape, np.uint8)
    if kind == "f":
        # A few loose numbers are settings, such as a speed or a scale: 0 or less breaks those.
        if len(shape) <= 1 and sum(shape) <= 4:
            return random.uniform(0.9, 1.0, shape)
        # Sound and embeddings are smaller than pixels, and some models size a result by them.
        return random.standard_normal(shape, np.float32) * (0.1 if len(shape) <= 2 else 1)
    if DTYPES[tensor.type.datatype].itemsize == 1:
        return random.integers(0, 128, shape, np.uint8)
    return _integers(tensor, inputs, random)


def _integers(
    tensor: SizedTensor, inputs: Sequence[SizedTensor], random: np.random.Generator
) -> Array:
    """Wide integers are indices or counts. Only the customary names tell which."""
    name, shape = tensor.type.name.lower(), tensor.typical_shape
    if len(shape) <= 1 and ("length" in name or name.endswith(("len", "lens"))):
        return np.full(shape, _sequence_length(inputs))
    if "position" in name and shape:
        return np.broadcast_to(np.arange(shape[-1]), shape).copy()
    if any(word in name for word in ("type", "segment")) or sum(shape) <= 1:
        return np.zeros(shape, np.uint8)
    if len(shape) > 1 and any(word in name for word in ("id", "token", "input", "text")):
        return random.integers(1, _VOCABULARY, shape)
    return random.integers(0, 2, shape)


def _sequence_length(inputs: Sequence[SizedTensor]) -> int:
    """The last free axis of the first input that has a batch axis and more."""
    for tensor in inputs:
        if len(tensor.typical_shape) > 1:
            axes = tensor.type.shape or ()
            free = [axis for axis, size in enumerate(axes) if axis and not isinstance(size, int)]
            return tensor.typical_shape[free[-1] if free else 1]
    return 1
