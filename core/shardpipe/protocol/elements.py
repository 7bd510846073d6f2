"""Tensors as lists of elements: JSON's `data`, and gRPC's typed contents.

Long lists are converted piece by piece. Their elements never all exist as Python objects, and a
thread that converts them lets go of the interpreter every few milliseconds.
"""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal

import msgspec
import numpy as np

from shardpipe.api.tensor import Datatype
from shardpipe.arrays import DTYPES, Array
from shardpipe.errors import InputError

_PIECE_ELEMENTS = 2**14
_PIECE_BYTES = 2**16

_STRING = rb'"(?:[^"\\]++|\\.)*+"'
_STRING_OR_NON_FINITE = re.compile(_STRING + rb"|NaN|Infinity|-Infinity")
_STRING_OR_STRAY = re.compile(_STRING + rb"|[^\[\],\s]")
_COMMA = re.compile(rb",")
_ELEMENT = re.compile(rb"[^\[\],\s]")

_FLOATS = msgspec.json.Decoder(list[float | Literal["NaN", "Infinity", "-Infinity"]])
# Not strict, so that 2.0 is an integer and 1 is true.
_INTEGERS = msgspec.json.Decoder(list[int], strict=False)
_BOOLEANS = msgspec.json.Decoder(list[bool], strict=False)


def from_elements(elements: Sequence[Any], datatype: Datatype, shape: Sequence[int]) -> Array:
    starts = range(0, len(elements), _PIECE_ELEMENTS)
    return _fill((elements[start : start + _PIECE_ELEMENTS] for start in starts), datatype, shape)


def from_json(data: memoryview, datatype: Datatype, shape: Sequence[int]) -> Array:
    """`data` is well-formed JSON. It is read in row-major order, however it is nested."""
    pieces = _strings(data) if datatype == "BYTES" else _numbers(data, datatype)
    return _fill(pieces, datatype, shape)


def to_json(array: Array) -> Iterator[bytes]:
    """The pieces of a flat list. BYTES elements must be UTF-8."""
    yield b"["
    for start in range(0, array.size, _PIECE_ELEMENTS):
        piece = array.flat[start : start + _PIECE_ELEMENTS]
        elements = piece.tolist()
        if array.dtype == object:
            elements = [element.decode() for element in elements]
        elif array.dtype.kind == "f" and not np.isfinite(piece).all():
            elements = [_spell(element) for element in elements]
        yield (b"," if start else b"") + msgspec.json.encode(elements)[1:-1]
    yield b"]"


def quote_non_finite(text: memoryview) -> bytearray | None:
    """Valid JSON for text with a bare NaN or Infinity, as Python writes. None if it has none."""
    quoted = bytearray()
    done = 0
    for match in _STRING_OR_NON_FINITE.finditer(text):
        if text[match.start()] != ord('"'):
            quoted += text[done : match.start()]
            quoted += b'"%b"' % match[0]
            done = match.end()
    if not done:
        return None
    quoted += text[done:]
    return quoted


def _spell(number: float) -> float | str:
    """JSON has no such numbers. Any parser reads these strings, and numpy converts them."""
    if math.isfinite(number):
        return number
    return "NaN" if math.isnan(number) else "Infinity" if number > 0 else "-Infinity"


def _strings(data: memoryview) -> Iterator[list[bytes]]:
    for match in _STRING_OR_STRAY.finditer(data):
        try:
            yield [msgspec.json.decode(data[match.start() : match.end()], type=str).encode()]
        except (msgspec.DecodeError, UnicodeError):
            raise InputError("BYTES elements in JSON must be UTF-8 strings") from None


def _numbers(data: memoryview, datatype: Datatype) -> Iterator[Sequence[Any]]:
    kind = DTYPES[datatype].kind
    decoder = _FLOATS if kind == "f" else _BOOLEANS if kind == "b" else _INTEGERS
    start = 0 if _ELEMENT.search(data) else len(data)
    while start < len(data):
        comma = _COMMA.search(data, start + _PIECE_BYTES)
        stop = comma.start() if comma else len(data)
        piece = bytes(data[start:stop]).translate(None, b"[]")
        if kind != "f" and b'"' in piece:
            raise _wrong_element(datatype)
        try:
            yield decoder.decode(b"[%b]" % piece)
        except (msgspec.DecodeError, UnicodeError):
            raise _wrong_element(datatype) from None
        start = stop + 1


def _fill(pieces: Iterable[Sequence[Any]], datatype: Datatype, shape: Sequence[int]) -> Array:
    try:
        array = np.empty(shape, DTYPES[datatype])
    except ValueError as error:
        raise InputError(f"shape {list(shape)} is not possible: {error}") from error
    flat = array.reshape(-1)
    count = 0
    for piece in pieces:
        start, count = count, count + len(piece)
        if count > flat.size:
            raise InputError(f"shape {list(shape)} takes {flat.size} elements, but more came")
        try:
            with np.errstate(over="raise"):
                flat[start:count] = np.array(piece, array.dtype)
        except (OverflowError, FloatingPointError):
            raise _wrong_element(datatype) from None
    if count < flat.size:
        raise InputError(f"shape {list(shape)} takes {flat.size} elements, but {count} came")
    return array


def _wrong_element(datatype: Datatype) -> InputError:
    dtype = DTYPES[datatype]
    if dtype.kind == "b":
        allowed = "true or false"
    elif dtype.kind == "f":
        allowed = f"numbers within ±{float(np.finfo(dtype).max):.5g}"
    else:
        allowed = f"whole numbers from {np.iinfo(dtype).min} to {np.iinfo(dtype).max}"
    return InputError(f"{datatype} elements must be {allowed}")
