"""A decoded inference request, and the limits and validation that HTTP and gRPC share."""

import itertools
import math
import reprlib
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import msgspec
import numpy as np

from shardpipe.api.flow import SequenceInfo
from shardpipe.api.tensor import TensorType
from shardpipe.arrays import DTYPES, Arrays
from shardpipe.errors import InputError
from shardpipe.units import MIB, format_bytes

MAX_REQUEST_BYTES = 256 * MIB
"""Applies to the body as sent, to the decompressed body, and to the decoded tensors."""

MAX_BYTES_ELEMENTS = 2**18
"""The elements of one BYTES input. Each becomes a Python object, far larger than a short string."""
_MAX_RANK = 32
_MAX_SEQUENCE_ID_LENGTH = 256
# Parameters that are refused, each with advice. Ignoring one would silently change the answer.
_UNSUPPORTED = {
    "shared_memory_region": "Send tensors in the request itself.",
    "classification": "Add a labels step to the pipeline instead.",
}

Parameters = Mapping[str, object]


class TooLargeError(InputError):
    """The request is well formed, but exceeds a limit."""


def check_request_size(size_bytes: int) -> None:
    if size_bytes > MAX_REQUEST_BYTES:
        raise TooLargeError(
            f"The request is larger than the limit of {format_bytes(MAX_REQUEST_BYTES)} once "
            "it is unpacked. Send a smaller batch."
        )


class InferRequest(msgspec.Struct, frozen=True):
    inputs: Arrays
    outputs: tuple[str, ...]  # The names of the outputs to return, in order.
    id: str = ""
    timeout_seconds: float | None = None
    sequence: SequenceInfo | None = None
    binary_outputs: frozenset[str] = frozenset()  # Those that an HTTP reply sends as binary data.


class DeclaredTensor(Protocol):
    """A tensor as a client declares it. The declaration is checked before any data is decoded."""

    @property
    def name(self) -> str: ...
    @property
    def datatype(self) -> str: ...
    @property
    def shape(self) -> Sequence[int]: ...


def validated_request(
    request_id: str,
    parameters: Sequence[Parameters],
    given: Sequence[DeclaredTensor],
    requested: Sequence[str],
    inputs: Sequence[TensorType],
    outputs: Sequence[TensorType],
    decode: Callable[[], Arrays],
) -> InferRequest:
    """Check what a request declares, and only then `decode` its tensors.

    `given` and `requested` are the request's inputs and outputs, and `inputs` and `outputs` the
    pipeline's. `parameters[0]` is the request's top-level parameters, and the rest its tensors'.
    """
    for values, (name, advice) in itertools.product(parameters, _UNSUPPORTED.items()):
        if values.get(name):
            raise InputError(f"The parameter {name} is not supported. {advice}")
    _check_inputs(given, inputs)
    _check_names("output", requested, outputs)
    selected = tuple(requested or (tensor.name for tensor in outputs))
    arrays = decode()
    for name, array in arrays.items():
        # ONNX Runtime computes wrong results from a bool whose byte is neither 0 nor 1.
        if array.dtype == bool and array.view(np.uint8).max(initial=0) > 1:
            raise InputError(f"Input {name!r} is BOOL, so each of its bytes must be 0 or 1.")
    timeout_seconds, sequence = _parse_timeout(parameters[0]), _parse_sequence(parameters[0])
    return InferRequest(arrays, selected, request_id, timeout_seconds, sequence)


def _check_inputs(given: Sequence[DeclaredTensor], expected: Sequence[TensorType]) -> None:
    types = {tensor.name: tensor for tensor in expected}
    names = [tensor.name for tensor in given]
    _check_names("input", names, expected)
    if missing := [name for name in types if name not in names]:
        raise InputError(f"Input {missing[0]!r} is missing. {listing('input', expected)}")
    check_request_size(sum(_check_input(tensor, types[tensor.name]) for tensor in given))


def _parse_timeout(parameters: Parameters) -> float | None:
    """Return Triton's `timeout` parameter in seconds. It counts microseconds, and 0 means none."""
    value = parameters.get("timeout", 0)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 2**64:
        raise InputError(f"timeout must be a number of microseconds, not {reprlib.repr(value)}.")
    return value / 1e6 or None


def _parse_sequence(parameters: Parameters) -> SequenceInfo | None:
    """Read Triton's sequence parameters. The ids 0 and "" mean none, and 7 equals "7"."""
    given = parameters.get("sequence_id", 0)
    is_start = _parse_flag(parameters, "sequence_start")
    is_end = _parse_flag(parameters, "sequence_end")
    if type(given) not in (int, str) or len(str(given)) > _MAX_SEQUENCE_ID_LENGTH:
        raise InputError(
            f"sequence_id must be an integer, or a string of at most {_MAX_SEQUENCE_ID_LENGTH} "
            f"characters, not {reprlib.repr(given)}."
        )
    index = parameters.get("sequence_index")
    if index is not None and not (type(index) is int and 0 <= index < 2**63):
        raise InputError(f"sequence_index must be an integer from 0, not {reprlib.repr(index)}.")
    if given:
        return SequenceInfo(str(given), is_start, is_end, index=index)
    if is_start or is_end:
        raise InputError('sequence_start and sequence_end need a sequence_id other than 0 or "".')
    if index is not None:
        raise InputError('sequence_index needs a sequence_id other than 0 or "".')
    return None


def describe(tensor: TensorType) -> str:
    """Format a tensor's type for messages, such as `FP32 [batch, 3, ?, ?]`."""
    if tensor.shape is None:
        return f"{tensor.datatype} of any shape"
    axes = ", ".join("?" if size is None else str(size) for size in tensor.shape)
    return f"{tensor.datatype} [{axes}]"


def listing(role: str, tensors: Sequence[TensorType]) -> str:
    return f"The {role}s are: {', '.join(f'{t.name} ({describe(t)})' for t in tensors)}."


def _parse_flag(parameters: Parameters, name: str) -> bool:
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


def _check_input(given: DeclaredTensor, expected: TensorType) -> int:
    """Check one input's datatype and shape, and return the size of its array in bytes."""
    shape = list(given.shape[: _MAX_RANK + 1])  # One extra axis shows that there are too many.
    in_range = len(shape) <= _MAX_RANK and all(0 <= size < 2**63 for size in shape)
    matches = given.datatype == expected.datatype and shapes_match(shape, expected.shape)
    if not (in_range and matches):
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


def shapes_match(a: Sequence[object] | None, b: Sequence[object] | None) -> bool:
    """Tell whether two shapes can be the same. An unknown rank or size matches any."""
    if a is None or b is None:
        return True
    return len(a) == len(b) and all(
        x == y for x, y in zip(a, b, strict=True) if isinstance(x, int) and isinstance(y, int)
    )
