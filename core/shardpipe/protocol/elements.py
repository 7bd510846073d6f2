"""Conversion between arrays and lists of elements: JSON's `data`, and gRPC's typed contents.

A long list is converted in slices. Its elements therefore never all exist as Python objects at
once, and a thread that converts it releases the GIL every few milliseconds.
"""

import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal

import msgspec
import numpy as np

from shardpipe.api.tensor import Datatype
from shardpipe.arrays import DTYPES, Array
from shardpipe.errors import InputError

_SLICE_ELEMENTS = 2**14
_SLICE_BYTES = 2**16

_STRING = rb'"(?:[^"\\]++|\\.)*+"'  # Matched whole, so that no pattern matches inside a string.
_STRING_OR_NON_FINITE = re.compile(_STRING + rb"|NaN|Infinity|-Infinity")
_STRING_OR_OTHER_ELEMENT = re.compile(_STRING + rb"|[^\[\],\s]")
_COMMA = re.compile(rb",")
_ELEMENT = re.compile(rb"[^\[\],\s]")  # Any character but a list's punctuation.

_FLOATS = msgspec.json.Decoder(list[float | Literal["NaN", "Infinity", "-Infinity"]])
# Not strict, so that 2.0 is an integer and 1 is true.
_INTEGERS = msgspec.json.Decoder(list[int], strict=False)
_BOOLEANS = msgspec.json.Decoder(list[bool], strict=False)


def from_elements(elements: Sequence[Any], datatype: Datatype, shape: Sequence[int]) -> Array:
    starts = range(0, len(elements), _SLICE_ELEMENTS)
    return _assemble((elements[i : i + _SLICE_ELEMENTS] for i in starts), datatype, shape)


def from_json(data: memoryview, datatype: Datatype, shape: Sequence[int]) -> Array:
    """Decode `data`, which must be well-formed JSON, in row-major order however it is nested."""
    slices = _parse_strings(data) if datatype == "BYTES" else _parse_numbers(data, datatype)
    return _assemble(slices, datatype, shape)


def to_json(array: Array) -> Iterator[bytes]:
    """Yield the array as a flat JSON list, a slice at a time. BYTES elements must be UTF-8."""
    yield b"["
    for start in range(0, array.size, _SLICE_ELEMENTS):
        values = array.flat[start : start + _SLICE_ELEMENTS]
        elements = values.tolist()
        if array.dtype == object:
            elements = [element.decode() for element in elements]
        elif array.dtype.kind == "f" and not np.isfinite(values).all():
            # JSON lacks NaN and infinity, so write strings that numpy converts back to floats.
            elements = [value if math.isfinite(value) else json.dumps(value) for value in elements]
        yield (b"," if start else b"") + msgspec.json.encode(elements)[1:-1]
    yield b"]"


def quote_non_finite(text: memoryview) -> bytearray | None:
    """Quote each bare NaN or Infinity, which Python's json writes. Return None if there is none."""
    quoted = bytearray()
    position = 0
    for match in _STRING_OR_NON_FINITE.finditer(text):
        if text[match.start()] != ord('"'):
            quoted += text[position : match.start()]
            quoted += b'"%b"' % match[0]
            position = match.end()
    if not position:
        return None
    quoted += text[position:]
    return quoted


def _parse_strings(data: memoryview) -> Iterator[list[bytes]]:
    for match in _STRING_OR_OTHER_ELEMENT.finditer(data):
        try:
            yield [msgspec.json.decode(data[match.start() : match.end()], type=str).encode()]
        except (msgspec.DecodeError, UnicodeError):
            raise InputError("BYTES elements in JSON must be UTF-8 strings") from None


def _parse_numbers(data: memoryview, datatype: Datatype) -> Iterator[Sequence[Any]]:
    """Cut the text into slices at commas, and parse each without its brackets, as a flat list."""
    kind = DTYPES[datatype].kind
    decoder = _FLOATS if kind == "f" else _BOOLEANS if kind == "b" else _INTEGERS
    start = 0 if _ELEMENT.search(data) else len(data)  # Skip empty lists, such as [[], []].
    while start < len(data):
        comma = _COMMA.search(data, start + _SLICE_BYTES)
        stop = comma.start() if comma else len(data)
        text = bytes(data[start:stop]).translate(None, b"[]")
        if kind != "f" and b'"' in text:  # The lax decoders would accept "1" as a number.
            raise _element_error(datatype)
        try:
            yield decoder.decode(b"[%b]" % text)
        except (msgspec.DecodeError, UnicodeError):
            raise _element_error(datatype) from None
        start = stop + 1


def _assemble(slices: Iterable[Sequence[Any]], datatype: Datatype, shape: Sequence[int]) -> Array:
    try:
        array = np.empty(shape, DTYPES[datatype])
    except ValueError as error:
        raise InputError(f"shape {list(shape)} is not possible: {error}") from error
    flat = array.reshape(-1)
    count = 0
    for values in slices:
        start, count = count, count + len(values)
        if count > flat.size:
            raise InputError(f"shape {list(shape)} takes {flat.size} elements, but more came")
        try:
            with np.errstate(over="raise"):
                flat[start:count] = np.array(values, array.dtype)
        except (OverflowError, FloatingPointError):
            raise _element_error(datatype) from None
    if count < flat.size:
        raise InputError(f"shape {list(shape)} takes {flat.size} elements, but {count} came")
    return array


def _element_error(datatype: Datatype) -> InputError:
    dtype = DTYPES[datatype]
    if dtype.kind == "b":
        allowed = "true or false"
    elif dtype.kind == "f":
        allowed = f"numbers within ±{float(np.finfo(dtype).max):.5g}"
    else:
        allowed = f"whole numbers from {np.iinfo(dtype).min} to {np.iinfo(dtype).max}"
    return InputError(f"{datatype} elements must be {allowed}")
