"""An inference request, and the checks that it passes whichever way it came."""

import math
import reprlib
from collections.abc import Mapping, Sequence
from typing import Protocol

import msgspec
import numpy as np

from shardpipe.api import sequence as streams
from shardpipe.api.tensor import TensorType
from shardpipe.arrays import DTYPES, Arrays
from shardpipe.errors import InputError
from shardpipe.protocol.limits import MAX_BYTES_ELEMENTS, TooLargeError, check_request_size

Parameters = Mapping[str, object]

_MAX_RANK = 32
_MAX_SEQUENCE_ID_LENGTH = 256

# Ignoring one of these would give another answer than the client asked for.
_UNSUPPORTED = {
    "shared_memory_region": "Send tensors in the request itself.",
    "classification": "Add a labels step to the pipeline instead.",
}


class InferRequest(msgspec.Struct, frozen=True):
    inputs: Arrays
    outputs: tuple[str, ...]
    """Those to answer with, in order."""
    id: str = ""
    timeout_seconds: float | None = None
    sequence: streams.SequenceInfo | None = None
    binary_outputs: frozenset[str] = frozenset()
    """Those that an HTTP reply carries as raw bytes."""


class Declared(Protocol):
    """What a client says about a tensor. It is checked before any data is decoded."""

    @property
    def name(self) -> str: ...
    @property
    def datatype(self) -> str: ...
    @property
    def shape(self) -> Sequence[int]: ...


def check_inputs(given: Sequence[Declared], expected: Sequence[TensorType]) -> None:
    types = {tensor.name: tensor for tensor in expected}
    names = [tensor.name for tensor in given]
    _check_names("input", names, expected)
    if missing := [name for name in types if name not in names]:
        raise InputError(f"Input {missing[0]!r} is missing. {listing('input', expected)}")
    check_request_size(sum(_check_input(tensor, types[tensor.name]) for tensor in given))


def check_booleans(inputs: Arrays) -> None:
    """Kernels take a raw BOOL for 0 or 1, and compute nonsense from any other byte."""
    for name, array in inputs.items():
        if array.dtype == bool and array.view(np.uint8).max(initial=0) > 1:
            raise InputError(f"Input {name!r} is BOOL, so each of its bytes must be 0 or 1.")


def choose_outputs(asked: Sequence[str], available: Sequence[TensorType]) -> tuple[str, ...]:
    _check_names("output", asked, available)
    return tuple(asked or (tensor.name for tensor in available))


def check_parameters(parameters: Parameters) -> None:
    for name, way_out in _UNSUPPORTED.items():
        if parameters.get(name):
            raise InputError(f"The parameter {name} is not supported. {way_out}")


def timeout_seconds(parameters: Parameters) -> float | None:
    """Triton's `timeout` parameter counts microseconds, and 0 means none."""
    value = parameters.get("timeout", 0)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 2**64:
        raise InputError(f"timeout must be a number of microseconds, not {reprlib.repr(value)}.")
    return value / 1e6 or None


def sequence_of(parameters: Parameters) -> streams.SequenceInfo | None:
    """As Triton's clients state it: 0 and "" mean none. The number 7 and "7" are one stream."""
    given = parameters.get("sequence_id", 0)
    is_start, is_end = _flag(parameters, "sequence_start"), _flag(parameters, "sequence_end")
    if type(given) not in (int, str) or len(str(given)) > _MAX_SEQUENCE_ID_LENGTH:
        raise InputError(
            f"sequence_id must be an integer, or a string of at most {_MAX_SEQUENCE_ID_LENGTH} "
            f"characters, not {reprlib.repr(given)}."
        )
    index = parameters.get("sequence_index")
    if index is not None and not (type(index) is int and 0 <= index < 2**63):
        raise InputError(f"sequence_index must be an integer from 0, not {reprlib.repr(index)}.")
    if given:
        return streams.SequenceInfo(str(given), is_start, is_end, index=index)
    if is_start or is_end:
        raise InputError('sequence_start and sequence_end need a sequence_id other than 0 or "".')
    if index is not None:
        raise InputError('sequence_index needs a sequence_id other than 0 or "".')
    return None


def sequence_parameters(sequence: streams.SequenceInfo) -> Parameters:
    return {
        "sequence_id": sequence.id,
        "sequence_start": sequence.is_start,
        "sequence_end": sequence.is_end,
        **({} if sequence.index is None else {"sequence_index": sequence.index}),
    }


def describe(tensor: TensorType) -> str:
    """Such as `FP32 [batch, 3, ?, ?]`."""
    if tensor.shape is None:
        return f"{tensor.datatype} of any shape"
    axes = ", ".join("?" if size is None else str(size) for size in tensor.shape)
    return f"{tensor.datatype} [{axes}]"


def listing(role: str, tensors: Sequence[TensorType]) -> str:
    return f"The {role}s are: {', '.join(f'{t.name} ({describe(t)})' for t in tensors)}."


def _flag(parameters: Parameters, name: str) -> bool:
    value = parameters.get(name, False)
    if value not in (True, False):
        raise InputError(f"{name} must be true or false, not {reprlib.repr(value)}.")
    return bool(value)


def _check_names(role: str, names: Sequence[str], known: Sequence[TensorType]) -> None:
    unseen = {tensor.name for tensor in known}
    for name in names:
        if name in unseen:
            unseen.remove(name)
        elif any(tensor.name == name for tensor in known):
            raise InputError(f"The {role} {name!r} is named twice.")
        else:
            raise InputError(f"There is no {role} {name[:200]!r}. {listing(role, known)}")


def _check_input(given: Declared, expected: TensorType) -> int:
    """Returns the size of its array."""
    shape = list(given.shape[: _MAX_RANK + 1])
    if given.datatype != expected.datatype or not _fits(shape, expected):
        raise InputError(
            f"Input {given.name!r} must be {describe(expected)}, "
            f"but is {given.datatype[:20]} {shape}."
        )
    count = math.prod(shape)
    if expected.datatype == "BYTES" and count > MAX_BYTES_ELEMENTS:
        raise TooLargeError(
            f"Input {given.name!r} has {count} elements, and the limit for BYTES is "
            f"{MAX_BYTES_ELEMENTS}. Send a smaller batch."
        )
    return count * DTYPES[expected.datatype].itemsize


def _fits(shape: Sequence[int], expected: TensorType) -> bool:
    if len(shape) > _MAX_RANK or not all(0 <= size < 2**63 for size in shape):
        return False
    if expected.shape is None:
        return True
    return len(shape) == len(expected.shape) and all(
        size == axis
        for size, axis in zip(shape, expected.shape, strict=True)
        if isinstance(axis, int)
    )
